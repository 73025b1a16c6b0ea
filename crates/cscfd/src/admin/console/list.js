// @ts-check
// One of the node's lists, searched and paged at the node.

/** @import { Layout } from "./table.js" */
import { explain, read } from "./api.js";
import { empty, h, patch } from "./dom.js";
import { capitalised } from "./format.js";
import { poll } from "./poll.js";
import { table } from "./table.js";

/** A search can scan the whole table at the node. */
export const LIST_INTERVAL_MS = 5000;
const PAGE_SIZE = "50";
const TYPING_PAUSE_MS = 250;

/**
 * @template Item
 * @param {object} list
 * @param {string} list.route
 * @param {string} list.searches What the search looks at.
 * @param {string} list.none What to say when the list is empty.
 * @param {(refresh: () => void) => Layout<Item>} list.layout
 * @param {URLSearchParams} parameters Those of the page's address, which keeps the search.
 * @param {AbortSignal} signal
 */
export function list({ route, searches, none, layout }, parameters, signal) {
  const search = h("input", {
    type: "search",
    value: parameters.get("q") ?? "",
    placeholder: `Search by ${searches}`,
    "aria-label": `Search ${route} by ${searches}`,
    autocapitalize: "off",
    spellcheck: "false",
  });
  const firstPage = () => String(new URLSearchParams({ limit: PAGE_SIZE, q: search.value }));
  // Links lead only forward, so the way back is the queries of the pages so far.
  let pages = [firstPage()];
  /** @type {string | null} */
  let next = null;

  const back = h("button", { onclick: () => pages.length > 1 && go(pages.slice(0, -1)) }, "Previous");
  const forward = h("button", { onclick: () => next && go([...pages, next]) }, "Next");
  const pager = h("div", { class: "pager", hidden: true }, back, forward);
  const extent = h("span", { class: "hint", role: "status" });
  const problem = h("p", { class: "problem", role: "alert" });
  const rows = h("div");

  /** @param {AbortSignal} signal */
  const load = async (signal) => {
    const page = await read(`${route}?${pages.at(-1)}`, signal);
    /** @type {Item[]} */
    const items = page.body;
    if (items.length === 0 && pages.length > 1) return go(pages.slice(0, -1));
    next = page.next;
    const first = (pages.length - 1) * Number(PAGE_SIZE);
    const range = `${first + 1}–${first + items.length}${next ? ", and more" : ""}`;
    const nothing = search.value.trim() ? `Nothing matches “${search.value.trim()}”.` : none;
    patch(rows, items.length > 0 ? table(layout(refresh), items) : empty(nothing));
    patch(extent, items.length > 0 && range);
    patch(problem);
    pager.hidden = pages.length === 1 && !next;
    // A button that is really disabled would drop the focus.
    back.setAttribute("aria-disabled", String(pages.length === 1));
    forward.setAttribute("aria-disabled", String(!next));
  };
  const refresh = poll(LIST_INTERVAL_MS, signal, load, (error) => {
    patch(problem, `${capitalised(explain(error))}.`);
  });

  /** @param {string[]} wanted */
  function go(wanted) {
    [pages, next] = [wanted, null];
    refresh();
  }

  let typing = 0;
  signal.addEventListener("abort", () => clearTimeout(typing));
  search.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      history.replaceState(null, "", `#/${route}?${new URLSearchParams({ q: search.value })}`);
      go([firstPage()]);
    }, TYPING_PAUSE_MS);
  });

  const tools = h("div", { class: "tools" }, search, extent, pager);
  return { element: h("div", { class: "card list" }, tools, problem, rows), refresh };
}
