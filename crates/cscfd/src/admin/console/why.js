// @ts-check
// What became of recent registrations, calls and messages, and what to try.

/** @import { Attempt } from "./api.js" */
/** @import { Child } from "./dom.js" */
import { explain, read } from "./api.js";
import { badge, empty, h, patch } from "./dom.js";
import { capitalised, count, moment } from "./format.js";
import { userLink } from "./identity.js";
import { monitor } from "./monitor.js";
import { poll } from "./poll.js";

const INTERVAL_MS = 2000;
/** @type {Record<string, "good" | "bad" | "wary">} */
const TONES = { succeeded: "good", failed: "bad", pending: "wary" };

/**
 * Everyone's failures, in brief.
 * @param {AbortSignal} signal
 */
export function latestFailures(signal) {
  const item = (/** @type {Attempt} */ own) => entry(own, userLink(own.from));
  return attempts("why?limit=6", item, "Nothing has failed lately.", signal);
}

/** @param {string} identity @param {AbortSignal} signal */
export function attemptsOf(identity, signal) {
  const item = (/** @type {Attempt} */ own) => entry(own, own.to && userLink(own.from), advice(own));
  const none =
    "The node remembers no attempt by this user. If the phone is trying, it does not reach " +
    "the P-CSCF, or it gives another identity.";
  return attempts(`why/${encodeURIComponent(identity)}?limit=20`, item, none, signal);
}

/**
 * @param {string} route
 * @param {(attempt: Attempt) => HTMLElement} item
 * @param {string} none
 * @param {AbortSignal} signal
 */
function attempts(route, item, none, signal) {
  const [problem, items] = [h("p", { class: "problem" }), h("div")];
  /** @param {AbortSignal} signal */
  const load = async (signal) => {
    /** @type {Attempt[]} */
    const all = (await read(route, signal)).body;
    patch(items, all.length > 0 ? h("ol", { class: "attempts" }, ...all.map(item)) : empty(none));
    patch(problem);
  };
  poll(INTERVAL_MS, signal, load, (error) => patch(problem, `${capitalised(explain(error))}.`));
  return h("div", {}, problem, items);
}

/** @param {Attempt} attempt @param {Child} from @param {HTMLElement[]} more */
function entry(attempt, from, more = []) {
  const { at, kind, to, call_id, outcome, status, role, step, times } = attempt;
  const place = role && `at the ${role.toUpperCase()}`;
  const stage = step !== "done" && [step, place].filter(Boolean).join(" ");
  const cause = attempt.cause.replaceAll(`@${monitor.status?.domain}`, "");
  return h(
    "li",
    { class: TONES[outcome] ?? "plain", "data-key": `${call_id} ${kind} ${attempt.from}` },
    h(
      "div",
      { class: "headline" },
      h("b", {}, `${capitalised(kind)} ${outcome}`),
      status !== null && badge(String(status), TONES[outcome]),
      times > 1 && badge(`${count(times)} times`),
      from && h("span", {}, from, to && " → ", to && userLink(to)),
      h("time", { datetime: at, title: at }, moment(at)),
    ),
    stage && h("p", { class: "hint" }, `Step: ${stage}`),
    h("p", { class: "cause", title: attempt.cause }, capitalised(cause)),
    ...more,
  );
}

/** @param {Attempt} attempt */
function advice({ advice, clause, source, call_id }) {
  // The node quotes commands and settings as Markdown does.
  const words = advice?.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));
  const facts = [clause, source, call_id && `Call-ID ${call_id}`].flatMap((own) => own || []);
  return [
    ...(words ? [h("p", { class: "advice" }, h("b", {}, "What to try"), ...words)] : []),
    h("p", { class: "facts" }, ...facts.map((own) => h("span", {}, own))),
  ];
}
