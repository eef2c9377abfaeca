// What all charts share: colours, the look of an axis, and drawing with Plotly.

import { clock, el, isDueForRenewal, update } from "/static/dom.js";

// Okabe and Ito's colours, which stay apart with every kind of colour blindness.
export const BLUE = "#0072b2";
export const ORANGE = "#e69f00";
export const VERMILION = "#d55e00";
export const GREEN = "#009e73";
export const PURPLE = "#cc79a7";
export const INK = "#1d2733";
export const MUTED = "#5b6775";
export const RULE = "#e4e8ec";
export const HEAT = "Viridis";

const CONFIG = { displayModeBar: false, typesetMath: false, doubleClick: false, showTips: false };
const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200];

export function loadPlotly() {
  return new Promise((onload, onerror) => {
    const script = Object.assign(document.createElement("script"), { onload, onerror });
    script.src = "/plotly.min.js";
    document.head.append(script);
  });
}

// Plotly reads tags and links in every label, so all that a user named has to pass through here.
export function plain(text) {
  return String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

export function shortened(text, length) {
  const letters = [...text];
  return letters.length <= length ? text : `${letters.slice(0, length - 1).join("")}…`;
}

export function label(name) {
  return plain(shortened(name, 16));
}

export function valueName(measure) {
  const isPlv = ["interbrain", "interbrain_partial", "brain_audio"].includes(measure);
  return isPlv ? "PLV" : measure[0].toUpperCase() + measure.slice(1).replaceAll("_", " ");
}

export function axis(title, more = {}) {
  return {
    title: { text: title, standoff: 6 },
    type: "linear",
    fixedrange: true,
    zeroline: false,
    gridcolor: RULE,
    ...more,
  };
}

export function hidden(more) {
  return { type: "linear", visible: false, fixedrange: true, ...more };
}

export function timeAxis(start, stop, more = {}) {
  const step = TIME_STEPS_S.find((seconds) => (stop - start) / seconds <= 8) ?? (stop - start) / 8;
  const tickvals = [];
  for (let at = Math.max(0, Math.ceil(start / step)) * step; at <= stop; at += step) {
    tickvals.push(at);
  }
  const title = `Session time (${stop < 3600 ? "min:s" : "h:min:s"})`;
  const ticktext = tickvals.map((seconds) => clock(seconds));
  return axis(title, { range: [start, stop], tickvals, ticktext, ...more });
}

// About `count` of the channels, as the ticks of an axis on which `merged` of them share a place.
export function channelTicks(names, count, merged = 1) {
  const places = Math.ceil(names.length / merged);
  const step = Math.ceil(places / count);
  const tickvals = Array.from({ length: Math.ceil(places / step) }, (_, at) => at * step);
  return { tickvals, ticktext: tickvals.map((at) => plain(shortened(names[at * merged], 9))) };
}

export function line(x, y, color, width, more = {}) {
  const { dash, ...rest } = more;
  return { x, y, mode: "lines", line: { color, width, dash }, hoverinfo: "skip", ...rest };
}

export function note(text, x, y, more = {}) {
  return { text, x, y, xref: "paper", yref: "paper", showarrow: false, ...more };
}

// The first and last place of each run in which `holds` is true.
export function runs(length, holds) {
  const found = [];
  for (let at = 0; at < length; at++) {
    if (!holds(at)) continue;
    if (found.at(-1)?.[1] === at - 1) found.at(-1)[1] = at;
    else found.push([at, at]);
  }
  return found;
}

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : null;
}

// Colours that are tied to the chance level. Stretched to the data, noise would look like a pattern.
export function heatScale(values, chance, name) {
  const [least, most] = extent(values) ?? [0, 1];
  const isTied = chance !== null && chance > 0.02;
  const low = Math.floor(Math.min(least, isTied ? 0.75 * chance : 0) * 20) / 20;
  const high = Math.min(1, Math.ceil(Math.max(most, isTied ? 1.75 * chance : 0.05) * 20) / 20);
  const tickvals = [low, high];
  const ticktext = tickvals.map((value) => value.toFixed(2));
  if (chance !== null && chance > low && chance < high) {
    tickvals.push(chance);
    ticktext.push(`chance<br>${chance.toFixed(2)}`);
    if (chance - low < 0.12 * (high - low)) ticktext[0] = "";
  }
  const title = { text: name.replaceAll(" ", "<br>") };
  const colorbar = { title, tickvals, ticktext, thickness: 12, outlinewidth: 0, ticks: "outside" };
  return { colorscale: HEAT, cmin: low, cmax: high, colorbar };
}

// Entries are [words, colour, "line" | "dashed" | "bar" | "area"].
export function legend(...entries) {
  const swatch = (color, kind) => el("i", { class: kind, style: `--colour: ${color}` });
  return entries.map(([words, color, kind = "line"]) => el("span", {}, swatch(color, kind), words));
}

let turn = Promise.resolve();

// One chart a frame, so that several which are due at once do not hold up the page.
function inTurn(work) {
  const done = turn.then(() => new Promise(requestAnimationFrame)).then(work);
  turn = done.catch(() => {});
  return done;
}

export class Figure {
  constructor(height) {
    this.title = el("h3");
    this.key = el("div", { class: "key" });
    this.area = el("div", { class: "plot", role: "img" });
    this.words = el("p", { class: "nothing" });
    this.frame = el("div", { class: "frame" }, this.area, this.words);
    this.caption = el("figcaption", { class: "muted" });
    this.head = el("div", { class: "head" }, this.title, this.key);
    this.element = el("figure", {}, this.head, this.frame, this.caption);
    this.resize(height);
  }

  resize(height) {
    this.height = height;
    this.frame.style.height = `${height}px`;
  }

  name(title, ...key) {
    update(this.title, title);
    this.area.setAttribute("aria-label", title);
    update(this.key, ...legend(...key));
  }

  get width() {
    return this.frame.clientWidth;
  }

  // Plotly adds a listener to the element at each fresh start, and never takes it off.
  clear() {
    const old = this.area;
    if (!old.data) return;
    Plotly.purge(old);
    this.area = old.cloneNode(false);
    old.replaceWith(this.area);
  }

  // Words in place of the chart, so that an old one never stands for a missing one.
  say(words) {
    this.clear();
    this.words.textContent = words;
    this.caption.textContent = "";
  }

  draw(traces, layout) {
    return inTurn(() => {
      if (!this.width) return;
      this.words.textContent = "";
      const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK };
      const look = { font, showlegend: false, dragmode: false, hovermode: "closest" };
      const size = { width: this.width, height: this.height };
      if (isDueForRenewal(this.frame)) this.clear();
      return Plotly.react(this.area, traces, { ...look, ...size, ...layout }, CONFIG);
    });
  }
}
