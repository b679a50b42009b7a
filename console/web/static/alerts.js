// Every alert, filtered and paged.
import { address, keepFresh, report } from "./client.js";
import { el, row, section } from "./dom.js";
import { alertTable, filterControls, listOf, pagedList, paramsOf } from "./parts.js";

export async function alertsView(view) {
  const filters = paramsOf(view, "search", "stream", "status", "order");
  const nothing = () => (filters.search || filters.stream || filters.status ? "No alert matches these filters." : "No alerts. A key can alert once it has warmed up.");
  const list = pagedList(view, "offset", listOf("/alerts", filters), alertTable, nothing);
  await list.refresh();
  const csv = () => address("/api/alerts.csv", { ...filters, order: null });
  const download = !report && el("a", { href: csv(), download: true }, "Download as CSV");
  const choices = {
    ...(!report && { status: [["", "Open and resolved"], ["open", "Open"], ["resolved", "Resolved"]] }),
    order: [["", "Newest first"], ["worst", "Worst first"]],
  };
  const controls = filterControls(view, filters, choices, () => {
    if (download) download.href = csv();
    list.restart();
  });
  view.show("Alerts", el("h1", {}, "Alerts"), section(null, row(controls, download), list.node));
  keepFresh(view, list.refresh);
}
