// @ts-check
// The recent rates of some totals, as a chart.

/** @import { Status, Total } from "./api.js" */
/** @import { Sample } from "./monitor.js" */
import { card, h, svg } from "./dom.js";
import { count, rate } from "./format.js";
import { HISTORY_MS, monitor } from "./monitor.js";

/** @typedef {{ total: Total, name: string, tone: "accent" | "good" | "bad" }} Series */

/** @param {string} title @param {Series[]} series @param {Status} status */
export function chart(title, series, status) {
  const { samples, isReachable, readAt } = monitor;
  const peak = Math.max(0, ...series.flatMap(({ total }) => samples.map((own) => own.rate(total))));
  const top = roundUp(peak);
  const latest = samples.find((own) => isReachable && own.at === readAt);
  const plot = svg(
    "svg",
    {
      viewBox: "0 0 100 100",
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `${title} in the last two minutes: at most ${rate(peak)} a second`,
    },
    svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }),
    ...series.map((own) => curve(own, top)),
  );
  /** @param {Series} series */
  const key = ({ total, name, tone }) =>
    h(
      "div",
      { class: tone },
      h("dt", {}, name),
      h("dd", {}, h("b", {}, latest ? rate(latest.rate(total)) : "–"), " /s"),
      h("dd", {}, `${count(status.totals[total])} in all`),
    );
  return card(
    title,
    h("dl", { class: "legend" }, ...series.map(key)),
    h(
      "div",
      { class: "chart" },
      axis("y", [rate(top), rate(top / 2), "0"]),
      plot,
      axis("x", ["−2 min", "−1 min", "now"]),
    ),
  );
}

/**
 * The next 1, 2 or 5 times a power of ten.
 * @param {number} value
 */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

/** @param {Series} series @param {number} top */
function curve({ total, tone }, top) {
  const now = Date.now();
  const x = (/** @type {number} */ at) => (100 - ((now - at) / HISTORY_MS) * 100).toFixed(2);
  const y = (/** @type {Sample} */ own) => (100 - (own.rate(total) / top) * 100).toFixed(2);
  let [line, area] = ["", ""];
  for (const run of unbroken(monitor.samples.filter((own) => own.since >= now - HISTORY_MS))) {
    const points = run.map((own) => `L${x(own.at)} ${y(own)}`).join("");
    const stroke = `M${x(run[0].since)} ${y(run[0])}${points}`;
    line += stroke;
    area += `${stroke}V100H${x(run[0].since)}Z`;
  }
  const paths = [svg("path", { class: "area", d: area }), svg("path", { class: "line", d: line })];
  return svg("g", { class: tone }, ...paths);
}

/**
 * A time without samples is a gap in the curve, and not a rate of zero.
 * @param {Sample[]} samples
 */
function unbroken(samples) {
  /** @type {Sample[][]} */
  const runs = [];
  samples.forEach((own, index) => {
    if (samples[index - 1]?.at === own.since) runs[runs.length - 1].push(own);
    else runs.push([own]);
  });
  return runs;
}

/** @param {"x" | "y"} name @param {string[]} labels */
function axis(name, labels) {
  const ticks = labels.map((label) => h("span", {}, label));
  return h("div", { class: `axis ${name}`, "aria-hidden": "true" }, ...ticks);
}
