// One regime: its makeup, its differences from the usual one, its stays, and its name.
import { get, guarded, report, send, streams } from "./client.js";
import { el, facts, fill, section, small, soft, table, textField } from "./dom.js";
import { figure, lasted, percent } from "./format.js";
import { bars, keyLink, pagedList, regimeLink, regimeName, spanAddress, swatch, when } from "./parts.js";

const level = (value) => (typeof value === "number" ? `about ${figure(value)}` : value ?? "no readings");
const category = (value) => value ?? "(none)";

function makeup({ parts }, sensors) {
  if (!parts.length) return soft("It has not been described yet. That comes after its first windows.");
  if (sensors) return table(parts, { Channel: (part) => part.field, Reads: (part) => level(part.value ?? part.weight) });
  const components = [...new Set(parts.map((part) => part.component))].map((number) => parts.filter((part) => part.component === number));
  const top = (field) => (own) => own.filter((part) => part.field === field).slice(0, 3).map((part) => el("div", {}, category(part.value), " ", el("span", { class: "soft" }, percent(part.weight))));
  const fields = [...new Set(parts.map((part) => part.field))];
  return [
    soft("Each row is a group of events that tend to go together, with its commonest values."),
    table(components, { "Of events": (own) => el("b", {}, percent(own[0].share)), ...Object.fromEntries(fields.map((field) => [`${field} `, top(field)])) }),
  ];
}

function contrast(detail, sensors) {
  const { regime, usual, differences } = detail;
  if (usual.regime === (regime.merged_into ?? regime.regime)) return soft("This is the usual one: the key has spent the most windows in it.");
  const intro = soft("The usual one is ", regimeLink(detail, usual.regime, usual.name), ", where the key has spent the most windows.");
  if (!differences.length) return [intro, soft("One of the two has not been described yet.")];
  if (sensors) return [intro, table(differences, { Channel: (each) => each.field, Here: (each) => level(each.here), Usually: (each) => level(each.usual) })];
  const share = (each) => bars([each.here, each.usual], true);
  return [
    intro,
    table(differences.slice(0, 6), { Value: (each) => `${each.field}=${category(each.value)}`, Share: share }),
    small("Shares are summed from each group's commonest values, so a rare value can read low."),
  ];
}

function nameForm(subject, name, renamed) {
  const input = textField({ id: "name", maxlength: 200, value: name, placeholder: "such as: night shift" });
  const status = el("span", { role: "status", class: "soft" });
  const onsubmit = guarded(async (event) => {
    event.preventDefault();
    status.textContent = "";
    renamed((await send("PUT", "/regime/name", subject, { name: input.entered() })).name);
    status.textContent = "Saved.";
  });
  return el("form", { class: "row", onsubmit }, el("label", { for: "name" }, "Name"), input, el("button", {}, "Save"), status);
}

export async function regimeView(view) {
  const subject = { stream: view.params.get("stream"), key: view.params.get("key") ?? "", regime: view.params.get("regime") };
  let detail;
  const stayTable = (stays) => table(stays, {
    Started: (stay) => el("a", { href: spanAddress(subject, stay.started_at, stay.ended_at ?? detail.regime.last_seen) }, when(stay.started_at, subject.stream)),
    Lasted: lasted,
    "What moved": (stay) => (stay.reasons.length ? stay.reasons.slice(0, 2).map(({ text }) => el("div", {}, text)) : "no reason recorded"),
  });
  const load = async (page) => (detail = await get("/regime", { ...subject, ...page })).stays;
  const stays = pagedList(view, "offset", load, stayTable, () => "No stays on this page.");
  await stays.refresh();
  const { regime } = detail;
  const sensors = streams.get(subject.stream).kind === "sensors";
  const heading = el("h1");
  const rename = (name) => fill(heading, swatch(regime.regime), `Regime ${regime.regime}`, name && `: ${name}`);
  rename(regime.name);
  view.show(
    regimeName(regime.regime, regime.name),
    heading,
    facts([
      ["Key", keyLink(subject)],
      ["The same as", detail.same.length ? detail.same.map((each) => [regimeLink(subject, each.regime, each.name), " "]) : null],
      ["Windows", regime.windows.toLocaleString("en")],
      ["First seen", when(regime.first_seen, subject.stream)],
      ["Last seen", when(regime.last_seen, subject.stream)],
    ]),
    !report && nameForm(subject, regime.name, rename),
    section("How it differs from the usual one", contrast(detail, sensors)),
    section("Every stay", stays.node),
    section("What it is made of", makeup(detail, sensors)),
  );
}
