// Where the shards of one object lie, a page of stripes at a time.

import { html, nodeOf, quiet, show, size } from "./text.js";

/** The object on show, if any. */
let wanted = null;
let knownNodes = [];

function table({ profile, size: total, stripes }, { object, offset }) {
  const shard = (id) => {
    const { name, state } = id ? nodeOf(knownNodes, id) : { name: "missing", state: "lost" };
    return html("td", { class: `shard ${state}`, title: `${name}: ${state}` }, name);
  };
  const row = (stripe) =>
    html("tr", {}, html("th", { title: `stripe ${stripe.id}` }, size(stripe.offset)), stripe.nodes.map(shard));
  const page = (label, from) => html("button", { "data-object": object, "data-offset": from }, label);
  const end = stripes.length > 0 ? stripes.at(-1).offset + stripes.at(-1).len : total;
  return [
    quiet(`${size(total)}, ${profile}. A row is a stripe, by its offset.`),
    html("table", {}, stripes.map(row)),
    offset > 0 && page("First stripes", 0),
    end < total && page("Next stripes", end),
  ];
}

/** Fetches the object's layout again, as repair moves its shards. */
export async function refreshLayout(get, nodes) {
  knownNodes = nodes;
  const asked = wanted;
  if (!asked) return;
  let content;
  try {
    const [, bucket, key] = asked.object.match(/^(?:s3:\/\/)?([^/]+)\/(.+)$/s) ?? [];
    if (!key) throw new Error("Name an object as bucket/key.");
    content = table(await get(`api/locate?${new URLSearchParams({ bucket, key, offset: asked.offset })}`), asked);
  } catch (error) {
    content = html("p", { class: "danger" }, error.message);
  }
  if (asked === wanted) show("layout", content);
}

export function locate(get, object, offset = 0) {
  wanted = { object: object.trimStart(), offset };
  refreshLayout(get, knownNodes);
}
