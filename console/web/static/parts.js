// Pieces that several views share.
import { address, get, guarded, loader, remember, streams, zoneOf } from "./client.js";
import { badge, button, el, refill, row, select, small, soft, table, textField } from "./dom.js";
import { clock, figure, instant, lasted, percent, plural } from "./format.js";

const PAGE = 25;
const REGIME_COLOURS = ["#7fb2e5", "#a77fdc", "#6fc09a", "#e79ac0", "#b5bd4f", "#4fc0d0", "#b8987f", "#6b7fd7"]; // red and orange are for alerts
export const OUTCOMES = { recovered: "recovered", accepted: "accepted, not back to usual", retired: "key retired", reset: "model reset" };

export const regimeColour = (number) => REGIME_COLOURS.at((number - 1) % REGIME_COLOURS.length);
export const regimeName = (number, name) => name ?? `Regime ${number}`;
export const swatch = (number) => el("span", { class: "swatch", style: { background: regimeColour(number) } });
export const when = (time, stream) => el("time", { datetime: time, title: zoneOf(stream) }, clock(time, zoneOf(stream)));
export const keyName = ({ stream, key }) => (key || streams.get(stream)?.key ? `${stream} / ${key || '""'}` : stream);
export const keyLink = ({ stream, key }) => el("a", { href: address("/timeline", { stream, key }) }, keyName({ stream, key }));
export const alertAddress = (alert) => address(`/alerts/${encodeURIComponent(alert.id)}`);
export const headline = (alert) => alert.reasons[0]?.text ?? `Raised by ${alert.detectors.join(", ")}`;
export const alertLink = (alert) => el("a", { href: alertAddress(alert) }, headline(alert));
export const verdictBadge = ({ verdict }) => verdict && [" ", badge(verdict === "real" ? "good" : "", `marked ${verdict}`)];
/** Only "recovered" may read as good news. Alerts that the first release resolved have no resolution. */
export const outcome = (alert) => OUTCOMES[alert.resolution] ?? alert.status;
export const lastSeenLink = (alert) => alert.last_seen && el("a", { href: alertAddress({ id: alert.previous }) }, when(alert.last_seen, alert.stream));

export function regimeLink({ stream, key }, regime, name) {
  return el("a", { href: address("/regime", { stream, key, regime }) }, swatch(regime), regimeName(regime, name));
}

/** The timeline around a span. */
export function spanAddress({ stream, key }, from, until, margins = 1) {
  const margin = margins * (instant(until) - instant(from));
  const [start, end] = [instant(from) - margin, instant(until) + margin].map((time) => new Date(time).toISOString());
  return address("/timeline", { stream, key, start, end });
}

export function alertTable(alerts, { keys = true, more = {} } = {}) {
  return table(alerts, {
    Severity: (alert) => [badge(alert.severity, alert.severity), small(`score ${figure(alert.score)}`)],
    Key: keys && keyLink,
    Why: (alert) => [alertLink(alert), verdictBadge(alert), alert.last_seen && small("last seen ", when(alert.last_seen, alert.stream))],
    Started: (alert) => [when(alert.started_at, alert.stream), small(lasted(alert))],
    Status: outcome,
    ...more,
  });
}

export const incidentAddress = ({ id }) => address(`/incidents/${encodeURIComponent(id)}`);
export const summaryOf = (incident) => incident.reasons[0]?.text ?? plural(incident.alert_count, "alert");

export function incidentKeys({ stream, keys, key_count, key_prefix, peer_group }) {
  if (key_count === 1) return keyLink({ stream, key: keys[0] });
  const shared = peer_group ? `all in ${peer_group}` : key_prefix && `all begin with ${key_prefix}`;
  return [`${plural(key_count, "key")} of ${stream}`, shared && small(shared)];
}

export function incidentState(incident) {
  if (incident.status !== "open") return outcome(incident);
  const until = incident.snoozed_until && clock(Math.round(instant(incident.snoozed_until) / 60_000) * 60_000, zoneOf(incident.stream));
  return [until ? "snoozed" : incident.acknowledged_at ? "acknowledged" : "open", until && small(`until ${until}`)];
}

export function incidentTable(incidents) {
  return table(incidents, {
    Severity: ({ severity }) => badge(severity, severity),
    Keys: incidentKeys,
    What: (incident) => el("a", { href: incidentAddress(incident) }, summaryOf(incident)),
    Started: (incident) => [when(incident.started_at, incident.stream), small(lasted(incident))],
    Progress: incidentState,
  });
}

/** A figure and its usual value, as bars on one scale. */
export function bars(values, shares) {
  const [most, write] = shares ? [1, percent] : [Math.max(...values) || 1, figure];
  const bar = (value, place) => [
    el("span", {}, place ? "usually" : "here"),
    el("div", { class: place ? "bar" : "bar own", style: { width: `${(100 * value) / most}%` } }),
    el("span", {}, write(value)),
  ];
  return el("div", { class: "bars" }, values.map(bar));
}

/** A list that pages in place, with its offset in the address under `name`. */
export function pagedList(view, name, load, draw, empty) {
  const node = el("div");
  let offset = Number(view.params.get(name)) || 0;
  const turn = guarded((to) => {
    offset = to;
    remember({ [name]: to || null });
    return refresh();
  });
  const pager = ({ items, next }) => row(
    button("Previous", () => turn(Math.max(offset - PAGE, 0)), { disabled: !offset }),
    button("Next", () => turn(next), { disabled: next === null }),
    items.length > 0 && soft(`${offset + 1} to ${offset + items.length}`),
  );
  const content = (page) => [page.items.length ? draw(page.items) : soft(page.empty), (offset > 0 || page.next) && pager(page)];
  const refresh = loader(view, () => load({ offset, limit: PAGE }), (page) => refill(node, { ...page, offset, empty: empty() }, content));
  return { node, refresh, restart: () => turn(0) };
}

/** Controls whose values live in `values` and in the address. */
export function filterControls(view, values, choices, changed) {
  const set = (name) => (value) => {
    values[name] = value || null;
    remember({ [name]: values[name] });
    changed();
  };
  let typing;
  const oninput = ({ target }) => {
    clearTimeout(typing);
    typing = setTimeout(() => view.signal.aborted || set("search")(target.entered()), 200);
  };
  const ofStream = streams.size > 1 && { stream: [["", "All streams"], ...[...streams.keys()].map((name) => [name, name])] };
  return [
    textField({ type: "search", placeholder: "Search keys", "aria-label": "Search keys", value: values.search, oninput }),
    Object.entries({ ...ofStream, ...choices }).map(([name, options]) => options && select(name, options, values[name], set(name))),
  ];
}

export const paramsOf = (view, ...names) => Object.fromEntries(names.map((name) => [name, view.params.get(name)]));
export const listOf = (path, filters) => (page) => get(path, { ...filters, ...page });
