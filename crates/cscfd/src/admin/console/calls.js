// @ts-check
// The calls that ring or are up.

/** @import { Action } from "./action.js" */
/** @import { Call } from "./api.js" */
/** @import { Page } from "./main.js" */
/** @import { Layout } from "./table.js" */
import { actionButton } from "./action.js";
import { send } from "./api.js";
import { badge, h } from "./dom.js";
import { capitalised, moment } from "./format.js";
import { short, userLink } from "./identity.js";
import { list } from "./list.js";

/** @type {Page} */
export function callsPage(parameters, signal) {
  const { element } = list(
    { route: "calls", searches: "identity or Call-ID", none: "No call rings or is up.", layout },
    parameters,
    signal,
  );
  return [h("h1", {}, "Calls"), element];
}

/** @param {() => void} refresh @returns {Layout<Call>} */
function layout(refresh) {
  return {
    key: (own) => own.id,
    columns: {
      Caller: (own) => [own.caller ? userLink(own.caller) : "unknown"],
      Callee: (own) => [userLink(own.callee)],
      State: ({ state, emergency }) => [
        badge(capitalised(state), state === "answered" ? "good" : "wary"),
        emergency && badge("Emergency", "bad"),
      ],
      Since: (own) => [moment(own.answered_at ?? own.started_at)],
      "Call-ID": (own) => [h("span", { class: "mono" }, own.call_id)],
      Actions: (own) => [actionButton(release(own), refresh)],
    },
  };
}

/** @param {Call} call @returns {Action} */
function release({ id, callee, emergency }) {
  return {
    verb: "Release",
    subject: `the ${emergency ? "emergency " : ""}call to ${short(callee)}`,
    consequence: "It ends for both parties.",
    perform: () => send(`calls/${encodeURIComponent(id)}`, { method: "DELETE" }),
    done: "The call is released.",
  };
}
