// @ts-check
// Doing something again and again, for as long as someone can see the result.

/**
 * Runs `job` now, and then `interval` after each end, while the tab is visible.
 * @param {number} interval In milliseconds.
 * @param {AbortSignal} signal It ends the polling.
 * @param {(signal: AbortSignal) => Promise<void>} job
 * @param {(error: unknown) => void} onError
 * @returns {() => void} Abandons a run that is under way, and starts one at once.
 */
export function poll(interval, signal, job, onError) {
  let round = new AbortController();
  const restart = async () => {
    round.abort();
    round = new AbortController();
    const own = AbortSignal.any([signal, round.signal]);
    while (!own.aborted) {
      await job(own).catch((error) => own.aborted || onError(error));
      await sleep(interval, own);
      while (document.hidden && !own.aborted) await sleep(250, own);
    }
  };
  restart();
  return restart;
}

/**
 * It ends early if `signal` is aborted.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 */
export function sleep(milliseconds, signal) {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve(undefined);
    };
    const timer = setTimeout(wake, signal.aborted ? 0 : milliseconds);
    signal.addEventListener("abort", wake);
  });
}
