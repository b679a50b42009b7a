// The picture of an alert: what it is about, the range that was expected, and the point where it left it.
import { brief, chart, colours, curve, plot, shade, stack } from "./charts.js";
import { streams, zoneOf } from "./client.js";
import { el, notes, soft } from "./dom.js";
import { figure, instant, percent, wallClock } from "./format.js";
import { spanAddress } from "./parts.js";

const REFERENCES = { expected: "expected", limit: "limit", peers: "its peers" };

/** An outline for each unbroken stretch, since Plotly would fill across the gaps. */
function band(times, low, high, inSteps) {
  const stretches = [[]];
  low.forEach((value, place) => (value === null ? stretches.push([]) : stretches.at(-1).push(place)));
  const edge = (places, values) => places.flatMap((at) => (inSteps ? [at, at + 1] : [at]).map((end) => [times[end], values[at]]));
  const outline = stretches.flatMap((places) => [...edge(places, low), ...edge(places, high).reverse(), [null, null]]);
  return { x: outline.map(([x]) => x), y: outline.map(([, y]) => y), mode: "none", fill: "toself", fillcolor: `${colours.info}48`, hoverinfo: "skip" };
}

/** The count of events is drawn only if it is at fault, or nothing else can be. */
const seriesAtFault = ({ readings, slices }) => [...slices, ...readings.filter((each) => each.is_named || !slices.length)];

function leftItsBand({ departure, times, least, most }) {
  const at = Math.max(times.findLastIndex((time) => time <= departure?.[0]), 0);
  return departure && least[at] !== null && (departure[1] < least[at] || departure[1] > most[at]);
}

/** The detector's own expectation is drawn where the band does not already show it. */
function needsReference(series, start) {
  const { reference, times, least, most } = series;
  const at = Math.max(times.findIndex((time) => time >= start), 0);
  return reference && (reference.kind !== "expected" || !leftItsBand(series) || reference.value < least[at] || reference.value > most[at]);
}

function evidenceFigure(data, width) {
  const { alert, slices, until } = data;
  const [zone, events, drawn] = [zoneOf(alert.stream), streams.get(alert.stream).kind === "events", seriesAtFault(data)];
  const [start, end] = [alert.started_at, until].map(instant);
  const [first, last] = [Math.min(start, ...drawn.map((each) => each.times[0])), Math.max(end, ...drawn.map((each) => each.times.at(-1)))];
  const isLate = start - first > last - start;
  const labels = [];
  const rows = drawn.map((each, place) => {
    const isShare = slices.includes(each);
    const [own, write] = [curve(each, zone, colours.series, events), isShare ? percent : figure];
    const label = (time, y, text, more) => labels.push({ x: wallClock(time, zone), y, yref: `y${place ? place + 1 : ""}`, text, bgcolor: colours.paper, showarrow: false, ...more });
    const traces = [
      band(own.x, each.least, each.most, own.x.length > each.times.length),
      { x: own.x, y: [...each.centre, each.centre.at(-1)], mode: "lines", line: { color: colours.info, width: 1, dash: "dot", shape: own.line.shape }, hovertemplate: "usually %{y}<extra></extra>" },
      { ...own, line: { ...own.line, width: 2 }, ...(isShare && { hovertemplate: `%{x}<br>${brief(each.label)}: %{y:.2%}<extra></extra>` }) },
    ];
    if (needsReference(each, start)) {
      const { kind, value } = each.reference;
      const across = kind === "limit" ? [first, last] : [start, end];
      traces.push({ x: across.map((time) => wallClock(time, zone)), y: [value, value], mode: "lines", line: { color: colours.text, width: 1.5, dash: "dash" }, hoverinfo: "skip" });
      label(across[1], value, `${REFERENCES[kind]}: ${write(value)}`, { xanchor: "right", yanchor: each.departure?.[1] > value ? "top" : "bottom" });
    }
    if (each.departure) {
      const [time, value] = each.departure;
      const marker = { size: 13, symbol: "circle-open", color: colours.critical, line: { width: 2.5 } };
      traces.push({ x: [wallClock(time, zone)], y: [value], mode: "markers", marker, cliponaxis: false, hoverinfo: "skip" });
      const what = { limit: "past the limit", peers: "unlike its peers" }[each.reference?.kind] ?? (leftItsBand(each) ? "left its range" : "at fault");
      const toLeft = isLate || time - first > (last - first) * (130 / width);
      label(time, value, `${what}: ${write(value)}`, { xanchor: toLeft ? "right" : "left", xshift: toLeft ? -10 : 10, yshift: toLeft ? 0 : 16 });
    }
    const title = isShare ? `${each.label}, as a share of events` : events ? "Events in each window" : each.label;
    return { title, most: (width - 60) / 7.5, height: drawn.length > 1 ? 140 : 230, traces, scale: isShare ? { tickformat: "~%" } : {} };
  });
  const { traces, layout } = stack(rows);
  if (!drawn.some((each) => each.times.some((time) => time >= start && time < end))) {
    labels.push({ x: wallClock((start + end) / 2, zone), y: 0.5, yref: "paper", text: "no data", showarrow: false });
  }
  layout.annotations.push(...labels);
  layout.shapes = [shade(wallClock(start, zone), wallClock(end, zone), colours.critical, 0.12)];
  return [traces, layout];
}

/** Gives the nodes, and what draws into them once they are shown. */
export function evidencePicture(view, data) {
  const { alert } = data;
  const drawn = seriesAtFault(data);
  const canvas = chart("The alert's series against the range that was expected.");
  const basis = [...new Set(drawn.map((each) => each.basis).filter(Boolean))].join(", or of ");
  const caption = soft(`The alert is shaded red.${basis ? ` The grey band is the range of ${basis}, without alerts.` : ""} Times are in ${zoneOf(alert.stream)}.`);
  const around = spanAddress(alert, alert.started_at, alert.ended_at ?? alert.raised_at, 15);
  const nodes = [notes(data.notes), drawn.length > 0 && [canvas, caption], el("p", {}, el("a", { href: around }, "See it on the timeline"))];
  return [nodes, () => drawn.length && plot(view, canvas, ...evidenceFigure(data, canvas.clientWidth))];
}
