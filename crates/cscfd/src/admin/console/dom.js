// @ts-check
// Making and updating elements. A string only ever becomes a text node or an attribute's value.

/**
 * @typedef {Node | string | false | null | undefined} Child
 * @typedef {Record<string, string | boolean | ((event: Event) => unknown)>} Attributes
 */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} attributes @param {...Child} children */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} title @param {...Child} children */
export function card(title, ...children) {
  return h("section", { class: "card", "aria-label": title }, h("h2", {}, title), ...children);
}

/** @param {string} text @param {"good" | "bad" | "wary" | "secure" | "plain"} tone */
export function badge(text, tone = "plain") {
  return h("span", { class: `badge ${tone}` }, text);
}

/** @param {string} text */
export function empty(text) {
  return h("p", { class: "empty" }, text);
}

/**
 * Makes `parent` hold what `children` do, by changing only what differs, so that focus and
 * selection outlive a refresh. An element is reused for the next of its tag and `data-key`, and
 * keeps its handlers: one that has any must have a key, or be inside one that has.
 * @param {Element} parent
 * @param {...Child} children
 */
export function patch(parent, ...children) {
  const hadFocus = parent.contains(document.activeElement);
  reconcile(parent, nodes(children));
  if (hadFocus && document.activeElement === document.body) {
    parent.closest("main")?.focus({ preventScroll: true });
  }
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.replace(/^on/, ""), value);
    else if (typeof value === "boolean") element.toggleAttribute(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...nodes(children));
  return element;
}

/** @param {Child[]} children */
function nodes(children) {
  return children.flatMap((own) => (own ? [typeof own === "string" ? new Text(own) : own] : []));
}

/** @param {Node} parent @param {Node[]} wanted */
function reconcile(parent, wanted) {
  const spare = [...parent.childNodes];
  const kept = wanted.map((model) => {
    const index = spare.findIndex((old) => keyOf(old) === keyOf(model));
    return index < 0 ? model : imitate(spare.splice(index, 1)[0], model);
  });
  spare.forEach((old) => old.remove());
  kept.forEach((node, index) => {
    const occupant = parent.childNodes[index] ?? null;
    if (occupant !== node) parent.insertBefore(node, occupant);
  });
}

/** @param {Node} node */
function keyOf(node) {
  return `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;
}

/** @param {Node} old @param {Node} model */
function imitate(old, model) {
  if (old.isEqualNode(model)) return old;
  if (old instanceof Element && model instanceof Element) {
    for (const name of old.getAttributeNames()) {
      if (!model.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of model.attributes) old.setAttribute(name, value);
    reconcile(old, [...model.childNodes]);
  } else {
    old.nodeValue = model.nodeValue;
  }
  return old;
}
