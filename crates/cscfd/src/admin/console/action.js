// @ts-check
// A button that changes something at the node, once the operator has confirmed it.

import { explain } from "./api.js";
import { h, patch } from "./dom.js";
import { capitalised } from "./format.js";

/**
 * @typedef {object} Action
 * @property {string} verb
 * @property {string} subject
 * @property {string} consequence
 * @property {Record<string, string>} [choices] The labels of its variants, by their values.
 * @property {(choice: string) => Promise<unknown>} perform
 * @property {string} done
 */

const TOAST_MS = 6000;
let toastTimer = 0;

/** @param {Action} action @param {() => void} onDone */
export function actionButton(action, onDone) {
  const label = `${action.verb} ${action.subject}`;
  const onclick = () => ask(action, onDone);
  return h("button", { class: "quiet", "aria-label": label, onclick }, action.verb);
}

/** @param {Action} action @param {() => void} onDone */
function ask({ verb, subject, consequence, choices = {}, perform, done }, onDone) {
  const options = Object.entries(choices).map(([value, label]) => h("option", { value }, label));
  const choice = h("select", {}, ...options);
  const problem = h("p", { class: "problem", role: "alert" });
  const confirm = async () => {
    try {
      await perform(choice.value);
      dialog.close();
      toast(done);
      onDone();
    } catch (error) {
      patch(problem, `${capitalised(explain(error))}.`);
    }
  };
  /** @type {HTMLDialogElement} */
  const dialog = h(
    "dialog",
    { class: "card", "aria-labelledby": "question", onclose: () => dialog.remove() },
    h("h2", { id: "question" }, `${verb} ${subject}?`),
    h("p", {}, consequence),
    options.length > 0 && h("label", {}, "What the phone is told", choice),
    problem,
    h(
      "div",
      { class: "buttons" },
      h("button", { autofocus: true, onclick: () => dialog.close() }, "Cancel"),
      h("button", { class: "danger", onclick: confirm }, verb),
    ),
  );
  document.querySelector("#page")?.append(dialog);
  dialog.showModal();
}

/** @param {string} text */
function toast(text) {
  const element = document.querySelector("#toast");
  element?.replaceChildren(text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element?.replaceChildren(), TOAST_MS);
}
