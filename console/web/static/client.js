// Addresses and data: from the server, or in a report from the file itself.
import { printable } from "./format.js";

const embedded = document.getElementById("report");
export const report = embedded && JSON.parse(embedded.textContent);
export const streams = new Map();

function withQuery(path, params = {}) {
  const pairs = Object.entries(params).flatMap(([name, value]) => [value ?? []].flat().map((each) => [name, each]));
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

export const address = (path, params) => (report ? "#" : "") + withQuery(path, params);
export const here = () => (report ? new URL(`report:${location.hash.slice(1) || "/"}`) : new URL(location));
export const zoneOf = (stream) => streams.get(stream)?.timezone ?? "UTC";

/** Records a view's state in its address, without drawing it again. */
export function remember(changes) {
  const { pathname, searchParams } = here();
  const kept = Object.fromEntries([...searchParams.keys()].map((name) => [name, searchParams.getAll(name)]));
  history.replaceState(null, "", new URL(address(pathname, { ...kept, ...changes }), location.href));
}

export function trouble(error) {
  document.getElementById("trouble").textContent = printable(error?.message ?? "");
}

async function ask(path, params, options) {
  const response = await fetch(withQuery(`/api${path}`, params), options).catch(() => {
    throw new Error("The server does not answer. Is regimewatch serve running?");
  });
  const body = await response.json().catch(() => null);
  if (response.ok) return body;
  throw Object.assign(new Error(body?.detail ?? `The server answered ${response.status}.`), { status: response.status });
}

export const get = async (path, params = {}) => (report ? lookUp(path, params) : ask(path, params));

export function send(method, path, params, body) {
  return ask(path, params, { method, headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
}

/** A part of a report's timeline, so that the scales fit what is in view. */
function narrowed(whole, start, end) {
  if (!whole || !start || !end) return whole;
  const [from, to] = [start, end].map(Date.parse);
  const cut = ({ name, times, values }) => {
    const inside = [Math.max(times.findLastIndex((time) => time <= from), 0), times.findLastIndex((time) => time < to) + 2];
    return { name, times: times.slice(...inside), values: values.slice(...inside) };
  };
  const touches = (mark) => Date.parse(mark.started_at) < to && Date.parse(mark.ended_at ?? whole.last) > from;
  const { readings, scores, stays, alerts } = whole;
  return { ...whole, readings: readings.map(cut), scores: scores.map(cut), stays: stays.filter(touches), alerts: alerts.filter(touches) };
}

/** A report holds each alert's evidence and each incident once, so they are joined here. */
function detailIn(kind, id) {
  const evidenceOf = (wanted) => report.evidence.find((each) => each.alert.id === wanted);
  const detailOf = (wanted) => report.incidents.find((each) => each.incident.id === wanted);
  if (kind === "alerts") return evidenceOf(id) && { ...evidenceOf(id), incident: detailOf(report.members[id])?.incident };
  return detailOf(id) && { ...detailOf(id), evidence: evidenceOf(detailOf(id).incident.worst_alert) };
}

function lookUp(path, { key, search, regime, order, offset, limit = 25, start, end, status, severity, resolution, incident, detector }) {
  const first = Number(offset ?? 0);
  const paged = (all) => ({ items: all.slice(first, first + limit), next: all.length > first + limit ? first + limit : null });
  const matches = (item) => (key == null || item.key === key) && item.key.toLowerCase().includes((search ?? "").toLowerCase());
  const passes = (alert) => Object.entries({ status, severity, resolution }).every(([name, value]) => !value || alert[name] === value);
  const belongs = (alert) => !incident || report.members[alert.id] === incident;
  const newest = (one, other) => (order === "worst" ? 0 : new Date(other.started_at) - new Date(one.started_at));
  const answers = {
    "/keys": () => paged(report.keys.filter(matches)),
    "/alerts": () => paged(report.evidence.map((each) => each.alert).filter(matches).filter(passes).filter(belongs).sort(newest)),
    "/incidents": () => paged(report.incidents.map((each) => each.incident).filter(({ keys }) => keys.some((own) => matches({ key: own }))).filter(passes).sort(newest)),
    "/timeline": () => narrowed(report.timelines.find(matches), start, end),
    "/picture": () => report.pictures.find((each) => matches(each) && each.detector === detector),
    "/regime": () => {
      const detail = report.regimes.find((each) => matches(each) && each.regime.regime === Number(regime));
      return detail && { ...detail, stays: paged(detail.stays.items) };
    },
  };
  const found = answers[path]?.() ?? report[path.slice(1)] ?? detailIn(...path.split("/").slice(1));
  if (!found) throw Object.assign(new Error("This report does not hold that. It keeps the worst keys, incidents and alerts."), { status: 404 });
  return found;
}

/** Gives a function that loads and draws. An answer is dropped if a later one was asked for, or the view has gone. */
export function loader(view, load, draw) {
  let latest = 0;
  return async () => {
    const mine = ++latest;
    const data = await load();
    if (mine === latest && !view.signal.aborted) await draw(data);
  };
}

/** For handlers, whose failures belong in the banner. */
export const guarded = (action) => (...given) => action(...given).then(() => trouble(), trouble);

export function keepFresh(view, refresh) {
  if (report) return;
  const again = async () => {
    if (view.signal.aborted) return;
    if (!document.hidden) await guarded(refresh)();
    setTimeout(again, 5000);
  };
  setTimeout(again, 5000);
}
