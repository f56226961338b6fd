// What has been entered in a form and not yet sent, kept through a reload of this tab.

const photos = new WeakMap(); // by form: the file for each frame's name

/** A draft's id is also its request_id: the same entries, sent twice, get the same trial. */
function newId() {
  const bytes = crypto.getRandomValues(new Uint8Array(16)); // randomUUID would need TLS
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

const keyOf = (form) => `cmore-draft ${form.dataset.draft}`;
const read = (form) => JSON.parse(sessionStorage.getItem(keyOf(form)) ?? "null");
const entries = (form) => [...form.querySelectorAll("[data-group]")];

/** Whether an input differs from what the server put into it. */
export function isChanged(input) {
  if (input.matches("[type=radio], [type=checkbox]") && !input.checked) return false;
  return input.value.trim() !== (input.dataset.stored ?? "");
}

export const photosOf = (form) => photos.get(form) ?? new Map();

export function idOf(form) {
  return (read(form) ?? save(form)).id;
}

/** Only what the person changed is kept, so the other fields show the server's newest values. */
export function save(form) {
  const draft = {
    id: newId(),
    photoId: read(form)?.photoId,
    values: entries(form)
      .filter(isChanged)
      .map((input) => [input.name, input.value]),
  };
  sessionStorage.setItem(keyOf(form), JSON.stringify(draft));
  return draft;
}

export async function savePhoto(form, name, file) {
  const files = photosOf(form).set(name, file);
  photos.set(form, files);
  const draft = { ...save(form), photoId: newId() };
  sessionStorage.setItem(keyOf(form), JSON.stringify(draft));
  await withPhotoStore((store) => store.put({ id: draft.photoId, files }, keyOf(form)));
}

export async function restore(form) {
  const draft = read(form);
  const values = new Map(draft?.values);
  for (const input of entries(form).filter((each) => values.has(each.name))) {
    if (input.matches("[type=radio], [type=checkbox]")) input.checked = input.value === values.get(input.name);
    else input.value = values.get(input.name);
    input.closest("details")?.setAttribute("open", "");
  }
  if (!draft?.photoId) return;
  const stored = await withPhotoStore((store) => store.get(keyOf(form)));
  if (stored?.id === draft.photoId) photos.set(form, stored.files); // else it is another tab's
}

/** Forget a form's entries, except for those in the groups that were not sent. */
export function discard(form, unsentGroups = []) {
  const isUnsent = ([name]) => unsentGroups.includes(name.split(":")[0]);
  const values = read(form)?.values.filter(isUnsent) ?? [];
  if (values.length) sessionStorage.setItem(keyOf(form), JSON.stringify({ id: newId(), values }));
  else sessionStorage.removeItem(keyOf(form));
}

/** A photograph is too large for sessionStorage. Where IndexedDB is off, it is simply not kept. */
function withPhotoStore(operation) {
  return new Promise((resolve) => {
    const opening = indexedDB.open("cmore");
    opening.onupgradeneeded = () => opening.result.createObjectStore("photos");
    opening.onerror = () => resolve();
    opening.onsuccess = () => {
      const transaction = opening.result.transaction("photos", "readwrite");
      const pending = operation(transaction.objectStore("photos"));
      transaction.oncomplete = () => resolve(pending.result);
      transaction.onabort = () => resolve();
      opening.result.close();
    };
  });
}
