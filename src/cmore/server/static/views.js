// Shows the view that the address names, and keeps its live parts current.
// Views are HTML from the server's templates, which escape every name and value.

import { request } from "./api.js";
import * as drafts from "./drafts.js";
import { annotate } from "./forms.js";
import { showTimes } from "./times.js";

const POLL_MS = 2000;
const DOUBLE_TAP_MS = 400; // for which a new view's buttons ignore the tap that was for the last
const ROUTE = /^#(run|watch|machine|lookup|trials(\?.*)?|trial\/\d+|batch\/\d+\/\d+)$/;

const view = document.getElementById("view");
const messages = document.getElementById("messages");
const liveParts = new WeakMap(); // by element: the stamp it shows, and when it may next be loaded
let latestView = 0;
let pulse = null;
let hasFailed = false; // to load the view, for a reason that may pass

function paragraph(className, textContent) {
  return Object.assign(document.createElement("p"), { className, textContent });
}

/** Add a message above the view. `link` is [text, address]. */
export function say(kind, text, link) {
  const message = paragraph(kind, text);
  if (link) {
    const anchor = Object.assign(document.createElement("a"), { href: link[1] });
    anchor.textContent = link[0];
    message.append(" ", anchor);
  }
  messages.append(message);
}

export function showSignIn() {
  if (view.querySelector("#token")) return;
  latestView++;
  messages.replaceChildren();
  setText("trouble", "");
  view.replaceChildren(document.getElementById("sign-in").content.cloneNode(true));
  view.querySelector("input").focus();
  document.body.classList.add("signed-out");
}

export async function go(hash) {
  if (hash !== location.hash) history.pushState(null, "", hash);
  await show({ focus: true });
}

export async function show({ focus = false } = {}) {
  const route = ROUTE.test(location.hash) ? location.hash.slice(1) : "run";
  const ours = ++latestView;
  const content = document.createElement("div");
  hasFailed = false;
  try {
    content.innerHTML = await (await request(`page/${route}`)).text();
  } catch (error) {
    if (error.status === 401) return showSignIn();
    content.append(paragraph("bad", error.message));
    hasFailed = [0, 503].includes(error.status);
  }
  for (const form of content.querySelectorAll("form[data-draft]")) await prepare(form);
  if (ours !== latestView) return;
  showTimes(content);
  messages.replaceChildren();
  view.replaceChildren(...content.childNodes);
  document.body.classList.remove("signed-out");
  markTab();
  if (focus) moveFocus();
  ignoreDoubleTap();
  refresh();
}

async function prepare(form) {
  await drafts.restore(form);
  if (drafts.photosOf(form).size) form.closest("details")?.setAttribute("open", "");
  for (const picker of form.querySelectorAll("[data-frame]")) showPhoto(picker);
  for (const input of form.querySelectorAll("[inputmode]")) {
    annotate(input);
    if (/iPhone/.test(navigator.userAgent)) input.inputMode = "text"; // its keypad has no minus
  }
}

export function showPhoto(picker) {
  const photo = drafts.photosOf(picker.form).get(picker.dataset.frame);
  const preview = picker.querySelector(".preview");
  if (!photo) return;
  const image = preview.querySelector("img");
  URL.revokeObjectURL(image.src);
  image.hidden = false;
  image.onerror = () => (image.hidden = true); // such as a TIFF, which the server can still read
  const advice = picker.querySelector(".proportions");
  advice.hidden = true;
  image.onload = () => {
    const ratio = image.naturalWidth / image.naturalHeight;
    advice.hidden = !(ratio < +advice.dataset.least || ratio > +advice.dataset.most);
  };
  image.src = URL.createObjectURL(photo);
  preview.querySelector("figcaption").textContent = photo.name;
  preview.hidden = false;
}

function markTab() {
  const current = view.querySelector("[data-tab]")?.dataset.tab;
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash === `#${current}` ? "page" : null;
  }
}

/** To the heading, not to a field: a phone's keyboard would cover the settings. */
function moveFocus() {
  const start = view.querySelector("[data-tab]") ?? view;
  start.tabIndex = -1;
  start.focus({ preventScroll: true });
  scrollTo(0, 0);
}

function ignoreDoubleTap() {
  const buttons = view.querySelectorAll("button");
  for (const button of buttons) button.disabled = true;
  setTimeout(() => buttons.forEach((button) => (button.disabled = false)), DOUBLE_TAP_MS);
}

/** Fetch the counts, and whatever is shown that they have made stale. */
async function refresh() {
  const before = pulse;
  const trial = view.querySelector("form[data-version]");
  const query = trial ? `?trial=${trial.dataset.trial}` : "";
  try {
    pulse = await (await request(`page/pulse${query}`, null, { retry: false })).json();
  } catch (error) {
    if (error.status === 401) return showSignIn();
    const cause = error.status ? error.message : "No connection to the study.";
    return setText("trouble", `${cause.replace(/\.?$/, ".")} Trying again…`);
  }
  setText("trouble", pulse.trouble ?? "");
  setText("name", pulse.name);
  setText("counts", pulse.counts);
  document.title = `${pulse.name} · cmore`;
  if (before && before.problem !== pulse.problem) return show(); // its forms have changed
  const isIdle = trial?.isConnected && trial.ariaBusy !== "true"; // else the change may be its own
  if (isIdle && Number(trial.dataset.version) !== pulse.version) return showChanged(trial);
  for (const part of view.querySelectorAll("[data-live]")) reload(part, pulse.stamp);
}

/** Show a trial again after it has changed elsewhere. What was typed into it stays. */
async function showChanged({ dataset: old }) {
  await show();
  const now = view.querySelector("form[data-version]")?.dataset;
  if (now?.trial !== old.trial) return;
  const change = now.status === old.status ? "has changed" : `has been marked as ${now.status}`;
  say("advice", `Trial ${now.trial} ${change} since you opened it.`);
  messages.scrollIntoView({ block: "nearest" });
}

function setText(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text; // or a screen reader repeats it
}

/** A part rests for twice as long as it took, so that watching costs a third of a core at most. */
async function reload(part, stamp) {
  const known = liveParts.get(part) ?? { restsUntil: 0 };
  const began = performance.now();
  if (known.stamp === stamp || began < known.restsUntil) return;
  liveParts.set(part, { restsUntil: Infinity });
  let html;
  try {
    html = await (await request(part.dataset.live, null, { retry: false })).text();
    if (html !== known.html) replaceKeepingPlace(part, html);
  } catch (error) {
    if (error.status) part.replaceChildren(paragraph("bad", error.message));
    if (error.status !== 400) stamp = null; // which would only be refused again
  }
  liveParts.set(part, { stamp, html, restsUntil: 3 * performance.now() - 2 * began });
}

function replaceKeepingPlace(part, html) {
  const focused = part.contains(document.activeElement) && document.activeElement.href;
  const scrolled = Array.from(part.querySelectorAll(".wide"), (table) => table.scrollLeft);
  part.innerHTML = html;
  showTimes(part);
  part.querySelectorAll(".wide").forEach((table, i) => (table.scrollLeft = scrolled[i] ?? 0));
  [...part.querySelectorAll("a")].find((a) => a.href === focused)?.focus({ preventScroll: true });
}

export async function poll() {
  while (true) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    if (document.hidden || document.body.classList.contains("signed-out")) continue;
    await (hasFailed ? show() : refresh());
  }
}
