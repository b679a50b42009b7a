// Every element is made here, and strings only ever become text nodes.
import { printable } from "./format.js";

const READ_ATTRIBUTES = new Set(["title", "aria-label", "placeholder"]);
const spelt = (value) => (typeof value === "string" ? printable(value) : value);
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0).map(spelt);

export function el(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(node.style, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : READ_ATTRIBUTES.has(name) ? spelt(value) : value);
  }
  node.append(...present(children));
  return node;
}

export const fill = (node, ...children) => node.replaceChildren(...present(children));
export const section = (title, ...children) => el("section", {}, title && el("h2", {}, title), children);
export const soft = (...children) => el("p", { class: "soft" }, children);
export const small = (...children) => el("small", {}, children);
export const row = (...children) => el("div", { class: "row" }, children);
export const badge = (kind, text) => el("span", { class: `badge ${kind}` }, text);
export const button = (text, onclick, more) => el("button", { type: "button", onclick, ...more }, text);

/** A field for text. `entered()` gives what was typed, or if nothing was, the value that it shows spelt out. */
export function textField({ value, ...attributes }) {
  const node = el("input", { type: "text", value: spelt(value), ...attributes });
  node.entered = () => (node.value === node.defaultValue ? (value ?? "") : node.value);
  return node;
}

export function notes(texts) {
  const withCode = (text) => text.split("`").map((part, place) => (place % 2 ? el("code", {}, part) : part));
  return texts.map((text) => el("p", { class: "note" }, withCode(text)));
}

export function facts(pairs) {
  const fact = ([name, value]) => value != null && el("div", {}, el("dt", {}, name), el("dd", {}, value));
  return el("dl", { class: "facts" }, pairs.map(fact));
}

/** `columns` maps each heading to what makes its cell, or to nothing. */
export function table(items, columns) {
  const used = Object.entries(columns).filter(([, cell]) => cell);
  const cells = (item) => used.map(([name, cell]) => el("td", { "data-label": name }, el("div", {}, cell(item))));
  const head = el("thead", {}, el("tr", {}, used.map(([name]) => el("th", { scope: "col" }, name))));
  return el("table", {}, head, el("tbody", {}, items.map((item) => el("tr", {}, cells(item)))));
}

export function select(label, options, chosen, onchange) {
  const option = ([value, text]) => el("option", { value, selected: value === (chosen ?? "") }, text);
  return el("select", { "aria-label": label, onchange: (event) => onchange(event.target.value) }, options.map(option));
}

/** Fills a node again only if its data changed, and keeps the keyboard's place in it. */
export function refill(node, data, draw) {
  const json = JSON.stringify(data);
  if (node.drawn === json) return;
  node.drawn = json;
  const stops = () => [...node.querySelectorAll("a, button")];
  const was = stops().includes(document.activeElement) && document.activeElement;
  fill(node, draw(data));
  const same = (stop) => (was.href ? stop.href === was.href : stop.textContent === was.textContent) && !stop.disabled;
  if (was) (stops().find(same) ?? stops()[0])?.focus({ preventScroll: true });
}
