// Numbers, times and text, as people read them. Times are in the stream's own zone.

const clocks = new Map();
const offsets = new Map();
const QUARTER = 900_000; // zones change their offset on a quarter of an hour

function offsetAt(moment, zone) {
  if (zone === "UTC") return 0;
  const key = `${zone} ${Math.floor(moment / QUARTER)}`;
  if (!offsets.has(key)) {
    if (!clocks.has(zone)) clocks.set(zone, new Intl.DateTimeFormat("en", { timeZone: zone, timeZoneName: "longOffset" }));
    const [, sign, hours, minutes] = /GMT([+-])(\d+):(\d+)/.exec(clocks.get(zone).format(moment)) ?? [0, "+", 0, 0];
    offsets.set(key, (sign === "-" ? -60_000 : 60_000) * (60 * hours + Number(minutes)));
  }
  return offsets.get(key);
}

const UNSEEN = /[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u206f]/g;

/** Control and bidirectional characters are spelt out, as in schemas/text.py, so that none hides or reorders text. */
export function printable(text) {
  const spell = (code) => (code < 0x100 ? `\\x${code.toString(16).padStart(2, "0")}` : `\\u${code.toString(16).padStart(4, "0")}`);
  return text.replace(UNSEEN, (character) => spell(character.charCodeAt(0)));
}

export const instant = (time) => new Date(time).getTime();

/** What the zone's clocks read, which is all that Plotly knows of a time. */
export function wallClock(time, zone) {
  return new Date(instant(time) + offsetAt(instant(time), zone)).toISOString().slice(0, -1).replace("T", " ");
}

export function fromWallClock(text, zone) {
  const reading = instant(`${text}${"0000-01-01 00:00:00".slice(text.length)}Z`.replace(" ", "T"));
  return reading - offsetAt(reading - offsetAt(reading, zone), zone);
}

export const clock = (time, zone) => wallClock(time, zone).replace(/(:00)?\.000$/, "");
export const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${Number((100 * share).toFixed(share < 0.1 ? 1 : 0))}%`;

export function figure(value) {
  const size = Math.abs(value);
  if (size >= 1e9 || (size && size < 1e-4)) return value.toExponential(2);
  return value.toLocaleString("en", size >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });
}

export function duration(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [size, name] = units.find(([size]) => seconds >= size) ?? [1, "second"];
  return plural(Number((seconds / size).toFixed(seconds < 1 ? 3 : 1)), name);
}

export const lasted = (span) => (span.ended_at ? duration((instant(span.ended_at) - instant(span.started_at)) / 1000) : "ongoing");
