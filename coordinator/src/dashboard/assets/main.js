// Polls the coordinator, and shows health, room, nodes, objects at risk and events.

import { locate, refreshLayout } from "./layout.js";
import { repairs } from "./repairs.js";
import { clock, count, duration, html, number, objectButton, quiet, show, size } from "./text.js";
import { traffic } from "./traffic.js";

const POLL_MS = 1000;
const DEADLINE_MS = 10000;
const main = document.querySelector("main");

async function get(path) {
  // Not relative to the document, whose address may hold a password, which fetch refuses.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(DEADLINE_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

function headline(state, summary, notices) {
  document.title = `Regrow: ${state}`;
  document.getElementById("health").className = `pill ${state}`;
  show("health", state);
  show("summary", summary);
  show("notices", notices.map((notice) => html("p", { class: "notice" }, notice)));
}

function summary({ health, census, profiles, surveying }) {
  if (health === "healthy") return "Every stripe has all its shards on live nodes, and puts are taken.";
  if (census.unreadable_objects > 0) return `${count(census.unreadable_objects, "object")} cannot be read.`;
  if (health === "unavailable") return "The cluster cannot serve.";
  if (census.degraded_stripes > 0) return "Some shards are missing. Every object can still be read.";
  if (profiles.some(({ writable }) => !writable)) return "Puts are refused. Every object can still be read.";
  if (census.misplaced_stripes > 0) return "Some stripes have too many shards on one host, or in one zone.";
  return surveying ? "Surveying the catalog." : "A node is silent, or shards are being moved.";
}

function figures({ nodes, census, repair }) {
  const figure = (title, value, detail) =>
    html("section", {}, html("h2", {}, title), html("strong", {}, value), quiet(detail));
  const up = nodes.filter((node) => node.state === "up");
  const total = (field) => size(up.reduce((sum, node) => sum + node[field], 0));
  const space = `${total("stored_bytes")} held, ${total("reclaimable_bytes")} reclaimable, ${total("free_bytes")} free`;
  const outlook = [
    `${count(repair.shards_rebuilt, "shard")} rebuilt`,
    repair.waiting > 0 && `${number(repair.waiting)} waiting`,
    repair.seconds_left !== null && `about ${duration(repair.seconds_left)} left`,
  ];
  const beside = (ours, rival, what = "Reed-Solomon's traffic") =>
    rival > 0 ? `${Math.round((100 * ours) / rival)}% of ${what}` : "since this coordinator took the lead";
  return [
    figure("Nodes up", `${up.length} of ${nodes.length}`, space),
    figure("Objects", number(census.objects), `${size(census.object_bytes)} in ${count(census.stripes, "stripe")}`),
    figure("Stripes to repair", number(repair.pending), outlook.filter(Boolean).join(", ")),
    figure("Sent for repair", size(repair.network_bytes), beside(repair.network_bytes, repair.reed_solomon_bytes)),
    figure(
      "Sent between hosts",
      size(repair.cross_host_bytes),
      beside(repair.cross_host_bytes, repair.reed_solomon_cross_host_bytes, "Reed-Solomon's traffic without sums"),
    ),
  ];
}

function profiles({ profiles }) {
  return profiles.map(({ profile, buckets, writable, free_bytes }) =>
    html(
      "div",
      { class: "row line" },
      html("span", {}, html("b", {}, profile), ` in ${count(buckets, "bucket")}`),
      html(
        "span",
        { class: writable ? "quiet" : "danger" },
        `${writable ? "takes puts" : "refuses puts"}, room for ${size(free_bytes)}`,
      ),
    ),
  );
}

function nodeCard(node, hosts) {
  const host = hosts.find(({ host, zone }) => host === node.host && zone === node.zone);
  const isNeeded = hosts.length > 1 && host?.survivable === false;
  const room = Math.max(node.stored_bytes + node.free_bytes, 1);
  const absence = node.state === "up" ? "" : ` ${duration(node.absent_ms / 1000)}`;
  const remarks = [
    node.reason,
    isNeeded && `its host is needed by ${count(host.exposed_stripes, "stripe")}`,
    node.draining && "draining",
    node.layout === "converting" && "converting",
    node.faults > 0 && count(node.faults, "fault"),
  ].filter(Boolean);
  return html(
    "div",
    { class: `node ${node.state}`, title: `${node.name} (${node.id}) at ${node.address}` },
    html("div", { class: "row" }, html("b", {}, node.name), html("span", { class: "state" }, node.state + absence)),
    html("progress", { max: room, value: node.stored_bytes, "aria-label": "Space used" }),
    html(
      "div",
      { class: "row quiet" },
      html("span", {}, `${count(node.shards, "shard")}, ${size(node.stored_bytes)}`),
      html("span", {}, `${size(node.free_bytes)} free`),
    ),
    html(
      "div",
      { class: "row quiet" },
      html("span", {}, `on ${node.host}`),
      html("span", {}, `${size(node.reclaimable_bytes)} reclaimable`),
    ),
    remarks.length > 0 && html("div", { class: "warning" }, remarks.join(", ")),
  );
}

function zones({ zones, hosts, nodes }) {
  if (nodes.length === 0) return quiet("No node has joined yet.");
  const named = zones.some(({ zone }) => zone !== "");
  const heading = ({ zone, survivable, exposed_stripes }) =>
    html(
      "div",
      { class: "row" },
      html("h3", {}, zone || "no zone"),
      survivable
        ? html("span", { class: "quiet" }, "its loss is survivable")
        : html("span", { class: "warning" }, `needed by ${count(exposed_stripes, "stripe")}`),
    );
  const card = (node) => nodeCard(node, hosts);
  const cards = ({ zone }) => html("div", { class: "nodes" }, nodes.filter((node) => node.zone === zone).map(card));
  return zones.map((zone) => html("div", { class: "zone" }, named && heading(zone), cards(zone)));
}

function atRisk({ at_risk }) {
  if (at_risk.length === 0) return quiet("None.");
  return at_risk.map((object) => {
    const spare = object.live - object.needed;
    const margin = spare < 0 ? "unreadable" : `${spare} to spare`;
    const verdict = `${object.live} of ${object.total} shards, ${margin}`;
    const tone = spare > 0 ? "warning" : "danger";
    return html("div", { class: "row line" }, objectButton(object), html("span", { class: tone }, verdict));
  });
}

function events({ events }) {
  if (events.length === 0) return quiet("None yet.");
  const line = ({ time_ms, text }) => {
    const when = html("time", { class: "quiet", title: new Date(time_ms).toString() }, clock(time_ms));
    return html("div", { class: "line" }, when, text);
  };
  return events.map(line).reverse();
}

async function refresh() {
  const { standby, status, recent_repairs, history } = await get("api/status");
  main.hidden = !status;
  main.classList.remove("stale");
  if (!status) return headline("standby", "This coordinator does not lead. Open the leader's dashboard.", [standby]);
  headline(status.health, summary(status), status.notices);
  show("cluster", `cluster ${status.cluster}`);
  show("figures", figures(status));
  show("profiles", profiles(status));
  show("zones", zones(status));
  show("repairs", repairs(status, recent_repairs));
  show("traffic", traffic(history));
  show("at-risk", atRisk(status));
  show("events", events(status));
  await refreshLayout(get, status.nodes);
}

document.getElementById("locate").addEventListener("submit", (event) => {
  event.preventDefault();
  locate(get, document.getElementById("object").value);
});

main.addEventListener("click", ({ target }) => {
  const { object, offset } = target.dataset;
  if (object === undefined) return;
  document.getElementById("object").value = object;
  document.getElementById("locate").scrollIntoView({ block: "nearest" });
  locate(get, object, Number(offset ?? 0));
});

for (;;) {
  try {
    await refresh();
  } catch (error) {
    main.classList.add("stale");
    headline("unreachable", "The coordinator does not answer. What you see is out of date.", [error.message]);
  }
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
