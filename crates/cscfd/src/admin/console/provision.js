// @ts-check
// The forms that add one subscriber, or those of a file.

/** @import { Import, Line, Subscriber } from "./api.js" */
/** @import { Attributes, Child } from "./dom.js" */
import { Problem, explain, send } from "./api.js";
import { card, h, patch } from "./dom.js";
import { capitalised, count } from "./format.js";
import { userLink } from "./identity.js";

const MOST_LINES = 200;
const SECRET = { type: "password", autocomplete: "new-password", required: true };
const KEY = { ...SECRET, placeholder: "32 hex digits" };
const NUMBER = { inputmode: "tel", pattern: "\\+?[0-9]+", placeholder: "optional" };

/** @param {() => void} onAdded */
export function addCard(onAdded) {
  const kinds = {
    "SIM with OPc": () => simFields("OPc", "opc"),
    "SIM with OP": () => simFields("OP", "op"),
    Password: () => [
      field("User name", "user", { required: true }),
      field("Password", "password", SECRET),
    ],
  };
  const kind = h("select", {}, ...Object.keys(kinds).map((name) => h("option", {}, name)));
  const credentials = h("div", { class: "fields" });
  const showKind = () => credentials.replaceChildren(...Object.values(kinds)[kind.selectedIndex]());
  kind.addEventListener("change", showKind);
  showKind();

  /** @param {HTMLFormElement} form */
  const add = async (form) => {
    const filled = [...new FormData(form)].filter(([, value]) => value !== "");
    for (const input of form.querySelectorAll("input")) {
      if (input.type === "password") input.value = "";
    }
    const body = JSON.stringify(Object.fromEntries(filled));
    /** @type {Subscriber} */
    const { impi } = await (await send("subscribers", { method: "POST", body })).json();
    form.querySelectorAll("input").forEach((input) => (input.value = ""));
    onAdded();
    return [h("p", { class: "success" }, "Added ", userLink(impi), ".")];
  };
  return card(
    "Add a subscriber",
    reportingForm(
      add,
      h("label", {}, "Credentials", kind),
      credentials,
      field("MSISDN", "msisdn", NUMBER),
      h("div", { class: "buttons" }, h("button", { class: "primary" }, "Add")),
    ),
  );
}

/** @param {() => void} onImported */
export function importCard(onImported) {
  const dryRun = h("button", {}, "Dry run");

  /** @param {HTMLFormElement} form @param {HTMLElement | null} submitter */
  const run = async (form, submitter) => {
    const values = new FormData(form);
    const terms = new URLSearchParams({ dry_run: String(submitter === dryRun) });
    const first = String(values.get("first_msisdn")).replace("+", "");
    if (first) terms.set("first_msisdn", first);
    // The node tells the encoding from the bytes, so they go as they are.
    const body = await /** @type {File} */ (values.get("file")).arrayBuffer().catch(() => {
      throw new Problem("the file has changed or cannot be read; choose it again");
    });
    /** @type {Import} */
    const report = await (await send(`imports?${terms}`, { method: "POST", body })).json();
    if (!report.dry_run) {
      form.reset();
      onImported();
    }
    return [summary(report), ...lines(report.warnings, "wary")];
  };
  return card(
    "Import a file",
    h("p", { class: "hint" }, "From cscfd, pySim, sysmocom or srsRAN. All rows or none."),
    reportingForm(
      run,
      field("File", "file", { type: "file", required: true }),
      field("First MSISDN, for the rows without one", "first_msisdn", NUMBER),
      h("div", { class: "buttons" }, dryRun, h("button", { class: "primary" }, "Import")),
    ),
  );
}

/** @param {string} label @param {string} name Of the operator's key. */
function simFields(label, name) {
  const imsi = field("IMSI", "imsi", { inputmode: "numeric", required: true });
  return [imsi, field("K", "k", KEY), field(label, name, KEY)];
}

/** @param {string} label @param {string} name @param {Attributes} attributes */
function field(label, name, attributes) {
  const verbatim = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  return h("label", {}, label, h("input", { name, ...verbatim, ...attributes }));
}

/**
 * A form that runs `submit` once at a time, and shows what comes of it.
 * @param {(form: HTMLFormElement, submitter: HTMLElement | null) => Promise<Child[]>} submit
 * @param {...Child} children
 */
function reportingForm(submit, ...children) {
  const outcome = h("div", { class: "outcome", role: "status" });
  const form = h("form", { class: "fields" }, ...children, outcome);
  let isBusy = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    patch(outcome, h("p", { class: "hint" }, "Working…"));
    patch(outcome, ...(await submit(form, event.submitter).catch(refusal)));
    isBusy = false;
  });
  return form;
}

/** @param {Import} report */
function summary({ layout, added, replaced, dry_run }) {
  const effect = dry_run
    ? `Nothing has changed. An import would add ${count(added)} and replace ${count(replaced)}.`
    : `Added ${count(added)} and replaced ${count(replaced)}.`;
  return h("p", { class: "success" }, `${effect} Layout: ${layout}.`);
}

/** @param {unknown} error */
function refusal(error) {
  const faults = error instanceof Problem ? error.faults : [];
  return [h("p", { class: "problem" }, capitalised(explain(error))), ...lines(faults, "bad")];
}

/** @param {Line[]} remarks @param {"wary" | "bad"} tone */
function lines(remarks, tone) {
  const items = remarks.slice(0, MOST_LINES).map(({ line, text }) => {
    return h("li", {}, line > 0 && h("b", {}, `Line ${line}: `), text);
  });
  const more = remarks.length - items.length;
  return [
    items.length > 0 && h("ul", { class: `lines ${tone}` }, ...items),
    more > 0 && h("p", { class: "hint" }, `And ${count(more)} more.`),
  ];
}
