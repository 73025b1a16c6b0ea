// @ts-check
// A table whose rows become labelled stacks on a small screen.

/** @import { Child } from "./dom.js" */
import { h } from "./dom.js";

/**
 * @template Item
 * @typedef {object} Layout
 * @property {(item: Item) => string} key Tells an item from the others, across refreshes.
 * @property {Record<string, (item: Item) => Child[]>} columns By their headings.
 */

/** @template Item @param {Layout<Item>} layout @param {Item[]} items */
export function table({ key, columns }, items) {
  const headings = Object.keys(columns).map((name) => {
    return h("th", { scope: "col", "data-column": name }, name);
  });
  const rows = items.map((item) => {
    const cells = Object.entries(columns).map(([name, cell]) => {
      return h("td", { "data-column": name }, h("div", {}, ...cell(item)));
    });
    return h("tr", { "data-key": key(item) }, ...cells);
  });
  return h("table", {}, h("thead", {}, h("tr", {}, ...headings)), h("tbody", {}, ...rows));
}
