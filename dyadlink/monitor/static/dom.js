// Builds the page. A string only ever becomes a text node, so a marker cannot become markup.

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

const SIGNS = {
  good: "M10 1.5a8.5 8.5 0 1 0 0 17a8.5 8.5 0 1 0 0-17M6 10.3l2.8 2.8L14 7.3",
  warn: "M10 2L1.3 17.5h17.4zM10 8v4M10 14.8v.1",
  bad: "M6.5 1.5h7l5 5v7l-5 5h-7l-5-5v-7zM7 7l6 6M13 7l-6 6",
  idle: "M10 1.5a8.5 8.5 0 1 0 0 17a8.5 8.5 0 1 0 0-17M6.5 10h7",
};

/** The shape of a level: a tick, a triangle, a stop sign or a dash. */
export function sign(level) {
  const [svg, path] = ["svg", "path"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag),
  );
  svg.setAttribute("viewBox", "0 0 20 20");
  svg.setAttribute("class", "sign");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", SIGNS[level]);
  path.style.cssText =
    "fill: none; stroke: currentColor; stroke-width: 2; stroke-linecap: round; stroke-linejoin: round";
  svg.append(path);
  return svg;
}

/** Seconds as 1:23, or 1:02:03. */
export function clock(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (value) => String(value).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

export function timeOfDay(unixSeconds) {
  return new Date(unixSeconds * 1000).toTimeString().slice(0, 8);
}

export function addStyle(href) {
  document.head.append(el("link", { rel: "stylesheet", href }));
}

/**
 * Like `replaceChildren`, but keeps the nodes that are there and changes only what differs. A tooltip
 * or a selection outlives that, and the browser has less to lay out. Listeners are not carried over.
 */
export function update(parent, ...children) {
  children.forEach((child, at) => {
    const old = parent.childNodes[at];
    const text = typeof child === "string" ? child : child.data;
    if (!old) parent.append(child);
    else if (old.nodeName !== (child.nodeName ?? "#text")) old.replaceWith(child);
    else if (old instanceof Text) old.data === text || (old.data = text);
    else if (!old.isEqualNode(child)) imitate(old, child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

function imitate(old, model) {
  for (const name of old.getAttributeNames()) {
    if (!model.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const name of model.getAttributeNames()) {
    const value = model.getAttribute(name);
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  update(old, ...model.childNodes);
}

const drawn = new WeakMap();

/** Calls `draw` only if `what` has changed, which spares the focus and screen readers. */
export function whenChanged(element, what, draw) {
  const key = JSON.stringify(what);
  if (drawn.get(element) !== key) {
    drawn.set(element, key);
    draw();
  }
}

const RENEW_MS = 120_000;
const builtMs = new WeakMap();

/**
 * True every two minutes, for an element that is changed bit by bit and should now be built anew.
 * Chromium cannot move nodes in memory, and frees a block only when it is empty. Nodes that were
 * made at scattered times and live on hold a block each.
 */
export function isDueForRenewal(element) {
  const nowMs = performance.now();
  const isDue = nowMs - builtMs.get(element) > RENEW_MS;
  if (isDue || !builtMs.has(element)) builtMs.set(element, nowMs);
  return isDue;
}
