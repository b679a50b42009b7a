// A paper's main picture for one key. The server works out the whole figure.
import { chart, plot } from "./charts.js";
import { address, get, report, streams } from "./client.js";
import { el, notes, row, section, soft } from "./dom.js";
import { keyName, paramsOf } from "./parts.js";

const PICTURE_TITLES = { compblast: "CompBlast's components", ufekt: "UFEKT's features", mfad: "MFAD's meta-features", itime: "ITime's views" };

export function pictureLinks({ stream, key }, span) {
  const held = (detector) => !report || report.pictures.some((each) => each.key === key && each.detector === detector);
  return streams.get(stream).pictures.filter(held).map((detector) => el("a", { href: address("/picture", { stream, key, detector, ...span }) }, PICTURE_TITLES[detector]));
}

export async function pictureView(view) {
  const subject = { stream: view.params.get("stream"), key: view.params.get("key") ?? "" };
  const span = paramsOf(view, "start", "end");
  const { detector, caption, figure, notes: remarks } = await get("/picture", { ...subject, ...span, detector: view.params.get("detector") });
  const title = `${PICTURE_TITLES[detector]}: ${keyName(subject)}`;
  const canvas = chart(caption);
  const back = el("a", { href: address("/timeline", { ...subject, ...span }) }, "Back to the timeline");
  view.show(title, el("h1", {}, title), soft(caption), section(null, notes(remarks), figure && canvas, row(back)));
  if (figure) await plot(view, canvas, figure.data, figure.layout);
}
