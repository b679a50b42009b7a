// One alert: its reasons, its windows against normal, similar episodes, and the verdict.
import { chart, colours, curve, plot, shade, stack } from "./charts.js";
import { get, guarded, report, send, streams, zoneOf } from "./client.js";
import { badge, button, el, facts, notes, row, section, soft, textField } from "./dom.js";
import { figure, lasted, plural, wallClock } from "./format.js";
import { alertTable, bars, headline, keyLink, lastSeenLink, outcome, regimeLink, spanAddress, when } from "./parts.js";

/** An outline for each unbroken stretch, since Plotly would fill across the gaps. */
function band(times, low, high) {
  const stretches = [[]];
  times.forEach((_, place) => (low[place] === null ? stretches.push([]) : stretches.at(-1).push(place)));
  const outline = (up, down) => stretches.flatMap((places) => [...places.map((at) => up[at]), ...places.map((at) => down[at]).reverse(), null]);
  return { x: outline(times, times), y: outline(low, high), mode: "none", fill: "toself", fillcolor: `${colours.info}40`, hoverinfo: "skip" };
}

function evidenceFigure({ alert, readings }) {
  const zone = zoneOf(alert.stream);
  const events = streams.get(alert.stream).kind === "events";
  const rows = readings.map((each) => {
    const own = curve(each, zone, colours.series, events);
    const along = (values) => [...values, values.at(-1)];
    const traces = [
      band(own.x, along(each.low), along(each.high)),
      { x: own.x, y: along(each.usual), mode: "lines", line: { color: colours.info, width: 1, dash: "dot" }, hovertemplate: "usually %{y:.6~g}<extra></extra>" },
      { ...own, line: { ...own.line, width: 2 } },
    ];
    const title = events ? "Events in each window" : each.label;
    return { title, height: readings.length > 1 ? 120 : 200, traces };
  });
  const { traces, layout } = stack(rows);
  const last = Math.max(new Date(alert.raised_at), ...readings.map((each) => each.times.at(-1)));
  const end = Math.min(new Date(alert.ended_at ?? last), last + (new Date(alert.raised_at) - new Date(alert.started_at)));
  layout.shapes = [shade(wallClock(alert.started_at, zone), wallClock(end, zone), colours.critical, 0.12)];
  return [traces, layout];
}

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
  const { alert, regime, readings } = data;
  const canvas = chart("The episode's readings against the normal range.");
  const normal = data.normal_windows ? ` Grey is normal: the median and the middle 80% of ${plural(data.normal_windows, "earlier window")}.` : "";
  const around = spanAddress(alert, alert.started_at, alert.ended_at ?? alert.raised_at, 15);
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
      ["Regime", regime && regimeLink(alert, regime.regime, regime.name)],
    ]),
    el(
      "div", { class: "columns" },
      section("Why", alert.reasons.length ? el("ol", { class: "reasons" }, alert.reasons.map(reasonItem)) : soft("The detector gave no reason.")),
      !report && verdictForm(alert),
    ),
    section(
      "Against normal",
      notes(data.notes),
      readings.length > 0 && [soft(`The episode is shaded red.${normal}`), canvas],
      el("p", {}, el("a", { href: around }, "See it on the timeline")),
    ),
    section("Has it happened before?", similarTable(data.similar)),
  );
  if (readings.length) await plot(view, canvas, ...evidenceFigure(data));
}
