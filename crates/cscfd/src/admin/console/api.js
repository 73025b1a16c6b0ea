// @ts-check
// The node's API, as openapi.json describes it. Every URL is relative, so a path prefix is kept.

/**
 * @typedef {{ line: number, text: string }} Line
 * @typedef {{ impi: string, impus: string[] }} Subscriber
 * @typedef {Subscriber & { contact: string, expires_in: number, security: string,
 *   emergency?: boolean, other_network?: string }} Registration
 * @typedef {{ id: string, state: "ringing" | "answered", call_id: string, caller: string | null,
 *   callee: string, emergency: boolean, started_at: string, answered_at: string | null }} Call
 * @typedef {{ at: string, kind: string, from: string, to: string | null, source: string | null,
 *   call_id: string | null, outcome: string, status: number | null, role: string | null,
 *   step: string, cause: string, advice: string | null, clause: string | null,
 *   times: number }} Attempt
 * @typedef {{ rail: string, address: string | null }} End
 * @typedef {{ at: number, kind: "sip" | "diameter" | "note", label: string, details: string[],
 *   from: End | null, to: End | null, transport: string | null,
 *   security: "ipsec" | "tls" | null, text: string | null }} TraceEvent
 * @typedef {{ layout: string, added: number, replaced: number, dry_run: boolean,
 *   warnings: Line[] }} Import
 * @typedef {"requests" | "registrations_accepted" | "registrations_refused" | "calls_answered"
 *   | "calls_unanswered"} Total
 * @typedef {{ version: string, domain: string, uptime: number, ready: boolean, faults: string[],
 *   store: string, roles: { role: string, listeners: { address: string, over: string }[] }[],
 *   peers: { kind: string, name: string, up: boolean }[], subscribers: number | null,
 *   registrations: number, calls: number, totals: Record<Total, number>,
 *   refusals: { cause: string, count: number }[] }} Status
 */

const TOKEN = "cscfd-token";
const PATIENCE_MS = 10_000;

/** It fires `refused` when the node does not take the token. */
export const session = Object.assign(new EventTarget(), {
  isOpen: () => sessionStorage.getItem(TOKEN) !== null,
  open: (/** @type {string} */ token) => sessionStorage.setItem(TOKEN, token),
  close: () => sessionStorage.removeItem(TOKEN),
});

/** What the node has refused, in its own words. */
export class Problem extends Error {
  /** @param {string} message @param {Line[]} faults The bad rows of an import. */
  constructor(message, faults = []) {
    super(message);
    this.faults = faults;
  }
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Problem ? error.message : "the node does not answer";
}

/**
 * @param {string} route
 * @param {AbortSignal} signal
 * @returns {Promise<{ body: any, next: string | null }>} `next` is the query of the next page.
 */
export async function read(route, signal) {
  const patient = AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]);
  const response = await send(route, { signal: patient });
  const next = response.headers.get("Link")?.match(/\?([^>]*)>/)?.[1] ?? null;
  return { body: await response.json(), next };
}

/**
 * Calls `onOpen` once the node traces, then yields its events as they come, a batch at a time.
 * @param {string} identity
 * @param {AbortSignal} signal
 * @param {() => void} onOpen
 * @returns {AsyncGenerator<TraceEvent[]>}
 */
export async function* trace(identity, signal, onOpen) {
  const { body } = await send(`trace?${new URLSearchParams({ identity })}`, { signal });
  if (!body) return;
  onOpen();
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop() ?? "";
    yield lines.filter(Boolean).map((line) => JSON.parse(line));
  }
}

/** @param {string} route @param {RequestInit} request */
export async function send(route, request) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` };
  const response = await fetch(`api/v1/${route}`, { ...request, headers, cache: "no-store" });
  if (response.ok) return response;
  if (response.status === 401) session.dispatchEvent(new Event("refused"));
  // A proxy in front of the node does not answer in JSON.
  const { error, faults } = await response.json().catch(() => ({}));
  throw new Problem(error ?? `the answer is HTTP ${response.status}`, faults);
}
