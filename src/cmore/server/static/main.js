// What each button does.

import { download, offerToken, request, takeTokenFromLink } from "./api.js";
import * as drafts from "./drafts.js";
import { annotate, contextBody, nextBlank, resultBody } from "./forms.js";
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

async function tell(form, failed) {
  const reply = await post("tell", resultBody(form, { failed }));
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
    const reply = await post("ask", contextBody(form, { request_id: drafts.idOf(form) }));
    rememberTimes(form);
    drafts.discard(form);
    await finish(reply, `#trial/${reply.trial}`);
  },
  async predict(form) {
    const answer = document.getElementById("prediction");
    answer.innerHTML = await (await request("page/prediction", contextBody(form))).text();
    answer.scrollIntoView({ block: "nearest" });
  },
  tell: (form) => tell(form, false),
  tellFailed: (form) => tell(form, true),
  amend: (form) => amend(form, resultBody(form), "corrected"),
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
  download: (form, button) => download(`api/download/${button.dataset.file}`),
  async signIn(form) {
    const token = form.querySelector("input").value.trim().replace(/.*#token=/, "");
    if (!(await offerToken(token))) throw new Error("That is not this server's token.");
    await show({ focus: true });
  },
};

document.addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = event.target;
  const button = event.submitter ?? form.querySelector("button");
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
  const form = input.closest("form[data-draft]");
  if (!form || input.type === "checkbox") return;
  input.removeAttribute("aria-invalid");
  document.getElementById("prediction")?.replaceChildren(); // it was for another context
  if (input.type !== "file") {
    drafts.save(form);
    annotate(input);
  } else if (input.files.length) {
    await drafts.savePhoto(form, input.files[0]); // so that what is shown outlasts a reload
    showPhoto(form);
  }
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
