// @ts-check
// The node at a glance.

/** @import { Status } from "./api.js" */
/** @import { Page } from "./main.js" */
import { chart } from "./chart.js";
import { badge, card, empty, h, patch } from "./dom.js";
import { capitalised, count, duration } from "./format.js";
import { monitor } from "./monitor.js";
import { latestFailures } from "./why.js";

const MOST_REFUSALS = 6;

/** @type {Page} */
export function overviewPage(_parameters, signal) {
  const about = h("p", { class: "hint" });
  const counts = h("div", { class: "tiles" });
  const charts = h("div", { class: "charts" });
  const health = h("div", { class: "stack" });
  const commonest = h("div");
  const draw = () => {
    const { status } = monitor;
    if (!status) return;
    patch(about, `${status.domain} · cscfd ${status.version} · ${status.store} store`);
    patch(counts, ...tiles(status));
    patch(charts, ...rates(status));
    patch(health, card("Roles", roles(status)), card("Peers", peers(status)));
    patch(commonest, refusals(status));
  };
  monitor.addEventListener("change", draw, { signal });
  draw();

  const failures = h(
    "div",
    { class: "stack" },
    card("Latest failures", latestFailures(signal)),
    card("Commonest refusals", commonest),
  );
  return [
    h("div", { class: "title" }, h("h1", {}, "Overview"), about),
    counts,
    charts,
    h("div", { class: "columns" }, health, failures),
  ];
}

/** @param {Status} status */
function tiles({ registrations, calls, subscribers, uptime }) {
  /** @param {string} name @param {string} value */
  const link = (name, value) => {
    return h("a", { class: "card", href: `#/${name.toLowerCase()}` }, name, h("b", {}, value));
  };
  return [
    link("Registrations", count(registrations)),
    link("Calls", count(calls)),
    link("Subscribers", subscribers === null ? "External" : count(subscribers)),
    h("div", { class: "card" }, "Uptime", h("b", {}, duration(uptime))),
  ];
}

/** @param {Status} status */
function rates(status) {
  return [
    chart("SIP requests", [{ total: "requests", name: "All", tone: "accent" }], status),
    chart(
      "REGISTER",
      [
        { total: "registrations_accepted", name: "Accepted", tone: "good" },
        { total: "registrations_refused", name: "Refused", tone: "bad" },
      ],
      status,
    ),
    chart(
      "Calls",
      [
        { total: "calls_answered", name: "Answered", tone: "good" },
        { total: "calls_unanswered", name: "Unanswered", tone: "bad" },
      ],
      status,
    ),
  ];
}

/** @param {Status} status */
function roles({ roles }) {
  const items = roles.map(({ role, listeners }) => {
    const places = listeners.map(({ address, over }) => {
      return h("div", {}, h("span", { class: "mono" }, address), " ", h("small", {}, over));
    });
    const inside = places.length === 0 && h("small", {}, "inside the process");
    return h("li", {}, h("b", {}, role.toUpperCase()), h("div", {}, inside, ...places));
  });
  return items.length > 0 ? h("ul", { class: "rows" }, ...items) : empty("It has no SIP role.");
}

/** @param {Status} status */
function peers({ peers }) {
  const items = peers.map(({ kind, name, up }) => {
    const state = up ? badge("Up", "good") : badge("Down", "bad");
    const title = kind === "redis" ? "Redis" : kind.toUpperCase();
    return h("li", {}, h("b", {}, title), h("div", { class: "mono" }, name), state);
  });
  return items.length > 0 ? h("ul", { class: "rows" }, ...items) : empty("It has no peers.");
}

/** @param {Status} status */
function refusals({ refusals }) {
  const items = refusals.slice(0, MOST_REFUSALS).map((own) => {
    const share = { value: String(own.count), max: String(refusals[0].count) };
    const bar = h("progress", { ...share, "aria-hidden": "true" });
    return h("li", {}, h("div", {}, capitalised(own.cause)), bar, h("b", {}, count(own.count)));
  });
  if (items.length === 0) return empty("Nothing has been refused.");
  return h("ul", { class: "rows refusals" }, ...items);
}
