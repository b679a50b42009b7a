// A stream's keys against time, coloured by their alerts.
import { brief, chart, colours, plot, stack } from "./charts.js";
import { address, get, guarded, keepFresh, loader, report, streams, zoneOf } from "./client.js";
import { badge, el, row, section, soft } from "./dom.js";
import { clock, instant, plural, wallClock } from "./format.js";
import { alertAddress, filterControls, paramsOf } from "./parts.js";

const GRADES = [null, "info", "warning", "critical"];
const SPANS = [["", "Latest 1,000 windows"], ["1", "Last hour"], ["24", "Last day"], ["168", "Last week"], ["720", "Last 30 days"], ["8760", "Last year"]];
const KEY_HEIGHT = 18;

function fleetFigure({ stream, start, step_seconds, alerts, rows }, narrow) {
  const [zone, step] = [zoneOf(stream), 1000 * step_seconds];
  const edge = (column) => instant(start) + column * step;
  const edges = [...alerts.keys(), alerts.length].map((column) => wallClock(edge(column), zone));
  const times = alerts.map((_, column) => clock(edge(column), zone));
  const eachCell = (make) => rows.map(({ key, cells }) => cells.map((cell, column) => make(cell, key, column)));
  const totals = {
    type: "bar", x: edges.slice(0, -1), y: alerts, width: step, offset: 0, marker: { color: colours.series },
    hovertext: alerts.map((count, column) => `${times[column]}<br>${plural(count, "alert")}`), hoverinfo: "text",
  };
  const cells = {
    type: "heatmap", x: edges, y: [...rows.keys()], ygap: 2, showscale: false, zmin: 0, zmax: GRADES.length - 1,
    z: eachCell((cell) => GRADES.indexOf(cell?.severity ?? null)),
    colorscale: GRADES.map((grade, place) => [place / (GRADES.length - 1), colours[grade ?? "quiet"]]),
    text: eachCell((cell, key, column) => `${brief(key)}, ${times[column]}<br>${cell ? `${cell.severity}: ${brief(cell.text)}` : "no alert"}`),
    hoverinfo: "text",
    customdata: eachCell((cell, key) => (cell ? alertAddress({ id: cell.alert }) : address("/timeline", { stream, key }))),
  };
  const { traces, layout } = stack([
    { title: "Alerts open, on all keys", height: 80, traces: [totals] },
    { title: "By key", height: Math.max(KEY_HEIGHT * rows.length, 30 * Math.min(rows.length, 6)), traces: [cells] },
  ], [edges[0], edges.at(-1)]);
  layout.yaxis.tickformat = ",d";
  if (Math.max(...alerts) < 4) layout.yaxis.dtick = 1;
  const names = rows.map(({ key }) => brief(key, narrow ? 10 : 28));
  Object.assign(layout.yaxis2, { tickvals: cells.y, ticktext: names, ticks: "", showgrid: false, range: [rows.length - 0.5, -0.5] });
  return [traces, layout];
}

function fleetCaption({ stream, alerted_keys, rows }) {
  if (!alerted_keys) return "No key has had an alert in this time.";
  const drawn = rows.length < alerted_keys ? ` The worst ${rows.length} are drawn.` : "";
  return `${plural(alerted_keys, "key")} of ${stream} had an alert in this time.${drawn} Times are in ${zoneOf(stream)}.`;
}

export const fleets = () => [...streams.values()].filter((each) => each.key).map((each) => each.name);

export async function fleetView(view) {
  const filters = paramsOf(view, "search", "stream", "hours");
  filters.stream ??= fleets()[0] ?? [...streams.keys()][0];
  const [canvas, caption] = [chart("Keys against time, coloured by their alerts. The list of alerts has the same."), soft()];
  const legend = row(GRADES.slice(1).map((grade) => badge(grade, grade)), soft("Click a cell to see its alert."));
  const drawing = el("div", {}, canvas, legend);
  let shown;
  const draw = async (data) => {
    const state = JSON.stringify(data);
    if (state === shown) return;
    shown = state;
    caption.textContent = fleetCaption(data);
    drawing.hidden = !data.rows.length;
    if (drawing.hidden) return;
    const isNew = !canvas.data;
    await plot(view, canvas, ...fleetFigure(data, canvas.clientWidth < 600));
    if (isNew && !view.signal.aborted) canvas.on("plotly_click", ({ points }) => points[0].customdata && view.go(points[0].customdata));
  };
  const load = () => get("/heatmap", filters);
  const refresh = loader(view, load, draw);
  const first = await load();
  const choices = { stream: fleets().length > 1 && fleets().map((name) => [name, name]), hours: SPANS };
  view.show("Fleet", el("h1", {}, "Fleet"), section(null, !report && row(filterControls(view, filters, choices, guarded(refresh))), caption, drawing));
  await draw(first);
  keepFresh(view, async () => canvas.matches(":hover") || refresh());
}
