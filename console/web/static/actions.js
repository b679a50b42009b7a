// Buttons that acknowledge, snooze, close and retire.
import { guarded, send } from "./client.js";
import { button, el, fill, row, select, textField } from "./dom.js";

const SNOOZES = [["1h", "1 hour"], ["4h", "4 hours"], ["1d", "1 day"], ["1w", "1 week"], ["0s", "No longer"]];

/** `make` gets what turns a request into a button's handler, and gives the controls. `changed` follows each answer. */
function actionForm(make, changed) {
  const note = textField({ maxlength: 2000, placeholder: "Why (optional)", "aria-label": "Why" });
  const answer = el("p", { class: "soft", "aria-live": "polite" });
  const handler = (path, params, body = () => ({})) => guarded(async () => {
    const { detail } = await send("POST", path, params, { ...body(), note: note.entered() || null });
    note.value = "";
    fill(answer, detail);
    await changed?.();
  });
  return el("div", {}, row(note, make(handler)), answer);
}

export function incidentActions({ id }, changed) {
  const path = (action) => `/incidents/${encodeURIComponent(id)}/${action}`;
  const length = select("Snooze for", SNOOZES, "1h", () => {});
  return actionForm((handler) => [
    button("Acknowledge", handler(path("acknowledge"))),
    el("span", { class: "pair" }, button("Snooze", handler(path("snooze"), {}, () => ({ for: length.value }))), length),
    button("Close as the new normal", handler(path("close"))),
  ], changed);
}

export function keyActions({ stream, key }, alert) {
  return actionForm((handler) => [
    alert && button("Close as the new normal", handler(`/alerts/${encodeURIComponent(alert.id)}/close`)),
    button("Retire this key", handler("/keys/retire", { stream, key })),
  ]);
}
