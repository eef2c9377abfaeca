// Between two brains: the matrix of all channel pairs, and the strongest pairs on two heads.
//
// `data.strongest` has [source's channel, target's channel, value] for each, the highest first.

import { el } from "../dom.js";
import { formatNumber } from "../format.js";
import {
  BRAIN_AUDIO, describeSpan, hasMeasure, INTERBRAIN, PARTIAL, valueName,
} from "./comparisons.js";
import { Figure } from "./figure.js";
import { headOutline } from "./head.js";
import {
  annotation, axis, BLUE, channelLabel, channelTicks, clamp, colorAxis, escapeHtml, FAINT,
  hiddenAxis, INK, label, MUTED, polylines, ShownRange,
} from "./plot.js";

const HEIGHT_PX = 350;
const MAX_TICKS = 16;
// With more columns than this, their labels are slanted.
const MAX_UPRIGHT_LABELS = 6;
// The centres of the two heads, in head radii.
const HEAD_X = [-1.3, 1.3];
// A connection's line gets the next width for each such step above the chance level.
const LINE_WIDTHS_PX = [1, 2, 3.5];
const VALUE_PER_WIDTH = 0.12;
const CURVE_SEGMENTS = 12;
// With more channels than this, only the ends of the strongest connections are labelled.
const MAX_LABELLED_CHANNELS = 10;
const N_NAMED_PAIRS = 3;
// A sensor array with more channels than this has smaller dots, and one label.
const DENSE_CHANNELS = 64;

export class Pairs {
  static title = "Between brains";
  static menus = ["band", "over", "speech"];
  static isAvailable = ({ comparisons }) => hasMeasure(comparisons, INTERBRAIN);
  everyMs = 1000;
  shownRange = new ShownRange();
  matrix = new Figure(HEIGHT_PX);
  heads = new Figure(HEIGHT_PX);
  element = el("div", { class: "beside" }, this.matrix.element, this.heads.element);

  constructor(outline) {
    this.outline = outline;
  }

  /** Returns the index of the comparison to show, which depends on the menu for speech too. */
  comparisonIndex({ link, speech }) {
    const { comparisons } = this.outline;
    const chosen = comparisons[link];
    if (chosen.measure !== INTERBRAIN || speech !== "without") return link;
    const partial = comparisons.findIndex(({ measure, source, target }) =>
      measure === PARTIAL && source === chosen.source && target === chosen.target,
    );
    return partial >= 0 ? partial : link;
  }

  query(choices) {
    const { band, over } = choices;
    return { route: "pairs", parameters: { link: this.comparisonIndex(choices), band, over } };
  }

  async draw(data, choices) {
    const { outline, matrix, heads } = this;
    const { measure, source, target } = outline.comparisons[this.comparisonIndex(choices)];
    const band = outline.bands[choices.band].name;
    const speech = measure === PARTIAL ? ", speech regressed out" : "";
    const span = data.matrix ? `, ${describeSpan(data.span_s)}` : "";
    matrix.setTitle(`Channel pairs in ${band}${speech}${span}`);
    heads.setTitle("The strongest connections");
    if (!data.matrix) {
      const message =
        measure === BRAIN_AUDIO ? "Choose two brains under Compare." : "No current values.";
      matrix.showMessage(message);
      heads.showMessage(message);
      return;
    }
    const brains = [source, target].map((name) => outline.brains.find((one) => one.name === name));
    const range = this.shownRange.widen(data.matrix.flat(), this.query(choices));
    await this.drawMatrix(data, brains, valueName(measure), range);
    await this.drawHeads(data, brains, valueName(measure));
  }

  drawMatrix(data, brains, name, range) {
    const [source, target] = brains;
    const rows = cellNames(source);
    const columns = cellNames(target);
    const heatmap = {
      type: "heatmap",
      z: data.matrix,
      coloraxis: "coloraxis",
      text: rows.map((row) => columns.map((column) => `${row} with ${column}`)),
      hovertemplate: `%{text}: ${name} %{z:.3f}<extra></extra>`,
      hoverongaps: false,
    };
    this.matrix.setCaption(matrixCaption(brains));
    return this.matrix.draw([heatmap], {
      margin: { l: 76, r: 76, t: 6, b: 70 },
      coloraxis: colorAxis(range, data.chance, name),
      xaxis: channelAxis(target, { tickangle: columns.length > MAX_UPRIGHT_LABELS ? -60 : 0 }),
      yaxis: channelAxis(source, { autorange: "reversed" }),
    });
  }

  drawHeads(data, brains, name) {
    const traces = [
      ...brains.map((brain, side) => headOutline(HEAD_X[side], brain.has_positions)),
      ...connectionTraces(data, brains),
      ...brains.flatMap((brain, side) => sensorTraces(brain, side, data.strongest)),
    ];
    this.heads.setCaption(headsCaption(data.strongest, brains, name));
    return this.heads.draw(traces, {
      margin: { l: 0, r: 0, t: 0, b: 0 },
      annotations: brains.map(headLabel),
      xaxis: hiddenAxis({ range: [HEAD_X[0] - 1.15, HEAD_X[1] + 1.15], constrain: "domain" }),
      yaxis: hiddenAxis({ range: [-1.6, 1.4], scaleanchor: "x", constrain: "domain" }),
    });
  }
}

/** Returns the names of a matrix's rows or columns, each of which has `merged` channels. */
function cellNames({ channels, merged }) {
  const names = [];
  for (let first = 0; first < channels.length; first += merged) {
    const cell = channels.slice(first, first + merged);
    names.push(escapeHtml(cell.length > 1 ? `${cell[0]} to ${cell.at(-1)}` : cell[0]));
  }
  return names;
}

function channelAxis(brain, overrides) {
  return axis(`Channel of ${label(brain.name)}`, {
    showgrid: false,
    tickfont: { size: 10 },
    ...channelTicks(brain.channels, MAX_TICKS, brain.merged),
    ...overrides,
  });
}

function matrixCaption(brains) {
  const merges = brains
    .filter(({ merged }) => merged > 1)
    .map(({ merged, name }) => `${merged} neighbouring channels of ${name}`);
  if (!merges.length) return "A white cell has no value.";
  return `A cell is the mean of ${merges.join(" by ")}. A white cell has no value.`;
}

/** Returns [x, y] of a channel. `side` is 0 for the source's head, and 1 for the target's. */
function sensorPosition(brain, side, channel) {
  const [x, y] = brain.xy;
  return [HEAD_X[side] + x[channel], y[channel]];
}

/** Returns a trace for each width. Widths count from chance, so the best of noise stays thin. */
function connectionTraces({ strongest, chance }, [source, target]) {
  const [, , weakest] = strongest.at(-1);
  const baseline = chance ?? weakest;
  const curvesByWidth = LINE_WIDTHS_PX.map(() => []);
  for (const [sourceChannel, targetChannel, value] of strongest) {
    const nSteps = Math.floor((value - baseline) / VALUE_PER_WIDTH);
    const from = sensorPosition(source, 0, sourceChannel);
    const to = sensorPosition(target, 1, targetChannel);
    curvesByWidth[clamp(nSteps, 0, LINE_WIDTHS_PX.length - 1)].push(curve(from, to));
  }
  return curvesByWidth.map((curves, index) =>
    polylines(curves, BLUE, LINE_WIDTHS_PX[index], { opacity: 0.6 }),
  );
}

/** Returns a shallow parabola, which keeps the connections of channels in one row apart. */
function curve([x0, y0], [x1, y1]) {
  const points = [];
  for (let segment = 0; segment <= CURVE_SEGMENTS; segment++) {
    const t = segment / CURVE_SEGMENTS;
    const rise = 0.25 * (x1 - x0) * t * (1 - t);
    points.push([x0 + t * (x1 - x0), y0 + t * (y1 - y0) + rise]);
  }
  return points;
}

/** Returns three traces for one head: all its channels, the connected ones, and the labels. */
function sensorTraces(brain, side, strongest) {
  const all = [...brain.channels.keys()];
  const isDense = all.length > DENSE_CHANNELS;
  const ends = strongest.map((connection) => connection[side]);
  const strongestEnds = ends.slice(0, isDense ? 1 : N_NAMED_PAIRS);
  const labelled = all.length <= MAX_LABELLED_CHANNELS
    ? all
    : all.filter((channel) => strongestEnds.includes(channel));

  const points = (channels) => {
    const positions = channels.map((channel) => sensorPosition(brain, side, channel));
    return {
      x: positions.map(([x]) => x),
      y: positions.map(([, y]) => y),
      hovertext: channels.map((channel) => escapeHtml(brain.channels[channel])),
      hoverinfo: "text",
    };
  };
  return [
    { ...points(all), mode: "markers", marker: { size: isDense ? 3 : 5, color: FAINT } },
    { ...points([...new Set(ends)]), mode: "markers", marker: { size: 7, color: INK } },
    {
      ...points(labelled),
      mode: "text",
      text: labelled.map((channel) => channelLabel(brain.channels[channel])),
      textfont: { size: 11, shadow: "auto" },
      textposition: "top center",
    },
  ];
}

function headLabel(brain, side) {
  const remark = brain.has_positions ? "" : "<br>no positions";
  const placement = { xref: "x", yref: "y", yanchor: "top", font: { color: MUTED } };
  return annotation(`<b>${label(brain.name)}</b>${remark}`, HEAD_X[side], -1.18, placement);
}

function headsCaption(strongest, [source, target], name) {
  const describe = ([sourceChannel, targetChannel, value]) =>
    `${source.channels[sourceChannel]}–${target.channels[targetChannel]} ${value.toFixed(2)}`;
  const leading = strongest.slice(0, N_NAMED_PAIRS).map(describe).join(", ");
  const nPairs = formatNumber(source.channels.length * target.channels.length);
  return (
    `The highest ${strongest.length} of ${nPairs} pairs, led by ${leading} (${name}). ` +
    "Wider is further above chance. Single connections are not tested: some pair is always highest."
  );
}
