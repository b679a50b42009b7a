// One key: regimes, alerts, readings and scores on one axis.
import { keyActions } from "./actions.js";
import { brief, chart, colours, curve, plot, shade, stack } from "./charts.js";
import { address, get, guarded, keepFresh, loader, remember, report, streams, zoneOf } from "./client.js";
import { button, el, notes, refill, row, section, soft, table } from "./dom.js";
import { clock, fromWallClock, instant, wallClock } from "./format.js";
import { alertAddress, alertTable, headline, keyName, listOf, outcome, pagedList, paramsOf, regimeColour, regimeLink, regimeName, when } from "./parts.js";
import { pictureLinks } from "./picture.js";

const MOST_CHANNELS = 24;
const MOST_LANES = 8;

/** A lane for each alert, so that those which are open together do not hide each other. */
function lanesOf(alerts) {
  const [busyUntil, lanes] = [[], []];
  for (const [place, alert] of [...alerts.entries()].reverse()) { // oldest first
    const free = busyUntil.findIndex((end) => end <= instant(alert.started_at));
    const lane = free < 0 ? busyUntil.length : free;
    busyUntil[lane] = alert.ended_at ? instant(alert.ended_at) : Infinity;
    lanes[place] = lane % MOST_LANES;
  }
  return lanes;
}

function timelineFigure(data, span, channels) {
  const zone = zoneOf(data.stream);
  const at = (time) => wallClock(time, zone);
  const until = (mark) => mark.ended_at ?? data.last;
  const names = new Map(data.regimes.map((each) => [each.regime, regimeName(each.regime, each.name)]));
  const strip = (marks, colours, texts, links) => ({
    type: "bar", orientation: "h", y: marks.map(() => 0.5), width: 1,
    base: marks.map((mark) => at(mark.started_at)),
    x: marks.map((mark) => instant(until(mark)) - instant(mark.started_at)),
    marker: { color: colours, line: { width: 0 } }, hovertext: texts, hoverinfo: "text", customdata: links,
  });
  const stayNames = data.stays.map((stay) => brief(names.get(stay.regime) ?? regimeName(stay.regime)));
  const stays = strip(
    data.stays,
    data.stays.map((stay) => regimeColour(stay.regime)),
    data.stays.map((stay, place) => `${stayNames[place]}<br>from ${clock(stay.started_at, zone)}`),
    data.stays.map(({ regime }) => address("/regime", { stream: data.stream, key: data.key, regime })),
  );
  const lanes = lanesOf(data.alerts);
  const laneCount = Math.max(0, ...lanes) + 1;
  const alerts = strip(
    data.alerts,
    data.alerts.map((alert) => colours[alert.severity]),
    data.alerts.map((alert) => `${alert.severity}, ${clock(alert.started_at, zone)}, ${outcome(alert)}<br>${brief(headline(alert))}`),
    data.alerts.map(alertAddress),
  );
  Object.assign(alerts, { y: lanes.map((lane) => 1 - (lane + 0.5) / laneCount), width: 1 / laneCount });
  // A short episode would be a bar too thin to see or to click.
  const pins = { ...alerts, type: "scatter", mode: "markers", x: alerts.base, marker: { color: alerts.marker.color, size: 11, symbol: "triangle-down" } };
  const readings = data.readings.filter(({ name }) => !channels.length || channels.includes(name));
  const height = readings.length + data.scores.length > 4 ? 70 : 120;
  const events = streams.get(data.stream).kind === "events";
  const { traces, layout } = stack([
    { title: data.stays.length ? "Regimes" : "No regimes", height: 22, strip: true, traces: [stays] },
    { title: data.alerts.length ? "Alerts" : "No alerts", height: 16 * laneCount, strip: true, traces: [{ ...alerts, opacity: 0.4 }, pins] },
    ...readings.map((each) => ({ title: events ? "Events in each window" : each.label, height, traces: [curve(each, zone, colours.series, events)] })),
    ...data.scores.map((each) => ({ title: `Score: ${each.name}`, height: height * 0.75, traces: [curve(each, zone, colours.text, true)] })),
  ], span.map(at));
  layout.barmode = "overlay";
  layout.shapes = [
    ...data.stays.map((stay) => shade(at(stay.started_at), at(until(stay)), regimeColour(stay.regime), 0.14)),
    ...data.alerts.map((alert) => shade(at(alert.started_at), at(until(alert)), colours[alert.severity], 0.2)),
  ];
  return [traces, layout];
}

function channelPicker(known, drawn, onchange) {
  const boxes = known.map((name) => el("input", { type: "checkbox", value: name, checked: drawn.includes(name) }));
  const chosen = () => boxes.filter((box) => box.checked).map((box) => box.value).slice(0, MOST_CHANNELS);
  const labels = row(boxes.map((box) => el("label", {}, box, box.value)));
  return el("details", { onchange: () => onchange(chosen()) }, el("summary", {}, `Choose from ${known.length} channels`), labels);
}

function regimeTable(data) {
  return table(data.regimes, {
    Regime: (each) => [regimeLink(data, each.regime, each.name), each.merged_into && `, merged into regime ${each.merged_into}`],
    Windows: (each) => each.windows.toLocaleString("en"),
    "First seen": (each) => when(each.first_seen, data.stream),
    "Last seen": (each) => when(each.last_seen, data.stream),
  });
}

export async function timelineView(view) {
  const subject = { stream: view.params.get("stream"), key: view.params.get("key") ?? "" };
  const wanted = { ...paramsOf(view, "start", "end"), channel: view.params.getAll("channel") };
  const zone = zoneOf(subject.stream);
  const [canvas, remarks, legend, regimes, caption] = [chart("Timeline. Its alerts and regimes are in the tables below."), el("div"), row(), el("div"), soft()];
  const pictures = row();
  let data = await get("/timeline", { ...subject, ...wanted });
  const span = () => [instant(wanted.start ?? data.start), instant(wanted.end ?? data.end)];

  let shown;
  const draw = (fresh) => {
    const state = JSON.stringify(fresh);
    if (state === shown) return;
    [data, shown] = [fresh, state];
    caption.textContent = `${span().map((time) => clock(Math.round(time / 1000) * 1000, zone)).join(" to ")}, ${zone}`;
    refill(remarks, data.notes, notes);
    refill(pictures, { start: wanted.start, end: wanted.end }, (chosen) => pictureLinks(subject, report ? {} : chosen));
    const seen = data.regimes.filter(({ regime }) => data.stays.some((stay) => stay.regime === regime));
    refill(legend, seen.map(({ regime, name }) => [regime, name]), (all) => all.map((each) => regimeLink(subject, ...each)));
    refill(regimes, data.regimes, (all) => (all.length ? regimeTable(data) : soft("None yet. Regimes come from a detector that tracks them, such as compblast.")));
    return plot(view, canvas, ...timelineFigure(data, span(), wanted.channel));
  };
  const refresh = loader(view, () => get("/timeline", { ...subject, ...wanted }), draw);
  const change = guarded((changes) => {
    shown = null; // the mouse may have moved the axis
    remember(Object.assign(wanted, changes));
    return refresh();
  });
  const goTo = (from, to) => {
    const [first, last] = [instant(data.first), instant(data.last)];
    const length = Math.min(Math.max(to - from, 10), last - first);
    const start = Math.min(Math.max(from, first), last - length);
    change({ start: new Date(start).toISOString(), end: new Date(start + length).toISOString() });
  };
  const move = (early, late) => () => {
    const [from, to] = span();
    goTo(from + early * (to - from), to + late * (to - from));
  };
  const latest = () => change({ start: null, end: null });

  const alerts = pagedList(view, "offset", listOf("/alerts", subject), (all) => alertTable(all, { keys: false }), () => "This key has had no alert.");
  await alerts.refresh();
  const drawn = data.readings.map(({ name }) => name);
  const known = report ? drawn : streams.get(subject.stream).channels;
  view.show(
    keyName(subject),
    el("h1", {}, keyName(subject)),
    caption,
    section(
      null,
      row(
        button("Earlier", move(-0.5, -0.5)), button("Later", move(0.5, 0.5)),
        button("Zoom in", move(0.25, -0.25)), button("Zoom out", move(-0.5, 0.5)),
        button("All", () => goTo(instant(data.first), instant(data.last))), !report && button("Latest", latest),
      ),
      known.length > 1 && channelPicker(known, wanted.channel.length ? wanted.channel : drawn, (channel) => change({ channel })),
      remarks, canvas, legend,
      soft("Drag across the chart to zoom, or click a regime or an alert. A higher score is stranger."),
      pictures,
    ),
    section("Alerts", alerts.node),
    section("Regimes", regimes),
    !report && section("Out of service?", soft("Retiring resolves the key's alerts, and takes it off the lists until it speaks again."), keyActions(subject)),
  );
  await draw(data);
  if (view.signal.aborted) return;
  canvas.on("plotly_click", ({ points }) => points[0].customdata && view.go(points[0].customdata));
  canvas.on("plotly_doubleclick", latest);
  canvas.on("plotly_relayout", (moved) => moved["xaxis.range[0]"] && goTo(...canvas.layout.xaxis.range.map((edge) => fromWallClock(edge, zone))));
  // A chosen span stays still, and so does a chart that is being pointed at.
  keepFresh(view, () => Promise.all([alerts.refresh(), wanted.end || canvas.matches(":hover") || refresh()]));
}
