// @ts-check
// The subscribers of the embedded HSS.

/** @import { Action } from "./action.js" */
/** @import { Subscriber } from "./api.js" */
/** @import { Page } from "./main.js" */
/** @import { Layout } from "./table.js" */
import { actionButton } from "./action.js";
import { send } from "./api.js";
import { empty, h } from "./dom.js";
import { identityList, short, userLink } from "./identity.js";
import { list } from "./list.js";
import { monitor } from "./monitor.js";
import { addCard, importCard } from "./provision.js";

/** @type {Page} */
export function subscribersPage(parameters, signal) {
  const title = h("h1", {}, "Subscribers");
  if (monitor.status?.subscribers === null) {
    const elsewhere = empty("The subscribers are at an external HSS. Add and remove them there.");
    return [title, h("div", { class: "card" }, elsewhere)];
  }
  const { element, refresh } = list(
    { route: "subscribers", searches: "identity", none: "There is no subscriber yet.", layout },
    parameters,
    signal,
  );
  const forms = h("div", { class: "stack" }, addCard(refresh), importCard(refresh));
  return [title, h("div", { class: "columns" }, forms, element)];
}

/** @param {() => void} refresh @returns {Layout<Subscriber>} */
function layout(refresh) {
  return {
    key: (own) => own.impi,
    columns: {
      User: (own) => [userLink(own.impi)],
      Identities: (own) => [identityList(own.impus)],
      Actions: (own) => [actionButton(remove(own), refresh)],
    },
  };
}

/** @param {Subscriber} subscriber @returns {Action} */
function remove({ impi }) {
  return {
    verb: "Remove",
    subject: short(impi),
    consequence: "The subscriber and its secrets are deleted, and its registrations end.",
    perform: () => send(`subscribers/${encodeURIComponent(impi)}`, { method: "DELETE" }),
    done: `${short(impi)} is removed.`,
  };
}
