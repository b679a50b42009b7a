// A shapelet model: its ROC curve with an error range shaded, and each shapelet over the series that it matches.
import { chart, colours, plot } from "./charts.js";
import { get, remember, streams } from "./client.js";
import { badge, button, el, facts, fill, notes, row, section, select, small, soft } from "./dom.js";
import { figure, percent } from "./format.js";
import { when } from "./parts.js";

const AT_ONCE = 6;
const ERRORS = [["missed", "Missed anomalies"], ["false_alarms", "False alarms"]];

/** The curve within the range, as [this error, the other error], and its area as a share of the most that it can be. */
function withinRange(roc, error, share) {
  const corners = error === "missed" ? roc.map((at) => [at.missed, at.false_alarms]).reverse() : roc.map((at) => [at.false_alarms, at.missed]);
  const inside = corners.filter(([own]) => own <= share + 1e-9);
  const [last, beyond] = [inside.at(-1), corners[inside.length]];
  const path = beyond ? [...inside, [share, last[1] + ((beyond[1] - last[1]) * (share - last[0])) / (beyond[0] - last[0])]] : inside;
  const area = path.slice(1).reduce((sum, [own, other], place) => sum + (own - path[place][0]) * (1 - (other + path[place][1]) / 2), 0);
  return { path, area: area / share, best: inside.find(([, other]) => other === last[1]) };
}

function rocFigure(roc, error, share, { path, best }) {
  const place = ([own, other]) => (error === "missed" ? [other, 1 - own] : [own, 1 - other]);
  const through = (points) => ({ x: points.map((at) => place(at)[0]), y: points.map((at) => place(at)[1]) });
  const hovertemplate = "%{y:.1%} caught<br>%{x:.1%} false alarms<extra></extra>";
  const traces = [
    { ...through([...path, [share, 1], [0, 1]]), mode: "none", fill: "toself", fillcolor: `${colours.series}4d`, hoverinfo: "skip" },
    { x: [0, 1], y: [0, 1], mode: "lines", line: { color: colours.info, width: 1, dash: "dot" }, hoverinfo: "skip" },
    { x: roc.map((at) => at.false_alarms), y: roc.map((at) => 1 - at.missed), mode: "lines", line: { color: colours.series, width: 2.5 }, hovertemplate },
    { ...through([best]), mode: "markers", marker: { color: colours.critical, size: 10 }, hovertemplate },
  ];
  const axis = (text) => ({ title: { text }, range: [-0.03, 1.03], tickformat: ".0%", fixedrange: true, gridcolor: colours.grid, zeroline: false });
  const [[x0, y0], [x1, y1]] = [[0, 0], [share, 1]].map(place);
  const shapes = [{ type: "rect", x0, x1, y0, y1, fillcolor: `${colours.series}14`, line: { color: colours.series, width: 1, dash: "dash" }, layer: "below" }];
  return [traces, { height: 340, margin: { l: 60, r: 12, t: 4, b: 46 }, xaxis: axis("False alarms"), yaxis: axis("Anomalies caught"), shapes }];
}

function rangePanel(view, stream, { roc, range }) {
  let error = ERRORS.some(([name]) => name === view.params.get("error")) ? view.params.get("error") : range.error;
  const start = Number(view.params.get("share")) || range.share;
  const slider = el("input", { type: "range", id: "share", min: 0.5, max: 100, step: 0.5, value: 100 * start });
  const [label, outcome, canvas] = [el("label", { for: "share" }), el("div", { role: "status" }), chart("The ROC curve, with the error range shaded.")];
  const draw = () => {
    const share = slider.value / 100;
    const found = withinRange(roc, error, share);
    const [missed, alarms] = error === "missed" ? found.best : [...found.best].reverse();
    label.textContent = `up to ${slider.value}%`;
    fill(
      outcome,
      facts([["Partial AUC", found.area.toFixed(3)], ["Missed at the red dot", percent(missed)], ["False alarms there", percent(alarms)]]),
      soft("To train for this range, set ", el("code", {}, `${error} = ${Number(share.toFixed(3))}`), ` under [streams.${stream}.detectors.shapelets], and train again.`),
    );
    return plot(view, canvas, ...rocFigure(roc, error, share, found));
  };
  const keep = () => remember({ error, share: slider.value / 100 });
  slider.addEventListener("input", draw);
  slider.addEventListener("change", keep);
  const kind = select("Kind of error", ERRORS, error, (chosen) => {
    error = chosen;
    keep();
    draw();
  });
  const controls = section("Error range", soft(`Trained for ${range.text}. The slider changes only what is shown.`), row(kind, label), slider, outcome);
  return { node: el("div", { class: "columns" }, controls, section("ROC curve on held-out windows", canvas)), draw };
}

function shapeletPanel(view, model, shapelet) {
  const { examples, slots_per_value } = model.display;
  const example = examples[shapelet.example];
  const seconds = (values, first) => values.map((_, place) => (example.first_slot + (first + place) * slots_per_value) * model.slot_seconds);
  const line = (values, first, color, width) => ({ x: seconds(values, first), y: values, mode: "lines", line: { color, width }, hovertemplate: "%{y:.4~g}<extra></extra>" });
  const fault = shapelet.kind === "fault";
  const canvas = chart(`Shapelet ${shapelet.number} over the series that it matches.`);
  const node = section(
    [`Shapelet ${shapelet.number}: ${shapelet.channel} `, badge(fault ? "critical" : "good", fault ? "sign of a fault" : "sign of normal")],
    small(
      `Weight ${figure(shapelet.weight)}. Over ${example.anomalous ? "an anomalous" : "a normal"} window`,
      example.key && ` of ${example.key}`, " from ", when(new Date(example.start / 1000).toISOString(), model.stream), ".",
    ),
    canvas,
  );
  const traces = [line(example.values, 0, colours.info, 1.2), line(shapelet.values, shapelet.offset, fault ? colours.critical : colours.good, 3)];
  const layout = { height: 190, xaxis: { ticksuffix: " s", showgrid: false, zeroline: false }, yaxis: { gridcolor: colours.grid, zeroline: false, automargin: true } };
  return { node, draw: () => plot(view, canvas, traces, layout) };
}

export async function shapeletsView(view) {
  const taught = [...streams.values()].filter((each) => each.has_shapelets);
  const stream = view.params.get("stream") ?? (taught[0] ?? [...streams.values()][0]).name;
  const model = await get("/shapelets", { stream });
  const heading = el("h1", {}, `Shapelets of ${stream}`);
  if (!model.display) {
    const how = "This stream has no shapelet model. For a stream of sensors, mark some alerts real or false, then run `regimewatch train shapelets`. The method is patented: read docs/shapelets.md first.";
    return view.show("Shapelets", heading, section("No model yet", notes([how])));
  }
  const range = rangePanel(view, stream, model.display);
  const [gallery, waiting] = [el("div", { class: "columns" }), [...model.display.shapelets]];
  const extend = () => {
    const panels = waiting.splice(0, AT_ONCE).map((each) => shapeletPanel(view, model, each));
    gallery.append(...panels.map((panel) => panel.node));
    more.hidden = !waiting.length;
    return Promise.all(panels.map((panel) => panel.draw()));
  };
  const more = button("Show more shapelets", extend);
  const summary = soft(`Version ${model.version}. Its ${waiting.length} shapelets are below, heaviest first, each drawn over its closest match.`);
  view.show("Shapelets", heading, summary, range.node, gallery, row(more));
  await Promise.all([range.draw(), extend()]);
}
