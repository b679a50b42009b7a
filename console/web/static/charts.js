// Plotly, loaded when first needed, and what the charts have in common.
import { el } from "./dom.js";
import { printable, wallClock } from "./format.js";

/** The present theme's, by their names in style.css. */
export const colours = new Proxy({}, { get: (_, name) => getComputedStyle(document.documentElement).getPropertyValue(`--chart-${name}`).trim() });
const ROW_GAP = 26;

let library;

function plotly() {
  library ??= globalThis.Plotly ?? new Promise((onload, reject) => {
    const onerror = () => {
      library = null;
      reject(new Error("The chart library did not load. Reload the page."));
    };
    document.head.append(el("script", { src: "/plotly.js", onload, onerror }));
  }).then(() => globalThis.Plotly);
  return library;
}

/** Plotly reads tags in any text, and %{...} in some. It turns these entities back into characters. */
export const plain = (text) => printable(text).replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
export const brief = (text, most = 60) => plain([...text].length > most ? `${[...text].slice(0, most).join("")}…` : text);
export const chart = (label) => el("div", { class: "chart", role: "img", "aria-label": label });

export async function plot(view, node, traces, layout) {
  const Plotly = await plotly();
  if (view.signal.aborted) return;
  if (!node.data) view.signal.addEventListener("abort", () => Plotly.purge(node));
  node.style.height = `${layout.height}px`;
  const common = {
    font: { family: "system-ui, sans-serif", size: 12, color: colours.text },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    margin: { l: 44, r: 8, t: 4, b: 40 },
    showlegend: false,
    // On a touch screen, dragging must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  await Plotly.react(node, traces, { ...common, ...layout }, { displayModeBar: false, responsive: true, showTips: false, doubleClick: "reset" });
}

/** Rows over one time axis. Each has a `title`, a `height` in pixels and `traces`, and may be a `strip` with no scale.
 * `most` cuts the title at so many characters, and `scale` has settings for the row's axis. */
export function stack(rows, range) {
  const total = rows.reduce((sum, each) => sum + each.height + ROW_GAP, 0);
  const layout = { height: total + 44, annotations: [], hovermode: "closest" };
  let top = total;
  const traces = rows.flatMap(({ title, most = 40, height, strip, traces, scale: own }, place) => {
    const number = place ? place + 1 : "";
    top -= ROW_GAP;
    const scale = strip ? { visible: false, range: [0, 1] } : { gridcolor: colours.grid, zeroline: false, nticks: height > 100 ? 5 : 4, automargin: true };
    layout[`yaxis${number}`] = { domain: [(top - height) / total, top / total], fixedrange: true, ...scale, ...own };
    const corner = { xref: "paper", yref: "paper", x: 0, y: top / total, xanchor: "left", yanchor: "bottom" };
    layout.annotations.push({ text: brief(title, most), font: { weight: 600 }, showarrow: false, ...corner });
    top -= height;
    return traces.map((trace) => ({ ...trace, yaxis: `y${number}` }));
  });
  const spike = { showspikes: true, spikemode: "across", spikethickness: 1, spikedash: "dot", spikecolor: colours.info };
  layout.xaxis = { type: "date", range, anchor: "free", position: 0, showgrid: false, ticks: "outside", ...spike };
  return { traces, layout };
}

/** A value for a whole window is drawn as a step across it, where there is room to tell. */
export function curve(series, zone, colour, perWindow) {
  let { times, values } = series;
  const steps = perWindow && values.length > 1 && values.length < 200;
  if (steps) [times, values] = [[...times, 2 * times.at(-1) - times.at(-2)], [...values, values.at(-1)]]; // or the last has no width
  const alone = (place) => values[place - 1] == null && values[place + 1] == null;
  const dotted = !steps && values.length < 80;
  const marked = dotted || values.some((_, place) => alone(place));
  return {
    x: times.map((time) => wallClock(time, zone)),
    y: values,
    mode: marked ? "lines+markers" : "lines",
    marker: { size: dotted ? 5 : values.map((_, place) => (alone(place) ? 4 : 0)), line: { width: 0 } },
    line: { color: colour, width: 1.3, shape: steps ? "hv" : "linear" },
    hovertemplate: `%{x}<br>${brief(series.label ?? series.name)}: %{y:.6~g}<extra></extra>`,
  };
}

export function shade(from, until, colour, opacity) {
  return { type: "rect", yref: "paper", x0: from, x1: until, y0: 0, y1: 1, fillcolor: colour, opacity, line: { width: 0 }, layer: "below" };
}
