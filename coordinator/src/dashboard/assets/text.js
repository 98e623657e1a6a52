// Building elements and wording figures. Strings reach the page only as text nodes and attributes.

const ACTIVE = /[\p{Cc}\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/** Spells out the characters that would hide or reorder their neighbours. */
export const printable = (text) => text.replace(ACTIVE, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  const present = children.flat().filter((child) => child instanceof Node || typeof child === "string");
  element.append(...present.map((child) => (child instanceof Node ? child : printable(child))));
  return element;
}

/** An element. Children that are neither strings nor nodes are left out, so `test && child` works. */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const quiet = (...children) => html("p", { class: "quiet" }, ...children);

/** Sets an element's children, leaving those that have not changed, with their focus and selection. */
export function show(id, ...children) {
  const merge = (old, fresh) => {
    const wanted = [...fresh.childNodes];
    while (old.childNodes.length > wanted.length) old.lastChild.remove();
    wanted.forEach((child, at) => {
      const current = old.childNodes[at];
      if (!current) old.append(child);
      else if (current.cloneNode().isEqualNode(child.cloneNode())) merge(current, child);
      else current.replaceWith(child);
    });
  };
  merge(document.getElementById(id), html("div", {}, ...children));
}

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  const number = bytes / 1024 ** power;
  return `${Number(number.toFixed(power > 0 && number < 100 ? 1 : 0))} ${units[power]}`;
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [length, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${Math.round(seconds / length)} ${unit}`;
}

export const number = (value) => value.toLocaleString("en");

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export const clock = (ms) => new Date(ms).toLocaleTimeString([], { hourCycle: "h23" });

/** An object's name, which shows its shards when pressed. */
export const objectButton = ({ bucket, key }) =>
  html("button", { class: "object", "data-object": `${bucket}/${key}`, title: printable(key) }, `${bucket}/${key}`);

/** A node by its id, or a stand-in if the cluster has forgotten it. */
export const nodeOf = (nodes, id) => nodes.find((node) => node.id === id) ?? { id, name: id, state: "lost" };
