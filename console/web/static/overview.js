// Open incidents, streams and their health, and keys with the worst first.
import { address, get, keepFresh, loader, report, streams } from "./client.js";
import { badge, el, facts, fill, notes, refill, row, section, small, soft, table } from "./dom.js";
import { duration, figure, plural } from "./format.js";
import { alertLink, filterControls, incidentTable, keyLink, listOf, outcome, pagedList, paramsOf, regimeLink, verdictBadge, when } from "./parts.js";

function streamCard(health) {
  const rejected = Object.entries(health.rejected).map(([cause, count]) => `${cause} ${count.toLocaleString("en")}`);
  const states = [
    health.error && badge("critical", "stopped"),
    health.open_incidents > 0 && badge("warning", plural(health.open_incidents, "open incident")),
    health.open_alerts > 0 && badge("warning", plural(health.open_alerts, "open alert")),
    health.warming_up > 0 && badge("", `${plural(health.warming_up, "key")} warming up`),
    !health.windows && badge("", "no data yet"),
  ].filter(Boolean);
  return section(
    [health.stream, (states.length ? states : [badge("good", "no open alert")]).map((state) => [" ", state])],
    facts([
      ["Records", health.records.toLocaleString("en")],
      ["Keys", health.keys.toLocaleString("en")],
      ["Windows", health.windows.toLocaleString("en")],
      ["Scored until", health.closed_until && when(health.closed_until, health.stream)],
      ["Rejected", rejected.join(", ") || "none"],
      ["Unpublished", health.unpublished || null],
    ]),
    notes([health.error ?? [], health.notes].flat()),
  );
}

function keyState({ alert, open_alerts, warmup_left }) {
  if (alert?.status === "open") return [badge(alert.severity, `${alert.severity}, open`), open_alerts > 1 && small(plural(open_alerts, "open alert"))];
  return warmup_left ? [badge("", "warming up"), small(`${plural(warmup_left, "window")} left`)] : badge("good", "quiet");
}

function lastReading({ stream, last_reading }) {
  if (!last_reading) return "none";
  const values = Object.entries(last_reading.values).map(([name, value]) => (streams.get(stream).kind === "events" ? `${plural(value, "event")} in the last window` : `${name} ${figure(value)}`));
  return [when(last_reading.at, stream), small(values.join(", "))];
}

function keyTable(keys) {
  return table(keys, {
    Key: keyLink,
    State: keyState,
    "Last reading": lastReading,
    Regime: (key) => (key.regime === null ? "none" : [regimeLink(key, key.regime, key.regime_name), small("since ", when(key.regime_since, key.stream))]),
    "Latest alert": ({ alert }) => (alert ? [alertLink(alert), verdictBadge(alert), small(when(alert.started_at, alert.stream), `, ${outcome(alert)}`)] : "none"),
  });
}

function pulse({ idle_seconds }) {
  if (report) return `A scan of ${report.source}.`;
  const stored = idle_seconds === null ? "No worker has stored a score yet." : `A worker last stored a score ${duration(Math.max(Math.round(idle_seconds), 0))} ago.`;
  return `${stored} This page updates by itself.`;
}

async function notableIncidents() {
  if (report) return ["Worst incidents", await get("/incidents", { order: "worst", limit: 8 }), { order: "worst" }];
  const filters = { status: "open", order: "worst" };
  const open = await get("/incidents", { ...filters, limit: 10 });
  return open.items.length ? ["Open incidents", open, filters] : ["No incident is open. The latest:", await get("/incidents", { limit: 5 })];
}

function incidentDigest([title, { items, next }, filters]) {
  if (!items.length) return section("No incidents", soft("An incident is the alerts that share a time and a cause. A key can alert once it has warmed up."));
  return section(title, incidentTable(items), next && el("p", {}, el("a", { href: address("/incidents", filters) }, "See them all")));
}

export async function overviewView(view) {
  const [beat, cards, digest] = [soft(), el("div", { class: "columns" }), el("div")];
  const filters = paramsOf(view, "search", "stream");
  const nothing = () => (filters.search ? "No key matches. A search finds any part of a key." : "No keys yet. Start a worker with regimewatch run, and send it records.");
  const keys = pagedList(view, "offset", listOf("/keys", filters), keyTable, nothing);
  const top = loader(view, () => Promise.all([get("/overview"), notableIncidents()]), ([overview, incidents]) => {
    fill(beat, pulse(overview));
    refill(cards, overview.streams, (all) => all.map(streamCard));
    refill(digest, incidents, incidentDigest);
  });
  const refresh = () => Promise.all([top(), keys.refresh()]);
  await refresh();
  const controls = row(filterControls(view, filters, {}, keys.restart));
  view.show("Overview", el("h1", {}, "Overview"), beat, digest, cards, section("Keys, worst first", controls, keys.node));
  keepFresh(view, refresh);
}
