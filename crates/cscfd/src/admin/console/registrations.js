// @ts-check
// Who is registered.

/** @import { Action } from "./action.js" */
/** @import { Registration } from "./api.js" */
/** @import { Page } from "./main.js" */
/** @import { Layout } from "./table.js" */
import { actionButton } from "./action.js";
import { send } from "./api.js";
import { badge, h } from "./dom.js";
import { duration } from "./format.js";
import { identityList, short, userLink } from "./identity.js";
import { list } from "./list.js";

/** @type {Record<string, string>} */
const MECHANISMS = {
  "ipsec-3gpp": "IPsec",
  aka: "AKA",
  digest: "Digest",
  tls: "TLS",
  "gprs-bundled": "GPRS-bundled",
  "nass-bundled": "NASS-bundled",
  "trusted-node": "Trusted node",
};

/** @type {Page} */
export function registrationsPage(parameters, signal) {
  const { element } = list(
    {
      route: "registrations",
      searches: "identity or contact",
      none: "Nobody is registered.",
      layout: registrationLayout,
    },
    parameters,
    signal,
  );
  return [h("h1", {}, "Registrations"), element];
}

/** @param {() => void} refresh @returns {Layout<Registration>} */
export function registrationLayout(refresh) {
  return {
    key: (own) => `${own.impi} ${own.contact}`,
    columns: {
      User: (own) => [userLink(own.impi)],
      Identities: (own) => [identityList(own.impus)],
      Contact: (own) => [h("span", { class: "mono" }, own.contact)],
      Security: ({ security, emergency, other_network }) => [
        badge(MECHANISMS[security] ?? security, /ipsec|tls/.test(security) ? "secure" : "plain"),
        emergency && badge("Emergency", "bad"),
        other_network && badge(other_network),
      ],
      Expires: (own) => [duration(own.expires_in)],
      Actions: (own) => actions(own.impi).map((action) => actionButton(action, refresh)),
    },
  };
}

/** @param {string} impi @returns {Action[]} */
function actions(impi) {
  const [route, subject] = [`registrations/${encodeURIComponent(impi)}`, short(impi)];
  return [
    {
      verb: "Re-authenticate",
      subject,
      consequence: "The registration ends in a minute, unless the phone authenticates again.",
      perform: () => send(`${route}/reauthenticate`, { method: "POST" }),
      done: `${subject} is asked to authenticate again.`,
    },
    {
      verb: "De-register",
      subject,
      consequence: "All the registrations and calls of this user end.",
      choices: {
        deactivated: "Deactivated: register again",
        rejected: "Rejected: do not register again",
        unregistered: "Unregistered",
      },
      perform: (event) => send(`${route}?event=${event}`, { method: "DELETE" }),
      done: `${subject} is de-registered.`,
    },
  ];
}
