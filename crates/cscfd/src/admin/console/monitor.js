// @ts-check
// The node's status, and the rates that follow from its totals. It runs behind every page.

/** @import { Status, Total } from "./api.js" */
import { read } from "./api.js";
import { poll } from "./poll.js";

/**
 * What happened each second from `since` to `at`, in the milliseconds of `Date.now`.
 * @typedef {{ since: number, at: number, rate: (total: Total) => number }} Sample
 */

export const HISTORY_MS = 120_000;
const INTERVAL_MS = 2000;
/** An average over more than this would pass for a measurement of a time that nobody watched. */
const LONGEST_SAMPLE_MS = 10_000;

/** It fires `change` after each reading, and after each failure to get one. */
export const monitor = Object.assign(new EventTarget(), {
  status: /** @type {Status | null} */ (null),
  isReachable: true,
  readAt: 0,
  samples: /** @type {Sample[]} */ ([]),
});

/** @param {AbortSignal} signal */
export function watchNode(signal) {
  Object.assign(monitor, { status: null, isReachable: true, samples: [] });
  /** @param {boolean} isReachable */
  const tell = (isReachable) => {
    monitor.isReachable = isReachable;
    monitor.dispatchEvent(new Event("change"));
  };
  /** @param {AbortSignal} signal */
  const measure = async (signal) => {
    record((await read("status", signal)).body);
    tell(true);
  };
  poll(INTERVAL_MS, signal, measure, () => tell(false));
}

/** @param {Status} status */
function record(status) {
  const { status: before, readAt: since } = monitor;
  const at = Date.now();
  Object.assign(monitor, { status, readAt: at });
  monitor.samples = monitor.samples.filter((own) => own.since >= at - HISTORY_MS);
  if (!before || at <= since || at - since > LONGEST_SAMPLE_MS) return;

  const hasRestarted =
    status.uptime < before.uptime || status.totals.requests < before.totals.requests;
  if (hasRestarted) return;
  /** @param {Total} total */
  const rate = (total) => ((status.totals[total] - before.totals[total]) * 1000) / (at - since);
  monitor.samples.push({ since, at, rate });
}
