// Rebuilds under way or just ended, drawn from helpers on the left to newcomers on the right.

import { count, html, nodeOf, objectButton, svg } from "./text.js";

const WIDTH = 560;
const HEIGHT = 196;
const TOP = 22;
const BOX = { width: 112, height: 20, pitch: 24 };
const NAME_LENGTH = 16;
const LISTED = 3;

/** Boxes for these nodes, spread over the height, and where each one's middle is. */
function column(nodes, x, height, kind) {
  const middle = (at) => TOP + ((at + 0.5) * (height - TOP)) / nodes.length;
  const box = ({ name }, at) =>
    svg(
      "g",
      { class: kind, transform: `translate(${x} ${middle(at)})` },
      svg("title", {}, name),
      svg("rect", { y: -BOX.height / 2, width: BOX.width, height: BOX.height, rx: 6 }),
      svg("text", { x: BOX.width / 2, y: 4 }, name.length > NAME_LENGTH ? `${name.slice(0, NAME_LENGTH - 1)}…` : name),
    );
  return { boxes: nodes.map(box), y: (id) => middle(nodes.findIndex((node) => node.id === id)) };
}

function diagram(nodes, rebuilds) {
  const among = (ids) => [...new Set([...nodes.map(({ id }) => id).filter((id) => ids.includes(id)), ...ids])];
  const senders = among(rebuilds.flatMap(({ helpers }) => helpers)).map((id) => nodeOf(nodes, id));
  const receivers = among(rebuilds.map(({ newcomer }) => newcomer)).map((id) => nodeOf(nodes, id));
  const height = Math.max(HEIGHT, TOP + BOX.pitch * Math.max(senders.length, receivers.length));
  const [left, right] = [BOX.width + 1, WIDTH - BOX.width - 1];
  const [from, to] = [column(senders, 1, height, "helper"), column(receivers, right, height, "newcomer")];

  const links = new Map();
  for (const { helpers, newcomer } of rebuilds) {
    for (const helper of helpers) {
      const [start, end] = [from.y(helper), to.y(newcomer)];
      const path = `M${left} ${start}C${WIDTH / 2} ${start} ${WIDTH / 2} ${end} ${right} ${end}`;
      links.set(path, (links.get(path) ?? 0) + 1);
    }
  }
  const busiest = Math.max(...links.values());
  return svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": "Traffic from helpers to newcomers" },
    svg("text", { class: "caption", x: BOX.width / 2, y: 12 }, "helpers"),
    svg("text", { class: "caption", x: right + BOX.width / 2, y: 12 }, "newcomers"),
    [...links].map(([d, uses]) => svg("path", { class: "flow", d, "stroke-width": 0.75 + (1.75 * uses) / busiest })),
    from.boxes,
    to.boxes,
  );
}

export function repairs({ nodes, repair }, recent) {
  const rebuilds = [...repair.active, ...recent];
  if (rebuilds.length === 0) {
    const waiting = `${count(repair.pending, "stripe")} pending. No rebuild is running just now.`;
    return html("p", { class: "quiet empty" }, repair.pending > 0 ? waiting : "Nothing to repair.");
  }
  const line = (rebuild) => {
    const sources = rebuild.helpers.length > 0 ? ` from ${count(rebuild.helpers.length, "helper")}` : "";
    const work = `${rebuild.method}${sources} → ${nodeOf(nodes, rebuild.newcomer).name}`;
    return html("div", { class: "row line" }, objectButton(rebuild), html("span", { class: "quiet" }, work));
  };
  return [diagram(nodes, rebuilds), ...rebuilds.slice(0, LISTED).map(line)];
}
