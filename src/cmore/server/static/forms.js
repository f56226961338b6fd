// A form's entries as the fields of a request.
// Each input has data-group (such as context, reward, outcomes, params or hold) and data-name.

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
const WITH_UNIT = /^(.*?[\d.,](?:e[+-]?\d+)?)\s*((?![.,])\D.*|\s1\/.*)$/i;

/** A number with a decimal point or comma, or null for a blank.
 * With a unit after it, it is text such as "2.5 mm", and the server judges the unit. */
function parseNumber(typed, input) {
  const whole = typed.normalize("NFKC").trim().replace("−", "-");
  const refuse = (why) => new EntryError(`${input.dataset.name}: ${why}`, input);
  if (!whole) return null;
  const hasUnit = input.dataset.unit && !NUMBER.test(whole) && WITH_UNIT.exec(whole);
  const [, text, unit] = hasUnit || [null, whole];
  if (THOUSANDS_OR_DECIMAL.test(text)) {
    throw refuse(`is ${text} meant as ${text.replace(",", "")} or as ${text.replace(",", ".")}?`);
  }
  const value = NUMBER.test(text) ? Number(text.replace(",", ".")) : NaN;
  if (!Number.isFinite(value)) throw refuse(`“${typed}” is not a number.`);
  return unit ? `${value} ${unit.trim()}` : value;
}

export function valueOf(input) {
  if (input.matches("select, [type=radio]")) return input.value || null;
  if (input.dataset.size) return input.value.trim() ? input.value : null; // the server reads it
  if (input.dataset.group === "context" && timeKind(input.value)) return input.value.trim();
  if (!input.matches("textarea")) return parseNumber(input.value, input);
  const items = input.value.split(/[\s,;]+/).filter(Boolean);
  return items.map((item) => parseNumber(item, input));
}

export function inputsOf(form, group) {
  const inputs = form.querySelectorAll(`[data-group=${group}]`);
  return [...inputs].filter((input) => input.type !== "radio" || input.checked);
}

const { isChanged } = drafts;
const isPasted = (input) => input?.matches("textarea:not([data-size])");
export const byName = (inputs) =>
  Object.fromEntries(inputs.map((input) => [input.dataset.name, valueOf(input)]));

/** A reading may be missing, but a blank is more often a slip: so ask once. */
function confirmBlanks(form, inputs) {
  const blanks = inputs.filter((input) => valueOf(input) === null);
  const consent = form.querySelector(".blanks");
  if (!blanks.length || consent?.querySelector("input").checked) return;
  if (consent) consent.hidden = false;
  const names = blanks.map((input) => input.dataset.name).join(", ");
  throw new EntryError(`Nothing is entered for ${names}.`, blanks[0]);
}

/** The pictures that have been chosen in a form, each with its frame's name. */
function checkedPhotos(form, needsAll) {
  const pickers = [...form.querySelectorAll("[data-frame]")];
  return pickers.flatMap((picker) => {
    const { frame, maxBytes } = picker.dataset;
    const photo = drafts.photosOf(form).get(frame);
    const refuse = (why) => new EntryError(why, picker.querySelector("input:not([capture])"));
    const which = pickers.length > 1 ? ` for ${frame}` : "";
    if (!photo && needsAll) throw refuse(`Take or choose a picture${which} first.`);
    if (photo?.size > Number(maxBytes)) throw refuse(`The file${which} is over ${maxBytes / 1e6} MB.`);
    return photo ? [[frame, photo]] : [];
  });
}

function dataUrl(photo) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result);
    reader.onerror = () => reject(new EntryError("The picture cannot be read."));
    reader.readAsDataURL(photo);
  });
}

/** The body of an ask or a predict: JSON, or an upload if the study has a frame. */
export function contextBody(form, fields = {}) {
  const photos = checkedPhotos(form, true);
  const unchosen = form.querySelector("select:invalid, [type=radio]:invalid");
  if (unchosen) throw new EntryError(`Choose the ${unchosen.dataset.name}.`, unchosen);
  const inputs = inputsOf(form, "context");
  confirmBlanks(form, inputs);
  const context = isPasted(inputs[0]) ? valueOf(inputs[0]) : byName(inputs);
  if (!photos.length) return { context, ...fields };
  const body = new FormData();
  for (const [name, photo] of photos) body.append(photos.length > 1 ? name : "frame", photo, "frame");
  body.append("context", JSON.stringify(context));
  for (const [name, value] of Object.entries(fields)) {
    body.append(name, typeof value === "string" ? value : JSON.stringify(value));
  }
  return body;
}

/** The fields of an ask that hold settings, or make it a batch. */
export function batchFields(form) {
  const [counter] = inputsOf(form, "batch");
  const count = valueOf(counter) ?? 1;
  if (!Number.isInteger(count) || count < 1) {
    throw new EntryError("Enter a whole number of trials.", counter);
  }
  const held = inputsOf(form, "hold").filter(isChanged);
  const shared = inputsOf(form, "shared").filter(isChanged);
  return {
    ...(held.length && { hold: byName(held) }),
    ...(count > 1 && { count, shared: shared.map((box) => box.value) }),
  };
}

/** The context of an amend: the readings that were changed, and any new picture. */
export async function correctedContext(form) {
  const photos = checkedPhotos(form, false);
  const inputs = inputsOf(form, "context").filter(isChanged);
  if (!photos.length && !inputs.length) throw new EntryError("Nothing has been changed.");
  confirmBlanks(form, inputs);
  if (!photos.length) return isPasted(inputs[0]) ? valueOf(inputs[0]) : byName(inputs);
  const urls = await Promise.all(photos.map(async ([name, file]) => [name, await dataUrl(file)]));
  return urls[0][0] ? { ...byName(inputs), ...Object.fromEntries(urls) } : urls[0][1];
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
  const all = [...input.form.querySelectorAll("[data-group]")].filter(
    (each) => !each.closest("details"),
  );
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
    if (typeof value === "string") value = parseFloat(value);
  } catch {} // it is still being typed
  const { min = -Infinity, max = Infinity } = input.dataset;
  const side = value === null ? "" : value > +max ? "Above" : value < +min ? "Below" : "";
  const isResult = input.dataset.group === "outcomes";
  note.textContent = side && `${side} the ${isResult ? "limit" : "range"}`;
  const word = input.form.id === "what-if" ? "Best" : "Stored";
  const differs = input.defaultValue && value !== Number(input.defaultValue);
  note.nextElementSibling.textContent = differs ? `${word}: ${input.defaultValue}` : "";
}
