// Question a result that is far from its forecast, until it is changed or kept with one tap.

import { request } from "./api.js";
import { isChanged } from "./drafts.js";
import { byName, inputsOf, valueOf } from "./forms.js";

const waiting = new WeakMap(); // by form: the button whose press a question has held up
const boxOf = (input) => input.closest(".field")?.querySelector(".doubt");
const isReadable = (input) => {
  try {
    return valueOf(input) !== null;
  } catch {
    return false;
  }
};

/** Show a question beside each new result that needs one. Resolves to the first such input. */
export async function question(form) {
  const entered = (group) => inputsOf(form, group).filter(isChanged).filter(isReadable);
  const [outcomes, rewards, params] = ["outcomes", "reward", "params"].map(entered);
  const inputs = [...outcomes, ...rewards].filter((input) => input.dataset.kept !== input.value);
  if (!inputs.length || !("forecast" in form.dataset)) return null;
  const body = {
    trial: Number(form.dataset.trial),
    outcomes: outcomes.length ? byName(outcomes) : null,
    reward: rewards.length ? valueOf(rewards[0]) : null,
    params: params.length ? byName(params) : null,
  };
  const asked = new Map(inputs.map((input) => [input, input.value]));
  const { doubts } = await (await request("page/doubts", body)).json();
  const isOpen = (input) => input.value === asked.get(input) && input.dataset.kept !== input.value;
  for (const input of inputs.filter(isOpen)) {
    boxOf(input).hidden = !doubts[input.name];
    boxOf(input).firstChild.textContent = doubts[input.name] ?? "";
  }
  return inputs.find((input) => isOpen(input) && doubts[input.name]);
}

/** Whether a form may be saved. If not, `button` is pressed again once its results are kept. */
export async function isSettled(form, button) {
  const input = await question(form);
  if (!input) return true;
  waiting.set(form, button);
  boxOf(input).scrollIntoView({ block: "center" });
  return false;
}

/** Withdraw the question on an entry that is being changed. */
export function withdraw(input) {
  if (boxOf(input)) boxOf(input).hidden = true;
  waiting.delete(input.form);
}

export function keep(button) {
  const { form } = button;
  const input = button.closest(".field").querySelector("input");
  input.dataset.kept = input.value;
  boxOf(input).hidden = true;
  if (waiting.has(form) && !form.querySelector(".doubt:not([hidden])")) {
    form.requestSubmit(waiting.get(form));
  }
}
