// @ts-check
// A ladder diagram. Each rail's position is a CSS variable that its arrows refer to, so the rows
// move by themselves when a rail appears between two others.

/** @import { End, TraceEvent } from "./api.js" */
import { empty, h } from "./dom.js";
import { instant } from "./format.js";

const RAILS = ["ue", "p-cscf", "i-cscf", "s-cscf", "e-cscf", "ibcf", "network", "hss", "pcrf", "cdf"];
const PROTECTIONS = { ipsec: "IPsec", tls: "TLS" };
const MOST_ROWS = 500;

export class Ladder {
  /** @type {Set<string>} */
  #used = new Set();
  #heads = h("div", { class: "lanes" });
  #rows = h("ol", { onkeydown: (event) => this.#step(/** @type {KeyboardEvent} */ (event)) });
  element = h(
    "div",
    { class: "ladder" },
    h("div", { class: "rung heads", "aria-hidden": "true" }, this.#heads),
    this.#rows,
    empty("Messages appear here as they pass. Have the phone register or call."),
  );

  /** @param {TraceEvent[]} events */
  add(events) {
    const { element } = this;
    const isAtEnd = element.scrollHeight - element.scrollTop - element.clientHeight < 40;
    const isBeingRead = this.#rows.querySelector("[open]") !== null;
    for (const event of events.slice(-MOST_ROWS)) {
      for (const end of [event.from, event.to]) if (end) this.#use(RAILS[order(end)]);
      this.#rows.append(row(event));
    }
    while (this.#rows.childElementCount > MOST_ROWS) this.#rows.firstElementChild?.remove();
    if (isAtEnd && !isBeingRead) element.scrollTop = element.scrollHeight;
  }

  clear() {
    this.#used.clear();
    this.#rows.replaceChildren();
  }

  /** @param {boolean} isShown */
  showInside(isShown) {
    this.element.classList.toggle("outside-only", !isShown);
  }

  /** @param {string} rail */
  #use(rail) {
    if (this.#used.has(rail)) return;
    this.#used.add(rail);
    const rails = RAILS.filter((own) => this.#used.has(own));
    this.element.style.setProperty("--rails", String(rails.length));
    rails.forEach((own, index) => this.element.style.setProperty(`--${own}`, String(index)));
    this.#heads.replaceChildren(...rails.map((own) => h("b", {}, railName(own))));
  }

  /** @param {KeyboardEvent} event */
  #step(event) {
    const shown = [...this.#rows.querySelectorAll("summary")].filter((own) => own.offsetParent);
    const here = shown.findIndex((own) => own === event.target);
    const moves = { ArrowUp: here - 1, ArrowDown: here + 1, Home: 0, End: shown.length - 1 };
    const wanted = Object.entries(moves).find(([key]) => key === event.key);
    if (!wanted) return;
    event.preventDefault();
    shown[wanted[1]]?.focus();
  }
}

/** @param {TraceEvent} event */
function row(event) {
  const { from, to, label, transport, security } = event;
  const time = h("time", {}, instant(event.at));
  if (!from || !to) return h("li", { class: "rung note" }, time, h("p", {}, label));

  const protection = security && PROTECTIONS[security];
  const way = transport ? [transport, protection] : ["inside the process"];
  const route = [`${endName(from)} → ${endName(to)}`, ...new Set(way), ...event.details];
  const description = route.filter(Boolean).join(" · ");
  // The margin has room for a Diameter result, but not for the name of its AVP as well.
  const details = event.details.join(", ").replace(/^\S*Result\S* /, "");
  const mark = protection && h("b", {}, `${protection} `);
  const notes = h("small", { title: description }, mark, details);
  const summary = h(
    "summary",
    { class: "rung", "aria-label": `${label}: ${description}` },
    time,
    h("span", { class: "lanes" }, arrow(label, from, to)),
    notes,
  );
  const text = event.text && h("pre", {}, event.text.replaceAll("\r\n", "\n").trimEnd());
  const message = h("div", { class: "message" }, h("p", { class: "hint" }, description), text);
  const style = [event.kind, !transport && "inside", security && "secure", tone(label)];
  return h("li", { class: style.filter(Boolean).join(" ") }, h("details", {}, summary, message));
}

/** @param {string} label @param {End} from @param {End} to */
function arrow(label, from, to) {
  const [start, end] = [order(from), order(to)];
  const direction = start === end ? "loop" : start < end ? "rightward" : "leftward";
  const element = h("span", { class: `arrow ${direction}` }, h("span", {}, label));
  element.style.setProperty("--left", `var(--${RAILS[Math.min(start, end)]})`);
  element.style.setProperty("--right", `var(--${RAILS[Math.max(start, end)]})`);
  return element;
}

/**
 * A challenge is a step of every registration, and no failure.
 * @param {string} label
 */
function tone(label) {
  if (/^2\d\d/.test(label)) return "good";
  return /^(?!401|407)[4-6]\d\d/.test(label) && "bad";
}

/** @param {End} end */
function order({ rail }) {
  return RAILS.indexOf(RAILS.includes(rail) ? rail : "network");
}

/** @param {End} end */
function endName({ rail, address }) {
  return address ? `${railName(rail)} ${address}` : railName(rail);
}

/** @param {string} rail */
function railName(rail) {
  return rail === "network" ? "Network" : rail.toUpperCase();
}
