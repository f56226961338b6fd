// Files that are read by the server as soon as they are chosen: a vector, and a run sheet.

import { request } from "./api.js";

const FATES = {
  completed: "got their result",
  corrected: "were corrected",
  imported: "were added",
  already_present: "were already so",
  waiting: "still wait",
};

/** Send the chosen file. The picker is emptied, so that the same file can be chosen again. */
async function send(path, picker) {
  const body = new FormData();
  body.append("file", picker.files[0]);
  picker.value = "";
  return (await request(path, body)).json();
}

/** Put a file's numbers into its vector's box, where they can be seen and outlast a reload. */
export async function fillVector(picker) {
  const box = document.getElementById(picker.dataset.vector);
  const status = picker.closest(".buttons").querySelector("[role=status]");
  const { name } = picker.files[0];
  let said = `${box.dataset.size} values from ${name}.`;
  status.className = "";
  try {
    box.value = (await send(`page/vector?name=${encodeURIComponent(box.dataset.name)}`, picker)).text;
  } catch (error) {
    [box.value, said, status.className] = ["", `${name}: ${error.message}`, "fault"];
  }
  box.dispatchEvent(new Event("input", { bubbles: true }));
  status.textContent = said;
}

/** Store the results on a run sheet. Resolves to the reply, and a sentence on it. */
export async function sendSheet(form) {
  const reply = await send("api/import", form.querySelector("[data-sheet]"));
  const fates = Object.entries(FATES).filter(([fate]) => reply[fate]);
  const counts = fates.map(([fate, words]) => `${reply[fate]} ${words}`).join(", ");
  return [reply, counts ? `The sheet is read. Of its trials, ${counts}.` : "The sheet is empty."];
}
