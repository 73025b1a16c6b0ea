// @ts-check
// The frame around the pages: signing in and out, the node's health, and which page is shown.

import { explain, read, session } from "./api.js";
import { callsPage } from "./calls.js";
import { badge, h, patch } from "./dom.js";
import { capitalised } from "./format.js";
import { userAddress } from "./identity.js";
import { monitor, watchNode } from "./monitor.js";
import { overviewPage } from "./overview.js";
import { registrationsPage } from "./registrations.js";
import { subscribersPage } from "./subscribers.js";
import { userPage } from "./user.js";

/**
 * Makes a page's elements. All that keeps them fresh ends with `signal`.
 * @typedef {(parameters: URLSearchParams, signal: AbortSignal) => HTMLElement[]} Page
 */

const PAGES = new Map([
  ["#/overview", overviewPage],
  ["#/registrations", registrationsPage],
  ["#/calls", callsPage],
  ["#/subscribers", subscribersPage],
  ["#/user", userPage],
]);
const WRONG_TOKEN = "The node does not take this token.";

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const token = /** @type {HTMLInputElement} */ (byId("token"));
const identity = /** @type {HTMLInputElement} */ (byId("identity"));
let signedIn = new AbortController();
let onPage = new AbortController();

byId("sign-in").addEventListener("submit", signIn);
byId("sign-out").addEventListener("click", () => leave(""));
session.addEventListener("refused", () => leave(WRONG_TOKEN));
monitor.addEventListener("change", showHealth);

byId("skip").addEventListener("click", (event) => {
  // The fragment names the page, so the link must not change it.
  event.preventDefault();
  byId("page").focus();
});
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  if (identity.value.trim()) location.hash = userAddress(identity.value.trim());
  identity.value = "";
});
addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.matches("input, select");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  identity.focus();
});

if (session.isOpen()) enter();
else leave("");

/** @param {Event} event */
async function signIn(event) {
  event.preventDefault();
  // No header could carry other characters.
  if (!/^[ -~]+$/.test(token.value.trim())) return leave(WRONG_TOKEN);
  session.open(token.value.trim());
  try {
    await read("status", new AbortController().signal);
    enter();
  } catch (error) {
    if (session.isOpen()) leave(`${capitalised(explain(error))}.`);
  }
}

function enter() {
  signedIn.abort();
  signedIn = new AbortController();
  const { signal } = signedIn;
  token.value = "";
  byId("entrance").hidden = true;
  byId("shell").hidden = false;
  watchNode(signal);
  // The pages depend on the node's domain, and on where its subscribers are.
  const showFirstPage = () => {
    if (!monitor.status) return;
    monitor.removeEventListener("change", showFirstPage);
    addEventListener("hashchange", showPage, { signal });
    showPage();
  };
  monitor.addEventListener("change", showFirstPage, { signal });
}

/** @param {string} reason */
function leave(reason) {
  signedIn.abort();
  session.close();
  document.title = "cscfd";
  for (const id of ["page", "health", "faults", "toast"]) byId(id).replaceChildren();
  byId("shell").hidden = true;
  byId("entrance").hidden = false;
  byId("refusal").replaceChildren(reason);
  token.value = "";
  token.focus();
}

function showPage() {
  onPage.abort();
  onPage = new AbortController();
  const [wanted, query] = location.hash.split("?");
  const path = PAGES.has(wanted) ? wanted : "#/overview";
  const signal = AbortSignal.any([signedIn.signal, onPage.signal]);
  const page = byId("page");
  page.replaceChildren(...(PAGES.get(path)?.(new URLSearchParams(query), signal) ?? []));
  for (const link of byId("bar").querySelectorAll("a")) {
    link.setAttribute("aria-current", link.hash === path ? "page" : "false");
  }
  document.title = `${page.querySelector("h1")?.textContent} · cscfd`;
  page.focus({ preventScroll: true });
  scrollTo(0, 0);
}

function showHealth() {
  const { status, isReachable } = monitor;
  const faults = isReachable
    ? (status?.faults ?? [])
    : ["the node does not answer, so what is shown may be out of date. Trying again…"];
  const fault = badge(isReachable ? "Not ready" : "Unreachable", "bad");
  patch(byId("health"), isReachable && status?.ready ? badge("Ready", "good") : fault);
  patch(byId("faults"), ...faults.map((text) => h("p", {}, capitalised(text))));
}
