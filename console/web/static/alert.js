// One alert: its reasons, its windows against normal, similar episodes, and the verdict.
import { keyActions } from "./actions.js";
import { get, guarded, report, send, zoneOf } from "./client.js";
import { badge, button, el, facts, row, section, soft, textField } from "./dom.js";
import { evidencePicture } from "./evidence.js";
import { figure, lasted, plural } from "./format.js";
import { alertTable, bars, headline, incidentAddress, keyLink, lastSeenLink, outcome, regimeLink, when } from "./parts.js";

function reasonItem({ text, value, observed, expected }) {
  // A category's figures share a zero. A sensor's level has none, and its curve is drawn below.
  const comparable = value !== null && observed >= 0 && expected >= 0;
  const shares = Math.max(observed, expected) <= 1 && text.includes("%");
  return el("li", {}, text, comparable && bars([observed, expected], shares));
}

function verdictForm(alert) {
  let { verdict } = alert;
  const note = textField({ maxlength: 2000, value: alert.note, placeholder: "Note (optional)", "aria-label": "Note" });
  const status = el("p", { role: "status", class: "soft" });
  const judge = guarded(async (given) => {
    ({ verdict } = await send("PUT", `/alerts/${encodeURIComponent(alert.id)}/verdict`, {}, { verdict: given, note: note.entered() || null }));
    show();
  });
  const [real, unreal, back] = [button("Real", () => judge("real")), button("False", () => judge("false")), button("Take back", () => judge(null))];
  const show = () => {
    real.setAttribute("aria-pressed", verdict === "real");
    unreal.setAttribute("aria-pressed", verdict === "false");
    back.disabled = !verdict;
    status.textContent = {
      real: "Marked real. Training takes its windows as anomalous.",
      false: "Marked false. Alerts closely like it will have the severity info.",
    }[verdict] ?? "No verdict yet. Verdicts quieten false alarms, and are used in training.";
  };
  note.addEventListener("change", () => verdict && judge(verdict));
  show();
  return section("Was it real?", row(real, unreal, back), row(note), status);
}

function similarTable(similar) {
  if (!similar.length) return soft("No recent episode in this stream had the same first reason.");
  const close = new Set(similar.filter((each) => each.close).map((each) => each.alert));
  return alertTable(similar.map((each) => each.alert), { more: { Likeness: (alert) => (close.has(alert) ? "cause and size" : "cause") } });
}

export async function alertView(view, id) {
  const data = await get(`/alerts/${id}`);
  const { alert, regime, incident } = data;
  const [picture, paint] = evidencePicture(view, data);
  view.show(
    headline(alert),
    el("h1", {}, headline(alert)),
    facts([
      ["Key", keyLink(alert)],
      ["Severity", badge(alert.severity, `${alert.severity}, ${alert.status}`)],
      [`Started (${zoneOf(alert.stream)})`, when(alert.started_at, alert.stream)],
      ["Lasted", lasted(alert)],
      ["Outcome", alert.resolution && outcome(alert)],
      ["Last seen", lastSeenLink(alert)],
      ["Score", `${figure(alert.score)} × threshold`],
      ["Found by", alert.detectors.join(", ")],
      ["Incident", incident && el("a", { href: incidentAddress(incident) }, `${incident.status}, ${plural(incident.key_count, "key")}`)],
      ["Regime", regime && regimeLink(alert, regime.regime, regime.name)],
    ]),
    section(null, picture),
    el(
      "div", { class: "columns" },
      section("Why", alert.reasons.length ? el("ol", { class: "reasons" }, alert.reasons.map(reasonItem)) : soft("The detector gave no reason.")),
      !report && verdictForm(alert),
    ),
    !report && alert.status === "open" && section("Is it here to stay?", keyActions(alert, alert)),
    section("Has it happened before?", similarTable(data.similar)),
  );
  await paint();
}
