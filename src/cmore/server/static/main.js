// What each button does.

import { download, offerToken, request, takeTokenFromLink } from "./api.js";
import * as doubts from "./doubts.js";
import * as drafts from "./drafts.js";
import { fillVector, sendSheet } from "./files.js";
import { annotate, batchFields, contextBody, correctedContext } from "./forms.js";
import { nextBlank, resultBody } from "./forms.js";
import * as lookup from "./lookup.js";
import { rememberTimes } from "./times.js";
import { go, poll, say, show, showPhoto, showSignIn } from "./views.js";

const post = async (op, body) => (await request(`api/${op}`, body)).json();

/** The groups of entries that a request left out. They stay in the form, should it be a mistake. */
function unsentGroups({ drop, failed }) {
  return drop ? ["reward", "outcomes", "params"] : failed ? ["reward"] : [];
}

/** Once the server has a form's entries: show the next view, and say what happened. */
async function finish(reply, next, ...message) {
  await go(next);
  if (message.length) say(...message);
  const standing = document.getElementById("trouble").textContent;
  for (const warning of reply.warnings ?? []) if (warning !== standing) say("advice", warning);
}

async function tell(form, button, failed) {
  const body = resultBody(form, { failed });
  if (!failed && !(await doubts.isSettled(form, button))) return;
  const reply = await post("tell", body);
  drafts.discard(form, unsentGroups({ failed }));
  const text = `Trial ${reply.trial} is saved${failed ? " as failed" : ""}.`;
  await finish(reply, "#run", "good", text, ["Correct it", `#trial/${reply.trial}`]);
}

async function amend(form, body, done) {
  const reply = await post("amend", body);
  drafts.discard(form, unsentGroups(body));
  const text = `Trial ${reply.trial} is ${reply.amendment ? done : "already so"}.`;
  await finish(reply, `#trial/${reply.trial}`, "good", text);
}

const actions = {
  async ask(form) {
    const fields = { ...batchFields(form), request_id: drafts.idOf(form) };
    const reply = await post("ask", contextBody(form, fields));
    rememberTimes(form);
    drafts.discard(form);
    const batch = reply.trials && `#batch/${reply.trials[0].trial}/${reply.trials.at(-1).trial}`;
    await finish(reply, batch ?? `#trial/${reply.trial}`);
  },
  predict: (form) => lookup.predict(form),
  whatIf: (form) => lookup.whatIf(form),
  holdChanges: (form) => lookup.whatIf(form, "hold"),
  tell: (form, button) => tell(form, button, false),
  tellFailed: (form, button) => tell(form, button, true),
  async amend(form, button) {
    const body = resultBody(form);
    if (await doubts.isSettled(form, button)) await amend(form, body, "corrected");
  },
  async amendContext(form) {
    const context = await correctedContext(form);
    await amend(form, { trial: Number(form.dataset.trial), context }, "corrected");
  },
  amendNote(form) {
    const note = form.querySelector("textarea").value;
    return amend(form, { trial: Number(form.dataset.trial), note }, "saved with its note");
  },
  amendFailed: (form) => amend(form, resultBody(form, { failed: true }), "marked as failed"),
  async drop(form) {
    const trial = Number(form.dataset.trial);
    if (!confirm(`Drop trial ${trial}? Nothing will be learned from it.`)) return;
    await amend(form, { trial, drop: true }, "dropped");
  },
  async open(form) {
    const number = form.querySelector("input").value.replace(/[\s,]/g, "");
    if (!/^[1-9]\d*$/.test(number)) throw new Error("Enter a trial's number.");
    await go(`#trial/${number}`);
  },
  filter(form, button) {
    const query = new URLSearchParams(button.dataset.query);
    for (const [name, value] of new FormData(form)) query.set(name, value.trim());
    return go(`#trials?${query}`);
  },
  download: (form, button) => download(button.dataset.path),
  async upload(form) {
    const [reply, text] = await sendSheet(form);
    await finish(reply, location.hash, "good", text);
    for (const remark of reply.remarks) say("open", remark);
  },
  async signIn(form) {
    const token = form.querySelector("input").value.trim().replace(/.*#token=/, "");
    if (!(await offerToken(token))) throw new Error("That is not this server's token.");
    await show({ focus: true });
  },
};

document.addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = event.target;
  const button = event.submitter ?? form.querySelector("button:not([type])");
  const complaint = form.querySelector(".complaint");
  if (form.ariaBusy === "true") return; // the second of a double tap
  form.ariaBusy = "true";
  complaint.textContent = "";
  try {
    await actions[button.value](form, button);
  } catch (error) {
    if (error.status === 401) return showSignIn();
    complaint.textContent = error.message;
    complaint.scrollIntoView({ block: "nearest" });
    error.input?.setAttribute("aria-invalid", "true");
    error.input?.focus();
  } finally {
    form.ariaBusy = null;
  }
});

document.addEventListener("input", async ({ target: input }) => {
  const { form } = input;
  input.removeAttribute("aria-invalid");
  if (form?.id === "what-if") return lookup.follow(input);
  if (input.matches("[data-submits]")) return form.requestSubmit();
  if (input.type === "file" && !input.files.length) return;
  if (input.matches("[data-sheet]")) return form.requestSubmit(form.querySelector("[value=upload]"));
  if (input.matches("[data-vector]")) return fillVector(input);
  if (!form?.dataset.draft || input.closest(".blanks")) return;
  document.getElementById("prediction")?.replaceChildren(); // it was for another context
  if (input.type === "file") {
    const picker = input.closest("[data-frame]");
    await drafts.savePhoto(form, picker.dataset.frame, input.files[0]); // so it outlasts a reload
    return showPhoto(picker);
  }
  input.closest(".vector")?.querySelector("[role=status]").replaceChildren();
  drafts.save(form);
  doubts.withdraw(input);
  annotate(input);
});

document.addEventListener("focusout", ({ target: input, relatedTarget: next }) => {
  // A button that saves asks by itself, and shows any error. A question now would move it away.
  if (!input.matches("[data-group=outcomes], [data-group=reward]") || next?.matches("button")) return;
  doubts.question(input.form).catch(() => {});
});

document.addEventListener("reset", ({ target: form }) => lookup.undo(form));

document.addEventListener("click", ({ target }) => {
  if (target.matches(".keep")) doubts.keep(target);
});

document.addEventListener("dblclick", ({ target }) => {
  const point = target.closest("[data-point]");
  if (point) go(`#trial/${point.dataset.point}`);
});

document.addEventListener("keydown", (event) => {
  const isEnterInField = event.key === "Enter" && event.target.matches("input[data-group]");
  const next = isEnterInField && nextBlank(event.target);
  if (!next) return;
  event.preventDefault();
  next.focus();
});

addEventListener("hashchange", async () => {
  await takeTokenFromLink();
  show({ focus: true });
});

await takeTokenFromLink();
poll();
await show();
