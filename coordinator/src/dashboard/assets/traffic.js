// Bytes sent for repair over the last minutes, beside what Reed-Solomon would have sent.

import { clock, duration, html, size, svg } from "./text.js";

const WIDTH = 560;
const HEIGHT = 236;
const PLOT = { left: 62, right: WIDTH - 6, top: 10, bottom: HEIGHT - 22 };
const GRID_STEPS = 4;
const LEAD_IN_SAMPLES = 5;
const SERIES = [
  { field: "reed_solomon_bytes", kind: "rival", label: "Reed-Solomon would send" },
  { field: "network_bytes", kind: "ours", label: "Regrow sent" },
];

/** A round number of bytes for one step of the grid, so that the steps reach `most`. */
function gridStep(most) {
  const least = Math.max(most / GRID_STEPS, 1024);
  const power = 2 ** Math.floor(Math.log2(least));
  return [1, 1.5, 2].map((factor) => factor * power).find((step) => step >= least);
}

/** Drops the idle start, so that a repair that has just begun is not a sliver at the edge. */
function fromFirstTraffic(samples) {
  const busy = samples.findIndex((sample) => sample.network_bytes > samples[0].network_bytes);
  return samples.slice(Math.max(busy - LEAD_IN_SAMPLES, 0));
}

export function traffic(samples) {
  const history = fromFirstTraffic(samples);
  if (history.length < 2) return html("p", { class: "quiet empty" }, "Collecting samples.");
  const [first, last] = [history[0], history.at(-1)];
  const sent = (sample, field) => sample[field] - first[field];
  const step = gridStep(Math.max(...SERIES.map(({ field }) => sent(last, field))));
  const span = last.time_ms - first.time_ms;
  const x = (time) => (PLOT.left + ((PLOT.right - PLOT.left) * (time - first.time_ms)) / span).toFixed(1);
  const y = (bytes) => PLOT.bottom - Math.round(((PLOT.bottom - PLOT.top) * bytes) / (step * GRID_STEPS));

  const grid = Array.from({ length: GRID_STEPS + 1 }, (_, at) => [
    svg("path", { class: "grid", d: `M${PLOT.left} ${y(at * step)}H${PLOT.right}` }),
    svg("text", { class: "caption end", x: PLOT.left - 8, y: y(at * step) + 4 }, size(at * step)),
  ]);
  const times = ["start", "middle", "end"].map((anchor, at) => {
    const time = first.time_ms + (at * span) / 2;
    return svg("text", { class: `caption ${anchor}`, x: x(time), y: HEIGHT - 4 }, clock(time));
  });
  const curves = SERIES.map(({ field, kind }) => {
    const d = `M${history.map((sample) => `${x(sample.time_ms)} ${y(sent(sample, field))}`).join("L")}`;
    const area = svg("path", { class: "area", d: `${d}V${PLOT.bottom}Z` });
    return svg("g", { class: kind }, area, svg("path", { class: "curve", d }));
  });
  const key = ({ field, kind, label }) =>
    html("span", { class: `key ${kind}` }, `${label} `, html("b", {}, size(sent(last, field))));
  const period = html("span", { class: "quiet" }, `in ${duration(span / 1000)}`);
  const label = "Bytes sent for repair, summed over time";
  return [
    html("div", { class: "legend" }, SERIES.map(key).reverse(), period),
    svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label }, grid.flat(), times, curves),
  ];
}
