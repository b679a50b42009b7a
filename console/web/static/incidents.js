// Every incident, filtered and paged, and one of them in full.
import { incidentActions } from "./actions.js";
import { get, keepFresh, loader, report, zoneOf } from "./client.js";
import { badge, el, facts, refill, row, section, small, soft, table } from "./dom.js";
import { evidencePicture } from "./evidence.js";
import { clock, lasted, plural } from "./format.js";
import { alertAddress, alertTable, filterControls, incidentKeys, incidentState, incidentTable, keyName, listOf, pagedList, paramsOf, summaryOf, when } from "./parts.js";

const DONE = { acknowledge: "Acknowledged", snooze: "Snoozed", close: "Closed" };

export async function incidentsView(view) {
  const filters = paramsOf(view, "search", "stream", "status", "severity", "order");
  const nothing = () => (Object.values({ ...filters, order: null }).some(Boolean) ? "No incident matches these filters." : "No incidents so far.");
  const list = pagedList(view, "offset", listOf("/incidents", filters), incidentTable, nothing);
  await list.refresh();
  const choices = {
    status: [["", "Open and resolved"], ["open", "Open"], ["resolved", "Resolved"]],
    severity: [["", "Any severity"], ["critical", "Critical"], ["warning", "Warning"], ["info", "Info"]],
    order: [["", "Newest first"], ["worst", "Worst first"]],
  };
  view.show("Incidents", el("h1", {}, "Incidents"), section(null, row(filterControls(view, filters, choices, list.restart)), list.node));
  keepFresh(view, list.refresh);
}

function incidentFacts(incident) {
  return facts([
    ["Severity", badge(incident.severity, incident.severity)],
    ["State", incidentState(incident)],
    ["Keys", incidentKeys(incident)],
    [`Started (${zoneOf(incident.stream)})`, when(incident.started_at, incident.stream)],
    ["Lasted", lasted(incident)],
  ]);
}

function actionLog(actions, stream) {
  const what = ({ action, until, alert_id, key }) => [
    DONE[action], until && ` until ${clock(Math.round(new Date(until) / 1000) * 1000, zoneOf(stream))}`,
    alert_id && small(el("a", { href: alertAddress({ id: alert_id }) }, `the alert on ${keyName({ stream, key })}`)),
  ];
  const moment = ({ stored_at }) => when(new Date(Math.round(new Date(stored_at) / 1000) * 1000).toISOString(), stream);
  return actions.length > 0 && table(actions, { When: moment, What: what, Why: ({ note }) => note });
}

export async function incidentView(view, id) {
  const load = () => get(`/incidents/${id}`);
  const [title, state, reasons, picture, log] = [el("h1"), el("div"), el("ol", { class: "reasons" }), el("div"), el("div")];
  const alerts = pagedList(view, "offset", listOf("/alerts", { incident: decodeURIComponent(id), order: "worst" }), alertTable, () => "This report holds none of them.");
  const [data] = await Promise.all([load(), alerts.refresh()]);
  const handling = !report && section("What has been done");
  let [drawn, form] = [];
  const draw = async ({ incident, evidence, actions }) => {
    refill(title, summaryOf(incident), (text) => text);
    refill(state, incident, incidentFacts);
    refill(reasons, incident.reasons, (all) => all.map(({ text }) => el("li", {}, text)));
    refill(log, [actions, incident.status], () => actionLog(actions, incident.stream) || (incident.status !== "open" && soft("Nobody had to act.")));
    if (form) form.hidden = incident.status !== "open";
    const shown = JSON.stringify([evidence.alert, evidence.until]);
    if (shown === drawn) return;
    drawn = shown;
    const [nodes, paint] = evidencePicture(view, evidence);
    picture.replaceChildren(section([incident.alert_count > 1 ? "At its worst: " : "", el("a", { href: alertAddress(evidence.alert) }, keyName(evidence.alert))], nodes));
    await paint();
  };
  const refresh = loader(view, load, draw);
  if (handling) handling.append((form = incidentActions(data.incident, refresh)), log);
  view.show(
    summaryOf(data.incident), title, state, picture,
    el("div", { class: "columns" }, section("Why", reasons), handling),
    section(plural(data.incident.alert_count, "alert"), alerts.node),
    section("Has it happened before?", data.earlier.length ? incidentTable(data.earlier) : soft("No recent incident in this stream had the same first reason.")),
  );
  await draw(data);
  keepFresh(view, () => Promise.all([picture.matches(":hover") || refresh(), alerts.refresh()]));
}
