// @ts-check
// One user: where they are registered, why something has failed, and their messages as they pass.

/** @import { Registration } from "./api.js" */
/** @import { Page } from "./main.js" */
import { explain, read } from "./api.js";
import { badge, card, h, patch } from "./dom.js";
import { bare, short } from "./identity.js";
import { LIST_INTERVAL_MS } from "./list.js";
import { poll } from "./poll.js";
import { registrationLayout } from "./registrations.js";
import { table } from "./table.js";
import { traceCard } from "./trace.js";
import { attemptsOf } from "./why.js";

/** @type {Page} */
export function userPage(parameters, signal) {
  const identity = parameters.get("identity") ?? "";
  const state = h("span", { role: "status" });
  const contacts = h("section", { class: "card list", "aria-label": "Registrations", hidden: true });

  /** @param {AbortSignal} signal */
  const load = async (signal) => {
    const own = await registrationsOf(identity, signal);
    patch(state, own.length > 0 ? badge("Registered", "good") : badge("Not registered"));
    patch(contacts, own.length > 0 && table(registrationLayout(refresh), own));
    contacts.hidden = own.length === 0;
  };
  const refresh = poll(LIST_INTERVAL_MS, signal, load, (error) => {
    patch(state, badge(`Unknown: ${explain(error)}`, "wary"));
  });

  const why = card("Why", attemptsOf(identity, signal));
  return [
    h("div", { class: "title" }, h("h1", {}, short(identity)), state),
    contacts,
    h("div", { class: "columns" }, why, traceCard(identity, signal)),
  ];
}

/**
 * The node searches for parts of text, so "bob" also finds "jimbob", who is left out here.
 * @param {string} identity
 * @param {AbortSignal} signal
 */
async function registrationsOf(identity, signal) {
  const name = bare(identity);
  // With its "@", a short name is not crowded off the page by the longer ones that start with it.
  const q = /@|^\d{7,}$/.test(name) ? name : `${name}@`;
  /** @type {Registration[]} */
  const found = (await read(`registrations?${new URLSearchParams({ q })}`, signal)).body;
  return found.filter(({ impi, impus }) => [impi, ...impus].some((own) => bare(own) === name));
}
