// What all charts share: colours, and functions that return Plotly's traces, axes and annotations.
// A function's `overrides` are added to the object that it returns.

import { formatDuration } from "../format.js";

// Okabe and Ito's colours, which can be told apart with every kind of colour blindness.
export const BLUE = "#0072b2";
export const ORANGE = "#e69f00";
export const VERMILION = "#d55e00";
export const GREEN = "#009e73";
// Greys, from dark to light.
export const INK = "#1d2733";
export const MUTED = "#5b6775";
export const FAINT = "#aab3bd";
export const GRID = "#e4e8ec";

// The sampling rate of the common time grid, in Hz.
export const GRID_SFREQ = 128;

const MAX_NAME_LENGTH = 16;
const MAX_CHANNEL_LENGTH = 9;
const MAX_TIME_STEPS = 8;
const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200];

// A colour scale spans at least these multiples of the chance level, unless that is about zero.
const SCALE_BELOW_CHANCE = 0.75;
const SCALE_ABOVE_CHANCE = 1.75;
const MIN_CHANCE = 0.02;
const SCALE_STEP = 0.05;
// Labels on a colour bar overlap if they are closer than this fraction of its length.
const MIN_LABEL_DISTANCE = 0.12;

/** Whether the page has a phone's width, as in monitor.css. */
export function isNarrow() {
  return matchMedia("(max-width: 600px)").matches;
}

/** Plotly reads HTML tags and links in every label, so escape any text that a user has chosen. */
export function escapeHtml(text) {
  return String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** Returns `text`, truncated to `maxLength` characters and escaped. */
export function label(text, maxLength = MAX_NAME_LENGTH) {
  const characters = [...text];
  if (characters.length <= maxLength) return escapeHtml(text);
  return escapeHtml(`${characters.slice(0, maxLength - 1).join("")}…`);
}

export function channelLabel(name) {
  return label(name, MAX_CHANNEL_LENGTH);
}

export function axis(title, overrides = {}) {
  return {
    title: { text: title, standoff: 6 },
    type: "linear",
    fixedrange: true,
    zeroline: false,
    gridcolor: GRID,
    ...overrides,
  };
}

export function hiddenAxis(overrides) {
  return { type: "linear", visible: false, fixedrange: true, ...overrides };
}

/** Returns an axis of session time, with ticks at round times. */
export function timeAxis(startS, stopS, overrides = {}) {
  const spanS = stopS - startS;
  const maxSteps = isNarrow() ? MAX_TIME_STEPS / 2 : MAX_TIME_STEPS;
  const roundStepS = TIME_STEPS_S.find((stepS) => spanS / stepS <= maxSteps);
  const stepS = roundStepS ?? spanS / maxSteps;
  const firstTickS = Math.max(0, Math.ceil(startS / stepS)) * stepS;
  const tickvals = [];
  for (let timeS = firstTickS; timeS <= stopS; timeS += stepS) tickvals.push(timeS);
  const ticktext = tickvals.map(formatDuration);
  const title = stopS < 3600 ? "Session time (min:s)" : "Session time (h:min:s)";
  return axis(title, { range: [startS, stopS], tickvals, ticktext, ...overrides });
}

/** Returns at most `maxTicks` ticks for an axis that has a cell for every `perCell` channels. */
export function channelTicks(names, maxTicks, perCell = 1) {
  const nCells = Math.ceil(names.length / perCell);
  const step = Math.ceil(nCells / maxTicks);
  const tickvals = [];
  for (let cell = 0; cell < nCells; cell += step) tickvals.push(cell);
  return { tickvals, ticktext: tickvals.map((cell) => channelLabel(names[cell * perCell])) };
}

/** Returns a line's trace. A null in `x` and `y` breaks the line. */
export function line(x, y, color, width, { dash, ...overrides } = {}) {
  return { x, y, mode: "lines", line: { color, width, dash }, hoverinfo: "skip", ...overrides };
}

/** Returns one trace of several separate lines, each of which is a list of [x, y]. */
export function polylines(paths, color, width, overrides = {}) {
  const points = paths.flatMap((path) => [...path, [null, null]]);
  return line(points.map(([x]) => x), points.map(([, y]) => y), color, width, overrides);
}

/** Returns the `dash` of the line that a legend's symbol stands for. */
export function dashOf(symbol) {
  return symbol === "dashed" ? "dot" : "solid";
}

/** Returns a text at (x, y), which by default are fractions of the plot from its lower left. */
export function annotation(text, x, y, overrides = {}) {
  return { text, x, y, xref: "paper", yref: "paper", showarrow: false, ...overrides };
}

/** Returns [least, greatest] of the values that are not null, or null if there are none. */
export function extent(values) {
  let least = Infinity;
  let greatest = -Infinity;
  for (const value of values) {
    if (value === null) continue;
    least = Math.min(least, value);
    greatest = Math.max(greatest, value);
  }
  return least <= greatest ? [least, greatest] : null;
}

export function clamp(value, least, greatest) {
  return Math.max(least, Math.min(greatest, value));
}

/** Rounds down to a multiple of `step`, which is 1 / n. Dividing by n gives the nearest decimal. */
export function roundDown(value, step) {
  const stepsPerUnit = Math.round(1 / step);
  return Math.floor(value * stepsPerUnit) / stepsPerUnit;
}

export function roundUp(value, step) {
  const stepsPerUnit = Math.round(1 / step);
  return Math.ceil(value * stepsPerUnit) / stepsPerUnit;
}

/**
 * The least and greatest value that a chart has shown with the same choices. A colour scale that
 * followed the present values would shrink as they fall, and weak synchrony would look bright.
 */
export class ShownRange {
  key = null;
  values = [];

  /** Returns [least, greatest], or no value if there has been none. */
  widen(values, choices) {
    const key = JSON.stringify(choices);
    const earlier = key === this.key ? this.values : [];
    this.key = key;
    this.values = extent(earlier.concat(values)) ?? [];
    return this.values;
  }
}

/**
 * Returns a colour axis that is tied to the chance level, which may be null. If it were stretched
 * to the data alone, noise would look like a pattern.
 */
export function colorAxis(values, chance, name) {
  const [least, greatest] = extent(values) ?? [0, 1];
  const isTied = chance !== null && chance > MIN_CHANCE;
  const spanLow = isTied ? SCALE_BELOW_CHANCE * chance : 0;
  const spanHigh = isTied ? SCALE_ABOVE_CHANCE * chance : SCALE_STEP;
  const low = roundDown(Math.min(least, spanLow), SCALE_STEP);
  const high = Math.min(1, roundUp(Math.max(greatest, spanHigh), SCALE_STEP));

  const tickvals = [low, high];
  const ticktext = tickvals.map((value) => value.toFixed(2));
  if (chance !== null && chance > low && chance < high) {
    tickvals.push(chance);
    ticktext.push(`chance<br>${chance.toFixed(2)}`);
    if (chance - low < MIN_LABEL_DISTANCE * (high - low)) ticktext[0] = "";
  }
  const title = { text: name.replaceAll(" ", "<br>") };
  const colorbar = { title, tickvals, ticktext, thickness: 12, outlinewidth: 0, ticks: "outside" };
  return { colorscale: "Viridis", cmin: low, cmax: high, colorbar };
}
