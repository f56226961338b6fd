// Times as a person reads them: when a trial ran, and readings that were entered as a time.
// The study stores such a reading as seconds, so this browser remembers how each was entered.

const DAY_SECONDS = 86_400;
const keyOf = (name) => `cmore-time ${name}`;

/** "clock", "date" or "zoned" for a time in ISO 8601, and null for any other text. */
export function timeKind(text) {
  if (/^\s*\d\d?:\d\d/.test(text)) return "clock";
  if (!/^\s*\d{4}-\d\d-\d\d/.test(text)) return null;
  return /:.*[Z+-]/.test(text) ? "zoned" : "date";
}

/** Note which of a form's readings are times. */
export function rememberTimes(form) {
  for (const { value, dataset } of form.querySelectorAll("[inputmode][data-group=context]")) {
    if (timeKind(value)) localStorage.setItem(keyOf(dataset.name), timeKind(value));
    else if (value.trim()) localStorage.removeItem(keyOf(dataset.name));
  }
}

export function showTimes(root) {
  const today = new Date().toDateString();
  for (const element of root.querySelectorAll("time")) {
    const time = new Date(element.dateTime);
    const dateStyle = time.toDateString() === today ? undefined : "medium";
    element.textContent = time.toLocaleString([], { dateStyle, timeStyle: "short" });
  }
  for (const element of root.querySelectorAll("data[data-reading]")) {
    const kind = localStorage.getItem(keyOf(element.dataset.reading));
    if (kind) element.textContent = asTime(Number(element.value), kind) ?? element.textContent;
  }
}

function asTime(seconds, kind) {
  const iso = new Date(Math.round(1000 * seconds)).toJSON();
  if (!iso || seconds < 0 || (kind === "clock") !== seconds < DAY_SECONDS) return null;
  const [day, clock] = iso.replace(/(:00)?\.000Z|Z/, "").split("T");
  if (kind === "clock") return clock;
  if (kind === "zoned") return `${day} ${clock} UTC`;
  return clock === "00:00" ? day : `${day} ${clock}`;
}
