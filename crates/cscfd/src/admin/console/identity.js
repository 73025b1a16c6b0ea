// @ts-check
// Identities: how they are shown and compared, and where they lead.

import { h } from "./dom.js";
import { monitor } from "./monitor.js";

/** @param {string} identity */
export function userAddress(identity) {
  return `#/user?${new URLSearchParams({ identity })}`;
}

/** @param {string} identity */
export function userLink(identity) {
  return h("a", { href: userAddress(identity), title: identity }, short(identity));
}

/** @param {string[]} identities */
export function identityList(identities) {
  const items = identities.map((own) => h("li", { title: own }, short(own)));
  return h("ul", { class: "identities" }, ...items);
}

/**
 * Without the home domain, which nearly all have.
 * @param {string} identity
 */
export function short(identity) {
  const home = `@${monitor.status?.domain}`;
  return identity.endsWith(home) ? identity.slice(0, -home.length) : identity;
}

/**
 * What the ways to write one name or number have in common.
 * @param {string} identity
 */
export function bare(identity) {
  return short(identity.replace(/;.*/, "")).replace(/^(sips?:|tel:)?\+?/, "");
}
