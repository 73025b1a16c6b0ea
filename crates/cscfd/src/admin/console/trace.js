// @ts-check
// A user's trace: it feeds a ladder, and connects again when it breaks.

import { explain, trace } from "./api.js";
import { badge, h, patch } from "./dom.js";
import { capitalised } from "./format.js";
import { Ladder } from "./ladder.js";
import { sleep } from "./poll.js";

const RETRY_MS = 3000;

/**
 * A node allows few traces, so this one ends with `signal`, and while it is stopped.
 * @param {string} identity
 * @param {AbortSignal} signal
 */
export function traceCard(identity, signal) {
  const ladder = new Ladder();
  const state = h("span", { role: "status" });
  /** @type {AbortController | null} */
  let running = null;

  /** @param {AbortSignal} signal */
  const follow = async (signal) => {
    const onOpen = () => patch(state, badge("Live", "good"));
    while (!signal.aborted) {
      let cause = "the node has ended the trace";
      try {
        for await (const events of trace(identity, signal, onOpen)) ladder.add(events);
      } catch (error) {
        cause = explain(error);
      }
      if (!signal.aborted) patch(state, badge(`${capitalised(cause)}. Trying again…`, "wary"));
      await sleep(RETRY_MS, signal);
    }
  };
  const toggle = () => {
    running?.abort();
    running = running ? null : new AbortController();
    patch(switcher, running ? "Stop" : "Start");
    patch(state, badge(running ? "Connecting" : "Stopped"));
    if (running) follow(AbortSignal.any([signal, running.signal]));
  };
  const switcher = h("button", { class: "quiet", onclick: toggle });
  toggle();

  const inside = h("input", { type: "checkbox", checked: true });
  inside.addEventListener("change", () => ladder.showInside(inside.checked));
  return h(
    "section",
    { class: "card", "aria-label": "Ladder" },
    h(
      "div",
      { class: "tools" },
      h("h2", {}, "Ladder"),
      state,
      h(
        "div",
        { class: "buttons" },
        h("label", { class: "check" }, inside, "Inner hops"),
        switcher,
        h("button", { class: "quiet", onclick: () => ladder.clear() }, "Clear"),
      ),
    ),
    ladder.element,
    h(
      "ul",
      { class: "key", "aria-hidden": "true" },
      h("li", {}, "on the network"),
      h("li", { class: "secure" }, "IPsec or TLS"),
      h("li", { class: "inside" }, "inside the process"),
      h("li", { class: "diameter" }, "Diameter"),
    ),
  );
}
