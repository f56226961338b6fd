// A form's entries as the fields of a request.
// Each input has data-group (context, reward, outcomes or params) and data-name.

import * as drafts from "./drafts.js";
import { timeKind } from "./times.js";

/** An entry that cannot be sent. `input` is where to put it right. */
export class EntryError extends Error {
  constructor(message, input) {
    super(message);
    this.input = input;
  }
}

const NUMBER = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
const THOUSANDS_OR_DECIMAL = /^[+-]?[1-9]\d{0,2},\d{3}$/;

/** A number with a decimal point or comma, or null for a blank. */
function parseNumber(typed, input) {
  const text = typed.normalize("NFKC").trim().replace("−", "-");
  const refuse = (why) => new EntryError(`${input.dataset.name}: ${why}`, input);
  if (!text) return null;
  if (THOUSANDS_OR_DECIMAL.test(text)) {
    throw refuse(`is ${text} meant as ${text.replace(",", "")} or as ${text.replace(",", ".")}?`);
  }
  const value = NUMBER.test(text) ? Number(text.replace(",", ".")) : NaN;
  if (!Number.isFinite(value)) throw refuse(`“${typed}” is not a number.`);
  return value;
}

function valueOf(input) {
  if (input.matches("select, [type=radio]")) return input.value || null;
  if (input.dataset.group === "context" && timeKind(input.value)) return input.value.trim();
  if (!input.matches("textarea")) return parseNumber(input.value, input);
  const items = input.value.split(/[\s,;]+/).filter(Boolean);
  return items.map((item) => parseNumber(item, input));
}

function inputsOf(form, group) {
  const inputs = form.querySelectorAll(`[data-group=${group}]`);
  return [...inputs].filter((input) => input.type !== "radio" || input.checked);
}

const isChanged = (input) => input.value.trim() !== input.defaultValue;
const byName = (inputs) => Object.fromEntries(inputs.map((i) => [i.dataset.name, valueOf(i)]));

/** A reading may be missing, but a blank is more often a slip: so ask once. */
function confirmBlanks(form, inputs) {
  const blanks = inputs.filter((input) => valueOf(input) === null);
  const consent = form.querySelector(".blanks");
  if (!blanks.length || consent?.querySelector("input").checked) return;
  if (consent) consent.hidden = false;
  const names = blanks.map((input) => input.dataset.name).join(", ");
  throw new EntryError(`Nothing is entered for ${names}.`, blanks[0]);
}

/** The body of an ask or a predict: JSON, or an upload if the study has a frame. */
export function contextBody(form, fields = {}) {
  const picker = form.querySelector("[type=file]:not([capture])");
  const photo = drafts.photoOf(form);
  if (picker && !photo) throw new EntryError("Take or choose a picture first.", picker);
  if (photo?.size > Number(picker?.dataset.maxBytes)) {
    throw new EntryError(`The file is over ${picker.dataset.maxBytes / 1e6} MB.`, picker);
  }
  const unchosen = form.querySelector("select:invalid, [type=radio]:invalid");
  if (unchosen) throw new EntryError(`Choose the ${unchosen.dataset.name}.`, unchosen);
  const inputs = inputsOf(form, "context");
  confirmBlanks(form, inputs);
  const context = inputs[0]?.matches("textarea") ? valueOf(inputs[0]) : byName(inputs);
  if (!photo) return { context, ...fields };
  const body = new FormData();
  body.append("frame", photo, "frame");
  body.append("context", JSON.stringify(context));
  for (const [name, value] of Object.entries(fields)) body.append(name, value);
  return body;
}

/** The body of a tell or an amend. What the study already holds is sent only where changed. */
export function resultBody(form, { failed = false } = {}) {
  const { trial, status } = form.dataset;
  const toSend = (input) => isChanged(input) || (!failed && status !== "completed");
  const [reward] = failed ? [] : inputsOf(form, "reward").filter(toSend);
  const outcomes = inputsOf(form, "outcomes");
  const params = inputsOf(form, "params").filter(isChanged);
  const blank = [reward, ...params].find((input) => input && valueOf(input) === null);
  if (blank) throw new EntryError(`Enter the ${blank.dataset.name}.`, blank);
  if (!failed) confirmBlanks(form, outcomes.filter(toSend));

  const fields = failed ? { failed } : {};
  if (reward) fields.reward = valueOf(reward);
  if (outcomes.some(toSend)) {
    fields.outcomes = byName(status === "pending" ? outcomes : outcomes.filter(toSend));
  }
  if (params.length) fields.params = byName(params);
  if (!Object.keys(fields).length) throw new EntryError("Nothing has been changed.");
  return { trial: Number(trial), ...fields };
}

/** The next blank field after `input`, to which Enter moves before it sends the form. */
export function nextBlank(input) {
  const all = [...input.form.querySelectorAll("[data-group]:not([data-group=params])")];
  const isBlank = (each) => (each.type === "radio" ? each.validity.valueMissing : !each.value);
  return all.includes(input) && all.slice(all.indexOf(input) + 1).find(isBlank);
}

/** Say beside an entry if it is past its limit, and what the study holds if that differs. */
export function annotate(input) {
  const note = input.closest(".field")?.querySelector(".past-limit");
  if (!note) return;
  let value = null;
  try {
    value = valueOf(input);
  } catch {} // it is still being typed
  const { min = -Infinity, max = Infinity } = input.dataset;
  const side = value === null ? "" : value > +max ? "Above" : value < +min ? "Below" : "";
  note.textContent = side && `${side} the limit`;
  const differs = input.defaultValue && value !== Number(input.defaultValue);
  note.nextElementSibling.textContent = differs ? `Stored: ${input.defaultValue}` : "";
}
