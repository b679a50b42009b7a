// Finds the view for the address, and shows it or why it cannot be shown.
import { alertView } from "./alert.js";
import { alertsView } from "./alerts.js";
import { address, get, guarded, here, report, send, streams, trouble } from "./client.js";
import { button, el, fill, notes, row, section, soft } from "./dom.js";
import { fleetView, fleets } from "./fleet.js";
import { printable } from "./format.js";
import { incidentView, incidentsView } from "./incidents.js";
import { overviewView } from "./overview.js";
import { pictureView } from "./picture.js";
import { regimeView } from "./regime.js";
import { shapeletsView } from "./shapelets.js";
import { timelineView } from "./timeline.js";

const VIEWS = { "": overviewView, incidents: incidentsView, fleet: fleetView, alerts: alertsView, timeline: timelineView, regime: regimeView, picture: pictureView, shapelets: shapeletsView };
const DETAILS = { incidents: incidentView, alerts: alertView };
const main = document.querySelector("main");
let leaving;

function drawNavigation() {
  const current = here().pathname;
  const link = (text, path, params) => el("a", { href: address(path, params), "aria-current": path === current && !params && "page" }, text);
  const taught = [...streams.values()].filter((each) => each.has_shapelets);
  fill(
    document.querySelector("nav"),
    link("Regimewatch", "/", {}), link("Overview", "/"), link("Incidents", "/incidents"), fleets().length > 0 && link("Fleet", "/fleet"), link("Alerts", "/alerts"),
    taught.length > 1 ? taught.map(({ name }) => link(`Shapelets of ${name}`, "/shapelets", { stream: name })) : taught.map(() => link("Shapelets", "/shapelets")),
    !report && el("a", { href: "/openapi.json", target: "_blank" }, "API"),
  );
}

function signIn(view) {
  const input = el("input", { type: "password", id: "token", autocomplete: "current-password", required: true });
  const onsubmit = guarded(async (event) => {
    event.preventDefault();
    await send("POST", "/session", {}, { token: input.value });
    await render();
  });
  const form = el("form", { class: "row", onsubmit }, el("label", { for: "token" }, "Token"), input, el("button", {}, "Sign in"));
  view.show("Sign in", el("h1", {}, "Sign in"), section(null, soft("Enter the token that the server was given as REGIMEWATCH_TOKEN."), form));
  input.focus();
}

function showFailure(view, error) {
  const title = error.status === 404 ? "Not found" : "This cannot be shown";
  const ways = row(button("Try again", render), el("a", { href: address("/") }, "Go to the overview"));
  view.show(title, el("h1", {}, title), section(null, notes([error.message]), ways));
  // A page left on a wall must come back by itself.
  if (error.status === 503) setTimeout(() => view.signal.aborted || render(), 5000);
}

function go(url) {
  // In a notebook the report is a frame without an address, whose relative links would lead to the notebook.
  if (report) return void (location.hash = new URL(url, location.href).hash);
  history.pushState(null, "", url);
  return render();
}

async function render() {
  const first = !leaving;
  leaving?.abort();
  const { signal } = (leaving = new AbortController());
  const { pathname, searchParams } = here();
  const show = (title, ...children) => {
    if (signal.aborted) return;
    document.title = `${printable(title)} · Regimewatch`;
    drawNavigation();
    fill(main, children);
    if (!first) main.focus({ preventScroll: true });
    scrollTo(0, 0);
  };
  const view = { params: searchParams, signal, show, go };
  main.ariaBusy = "true";
  trouble();
  try {
    if (!streams.size) for (const stream of await get("/streams")) streams.set(stream.name, stream);
    const [, name, id] = pathname.split("/");
    await ((id && DETAILS[name]) || (VIEWS[name] ?? overviewView))(view, id);
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof TypeError) console.error(error);
    if (error.status === 401) signIn(view);
    else showFailure(view, error);
  }
  if (!signal.aborted) main.ariaBusy = "false";
}

addEventListener("popstate", render);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", render); // charts hold their colours
addEventListener("click", (event) => {
  const link = event.target.closest(report ? "a[href^='#/']" : "a[href^='/']:not([download], [target])");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  go(link.href);
});
render();
