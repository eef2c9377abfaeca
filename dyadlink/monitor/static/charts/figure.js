// One Plotly chart with its title, legend and caption.

import { el, isDueForRebuild, patchChildren } from "../dom.js";
import { INK } from "./plot.js";

const CONFIG = { displayModeBar: false, typesetMath: false, doubleClick: false, showTips: false };

// Settles when every drawing that has been queued is done.
let drawingQueue = Promise.resolve();

/** Returns a promise that is fulfilled once the global `Plotly` exists. */
export function loadPlotly() {
  return new Promise((resolve, reject) => {
    document.head.append(el("script", { src: "/plotly.min.js", onload: resolve, onerror: reject }));
  });
}

export class Figure {
  constructor(heightPx) {
    this.title = el("h3");
    this.legend = el("div", { class: "legend-row" });
    this.plot = el("div", { class: "plot", role: "img" });
    this.message = el("p", { class: "message" });
    this.frame = el("div", { class: "frame" }, this.plot, this.message);
    this.caption = el("figcaption", { class: "muted" });
    const heading = el("div", { class: "heading" }, this.title, this.legend);
    this.element = el("figure", {}, heading, this.frame, this.caption);
    this.setHeight(heightPx);
  }

  get widthPx() {
    return this.frame.clientWidth;
  }

  setHeight(heightPx) {
    this.heightPx = heightPx;
    this.frame.style.height = `${heightPx}px`;
  }

  /**
   * Each entry of `legend` is `{ text, color, symbol }`. The symbol is "line" (the default),
   * "dashed", "bar", "area", "dot" or "cross".
   */
  setTitle(title, legend = []) {
    patchChildren(this.title, title);
    this.plot.setAttribute("aria-label", title);
    patchChildren(this.legend, ...legend.map(legendEntry));
  }

  setCaption(text) {
    this.caption.textContent = text;
  }

  /** Shows text in place of the chart, so that an old chart never passes for a current one. */
  showMessage(text) {
    this.clear();
    this.message.textContent = text;
    this.setCaption("");
  }

  /** Queues the drawing of Plotly's traces and layout. Returns a promise that it has been done. */
  draw(traces, layout) {
    return inOwnFrame(() => {
      if (!this.widthPx) return; // its tab has been closed
      this.message.textContent = "";
      const defaults = {
        font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK },
        showlegend: false,
        dragmode: false,
        hovermode: "closest",
        width: this.widthPx,
        height: this.heightPx,
      };
      if (isDueForRebuild(this.frame)) this.clear();
      return Plotly.react(this.plot, traces, { ...defaults, ...layout }, CONFIG);
    });
  }

  /** It replaces the element: Plotly adds a listener for each new plot, and never removes it. */
  clear() {
    const old = this.plot;
    if (!old.data) return;
    Plotly.purge(old);
    this.plot = old.cloneNode(false);
    old.replaceWith(this.plot);
  }
}

function legendEntry({ text, color, symbol = "line" }) {
  return el("span", {}, el("i", { class: symbol, style: `--colour: ${color}` }), text);
}

/** Draws one chart in each animation frame, so that several at once do not freeze the page. */
function inOwnFrame(draw) {
  const done = drawingQueue.then(() => new Promise(requestAnimationFrame)).then(draw);
  drawingQueue = done.catch(() => {}); // the caller gets the error, through `done`
  return done;
}
