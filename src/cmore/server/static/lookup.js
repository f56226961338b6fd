// The Look up view: the best settings, a what-if that follows its inputs, and the Pareto front.

import { request } from "./api.js";
import { isChanged } from "./drafts.js";
import { annotate, byName, contextBody, inputsOf } from "./forms.js";

const SETTLE_MS = 200; // after the last change, so that a slider does not ask at every step

const byId = (id) => document.getElementById(id);
const html = async (path, body) => (await request(path, body)).text();
let timer = null;
let latest = 0;

export async function predict(form) {
  const [answer, body] = [byId("prediction"), contextBody(form)];
  answer.innerHTML = await html("page/prediction", body);
  answer.firstElementChild.scrollIntoView({ block: "nearest" });
  const front = byId("front");
  if (!front) return;
  html("page/front", body).then(
    (drawn) => (front.innerHTML = drawn),
    (error) => (front.textContent = error.message),
  );
}

/** Forecast the changed settings, as the request's `field`: "params" or "hold". */
export async function whatIf(form, field = "params") {
  const [moved, ours] = [form.querySelector("#moved"), ++latest];
  clearTimeout(timer);
  const changed = inputsOf(form, "params").filter((input) => isChanged(input) && input.value.trim());
  if (!changed.length && field === "hold") throw new Error("Change a setting first.");
  try {
    const body = changed.length && contextBody(byId("lookup"), { [field]: byName(changed) });
    const drawn = body ? await html("page/prediction", body) : "";
    if (ours !== latest) return;
    moved.innerHTML = drawn;
    form.querySelector(".complaint").textContent = "";
  } catch (error) {
    if (ours !== latest) return;
    moved.replaceChildren(); // it was for other settings
    throw error;
  }
}

/** Keep an input and its slider alike, and forecast once they have settled. */
export function follow(input) {
  const { form } = input;
  const slider = form.querySelector(`[data-slider="${input.id}"]`);
  const box = byId(input.dataset.slider) ?? input;
  if (slider) slider.value = parseFloat(input.value.replace(",", "."));
  else box.value = input.value;
  annotate(box);
  clearTimeout(timer);
  const complain = (error) => (form.querySelector(".complaint").textContent = error.message);
  timer = setTimeout(() => form.isConnected && whatIf(form).catch(complain), SETTLE_MS);
}

/** After the browser has reset the inputs. */
export function undo(form) {
  setTimeout(() => inputsOf(form, "params").forEach(follow));
}
