// Builds and updates DOM elements. A string only ever becomes a text node, so the text of a marker
// cannot become markup.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
// SVG paths in a box of 20 by 20: a tick, a triangle, a stop sign and a dash.
const ICON_PATHS = {
  good: "M10 1.5a8.5 8.5 0 1 0 0 17a8.5 8.5 0 1 0 0-17M6 10.3l2.8 2.8L14 7.3",
  warn: "M10 2L1.3 17.5h17.4zM10 8v4M10 14.8v.1",
  bad: "M6.5 1.5h7l5 5v7l-5 5h-7l-5-5v-7zM7 7l6 6M13 7l-6 6",
  idle: "M10 1.5a8.5 8.5 0 1 0 0 17a8.5 8.5 0 1 0 0-17M6.5 10h7",
};
// As in html/render.py.
const COMMAND = /`(dyadlink [A-Za-z -]+)`/;
const REBUILD_EVERY_MS = 120_000;

// Both are by element.
const drawnInputs = new WeakMap();
const builtAtMs = new WeakMap();

/**
 * Returns a new element. An attribute such as `onclick` whose value is a function becomes a
 * listener. Attributes and children that are false, null or undefined are omitted.
 */
export function el(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.replace(/^on/, ""), value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

/** Returns the children that show a message, with each dyadlink command in backticks as code. */
export function withCommands(text) {
  return text.split(COMMAND).map((part, index) => (index % 2 ? el("code", {}, part) : part));
}

/** Returns a listener for clicks that calls `action` once for a double click. */
export function oncePerClick(action) {
  return (event) => {
    if (event.detail <= 1) action();
  };
}

/** Returns the icon of a level: "good", "warn", "bad" or "idle". */
export function icon(level) {
  const path = document.createElementNS(SVG_NAMESPACE, "path");
  path.setAttribute("d", ICON_PATHS[level]);
  const svg = document.createElementNS(SVG_NAMESPACE, "svg");
  svg.setAttribute("viewBox", "0 0 20 20");
  svg.setAttribute("class", "icon");
  svg.setAttribute("aria-hidden", "true");
  svg.append(path);
  return svg;
}

export function addStylesheet(href) {
  document.head.append(el("link", { rel: "stylesheet", href }));
}

/**
 * Like `replaceChildren`, but keeps the existing nodes and changes only what differs. So a tooltip
 * or a selection survives, and the browser has less to lay out. Listeners are not carried over.
 */
export function patchChildren(parent, ...children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (old) patchNode(old, child);
    else parent.append(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

/** Makes `old` equal to `wanted`, which is a node or a string. */
function patchNode(old, wanted) {
  const isString = typeof wanted === "string";
  const nodeName = isString ? "#text" : wanted.nodeName;
  if (old.nodeName !== nodeName) {
    old.replaceWith(wanted);
  } else if (old instanceof Text) {
    const text = isString ? wanted : wanted.data;
    if (old.data !== text) old.data = text;
  } else if (!old.isEqualNode(wanted)) {
    patchAttributes(old, wanted);
    patchChildren(old, ...wanted.childNodes);
  }
}

function patchAttributes(old, wanted) {
  for (const name of old.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const name of wanted.getAttributeNames()) {
    const value = wanted.getAttribute(name);
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
}

/**
 * Calls `draw` only if `inputs` differ from the last call's for this element. Drawing it again
 * would lose the keyboard's focus, and make a screen reader repeat itself.
 */
export function whenChanged(element, inputs, draw) {
  const key = JSON.stringify(inputs);
  if (drawnInputs.get(element) !== key) {
    drawnInputs.set(element, key);
    draw();
  }
}

/**
 * Returns true every two minutes, for an element that is changed piece by piece and should now be
 * rebuilt. That limits heap fragmentation: Chromium cannot move nodes in memory, and frees a page
 * only when it is empty, so long-lived nodes that were made at scattered times hold a page each.
 */
export function isDueForRebuild(element) {
  const nowMs = performance.now();
  if (!builtAtMs.has(element)) builtAtMs.set(element, nowMs);
  if (nowMs - builtAtMs.get(element) <= REBUILD_EVERY_MS) return false;
  builtAtMs.set(element, nowMs);
  return true;
}
