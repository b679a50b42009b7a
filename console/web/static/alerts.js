// Every alert, filtered and paged.
import { address, keepFresh, report } from "./client.js";
import { el, row, section } from "./dom.js";
import { OUTCOMES, alertTable, filterControls, listOf, pagedList, paramsOf } from "./parts.js";

export async function alertsView(view) {
  const filters = paramsOf(view, "search", "stream", "status", "severity", "resolution", "order");
  const nothing = () => (Object.values({ ...filters, order: null }).some(Boolean) ? "No alert matches these filters." : "No alerts. A key can alert once it has warmed up.");
  const list = pagedList(view, "offset", listOf("/alerts", filters), alertTable, nothing);
  await list.refresh();
  const csv = () => address("/api/alerts.csv", { ...filters, order: null });
  const download = !report && el("a", { href: csv(), download: true }, "Download as CSV");
  const choices = {
    status: [["", "Open and resolved"], ["open", "Open"], ["resolved", "Resolved"]],
    severity: [["", "Any severity"], ["critical", "Critical"], ["warning", "Warning"], ["info", "Info"]],
    resolution: [["", "Any outcome"], ...Object.entries(OUTCOMES).map(([name, text]) => [name, text[0].toUpperCase() + text.slice(1)])],
    order: [["", "Newest first"], ["worst", "Worst first"]],
  };
  const controls = filterControls(view, filters, choices, () => {
    if (download) download.href = csv();
    list.restart();
  });
  view.show("Alerts", el("h1", {}, "Alerts"), section(null, row(controls, download), list.node));
  keepFresh(view, list.refresh);
}
