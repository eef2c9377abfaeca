// The PLV of each brain with each voice's envelope: as a scalp map, and by lag.
//
// Each of `data.links` is a pair of a `voice` and a `brain`, both named by their participant. It
// has a value for each of its `channels` and `lags`, and a square `map` if it has enough channels.

import { el } from "../dom.js";
import { BRAIN_AUDIO, describeSpan, hasMeasure } from "./comparisons.js";
import { Figure } from "./figure.js";
import { headMask, headOutline } from "./head.js";
import {
  annotation, axis, BLUE, clamp, colorAxis, dashOf, escapeHtml, extent, hiddenAxis, INK, label,
  line, MUTED, roundDown, roundUp, ShownRange, VERMILION,
} from "./plot.js";

const HEIGHT_PX = 350;
// A wider figure has four heads in a row, and a narrower one two.
const WIDE_PX = 680;
// The distances between the heads' centres, in head radii.
const COLUMN_SPACING = 2.45;
const ROW_SPACING = 2.95;
// More dots would hide a map, and take longer to draw than all the rest.
const MAX_DOTS_ON_MAP = 128;
const MAX_LABELLED_CHANNELS = 8;
// Names with more letters in all would cover each other. A channel's tooltip has its name too.
const MAX_LABELLED_LETTERS = 32;
const MAX_MISSING_LISTED = 6;
// The axis of PLV ends at multiples of the step, at least a fifth of a step from any value.
const PLV_STEP = 0.02;
const LAGS_TITLE = "PLV by lag";

export class Voices {
  static title = "Brain and voice";
  static menus = ["band", "over"];
  static isAvailable = ({ comparisons }) => hasMeasure(comparisons, BRAIN_AUDIO);
  everyMs = 1000;
  shownRange = new ShownRange();
  maps = new Figure(HEIGHT_PX);
  lags = new Figure(HEIGHT_PX);
  element = el("div", { class: "beside" }, this.maps.element, this.lags.element);

  constructor(outline) {
    this.outline = outline;
  }

  query({ link, band, over }) {
    return { route: "voices", parameters: { link, band, over } };
  }

  async draw({ links: pairs }, { link, band, over }) {
    const { outline, maps, lags } = this;
    const span = pairs ? `, ${describeSpan(pairs[0].span_s)}` : "";
    maps.setTitle(`PLV with the speech envelope in ${outline.bands[band].name}${span}`);
    if (!pairs) {
      const message = outline.speakers.length
        ? "No current values."
        : "Nobody in this session has a microphone.";
      lags.setTitle(LAGS_TITLE);
      maps.showMessage(message);
      lags.showMessage(message);
      return;
    }
    const values = pairs.flatMap((pair) => pair.channels);
    await this.drawMaps(pairs, this.shownRange.widen(values, [link, band, over]));
    await this.drawLags(pairs, outline.comparisons[link].source);
  }

  drawMaps(pairs, range) {
    const nColumns = Math.min(pairs.length, this.maps.widthPx > WIDE_PX ? 4 : 2);
    const nRows = Math.ceil(pairs.length / nColumns);
    const brains = pairs.map((pair) => this.outline.brains.find(({ name }) => name === pair.brain));
    const traces = [];
    const annotations = [];
    pairs.forEach((pair, index) => {
      const x = COLUMN_SPACING * (index % nColumns);
      const y = -ROW_SPACING * Math.floor(index / nColumns);
      const headTraces = pair.map ? scalpMap : channelDiscs;
      traces.push(...headTraces(brains[index], pair, x, y));
      const voice = isOwnVoice(pair) ? "own voice" : `voice of ${label(pair.voice)}`;
      const placement = { xref: "x", yref: "y", yanchor: "bottom" };
      annotations.push(annotation(`<b>${label(pair.brain)}</b>, ${voice}`, x, y + 1.15, placement));
    });

    if (brains.every((brain) => brain.has_positions)) {
      this.maps.setCaption(`Seen from above, nose up.${describeMissing(brains, pairs)}`);
    } else {
      this.maps.setCaption(
        "A dotted ring has no positions: its channels are in their order. " +
        `For a map, give the amplifier a montage.${describeMissing(brains, pairs)}`,
      );
    }
    const xRange = [-1.3, COLUMN_SPACING * (nColumns - 1) + 1.3];
    const yRange = [-ROW_SPACING * (nRows - 1) - 1.22, 1.55];
    return this.maps.draw(traces, {
      margin: { l: 0, r: 76, t: 0, b: 0 },
      annotations,
      coloraxis: colorAxis(range, meanChance(pairs), "PLV"),
      xaxis: hiddenAxis({ range: xRange, constrain: "domain" }),
      yaxis: hiddenAxis({ range: yRange, scaleanchor: "x", constrain: "domain" }),
    });
  }

  /** The brain of `firstParticipant` is drawn in blue. */
  drawLags(pairs, firstParticipant) {
    const lagsMs = this.outline.lags_s.map((lagS) => 1000 * lagS);
    const legend = [];
    const traces = [];
    for (const pair of pairs) {
      const voice = isOwnVoice(pair) ? "own voice" : `voice of ${pair.voice}`;
      const text = `${pair.brain}, ${voice}`;
      const color = pair.brain === firstParticipant ? BLUE : VERMILION;
      const symbol = isOwnVoice(pair) ? "dashed" : "line";
      const style = { dash: dashOf(symbol), hoverinfo: "x+y+text", hovertext: escapeHtml(text) };
      legend.push({ text, color, symbol });
      traces.push(line(lagsMs, pair.lags, color, 2, style));
    }
    const [least, greatest] = extent(pairs.flatMap((pair) => pair.lags)) ?? [0, 1];
    const low = roundDown(least - PLV_STEP / 5, PLV_STEP);
    const high = roundUp(greatest + PLV_STEP / 5, PLV_STEP);
    this.lags.setTitle(LAGS_TITLE, legend);
    this.lags.setCaption(
      "The average across all channels. At a positive lag, the brain follows the speech.",
    );
    return this.lags.draw(traces, {
      margin: { l: 58, r: 14, t: 6, b: 42 },
      xaxis: axis("Lag (ms)", { zeroline: true, zerolinecolor: MUTED, hoverformat: ".0f" }),
      yaxis: axis("PLV (no unit)", { range: [low, high], hoverformat: ".3f" }),
    });
  }
}

function isOwnVoice({ voice, brain }) {
  return voice === brain;
}

/** Returns a sentence that names each brain's channels with no value, or "" if all have one. */
function describeMissing(brains, pairs) {
  const lists = [...new Set(brains)].flatMap((brain) => {
    const own = pairs.filter((pair) => pair.brain === brain.name);
    const isMissing = (_, channel) => own.some((pair) => pair.channels[channel] === null);
    const missing = brain.channels.filter(isMissing);
    const names = missing.slice(0, MAX_MISSING_LISTED);
    if (missing.length > names.length) names.push(`${missing.length - names.length} more`);
    return names.length ? [`${names.join(", ")} of ${brain.name}`] : [];
  });
  return lists.length ? ` Left out, and white: ${lists.join("; ")}.` : "";
}

/** Returns the mean of the chance levels that are known, or null. */
function meanChance(pairs) {
  const chances = pairs.map((pair) => pair.chance).filter((chance) => chance !== null);
  if (!chances.length) return null;
  return chances.reduce((sum, chance) => sum + chance) / chances.length;
}

/** Returns the traces of an interpolated scalp map with its centre at (x, y). */
function scalpMap(brain, pair, x, y) {
  const step = 2 / (pair.map.length - 1);
  const heatmap = {
    type: "heatmap",
    z: pair.map,
    x0: x - 1,
    dx: step,
    y0: y - 1,
    dy: step,
    zsmooth: "fast",
    coloraxis: "coloraxis",
    hoverinfo: "skip",
  };
  const overlays = [headMask(x), headOutline(x, brain.has_positions)];
  if (brain.channels.length <= MAX_DOTS_ON_MAP) {
    overlays.push({ ...sensorPoints(brain, pair, x), marker: { size: 2.5, color: INK } });
  }
  const points = sensorPoints(brain, pair, x);
  overlays.push({
    ...points,
    x: points.x.map((sensorX, channel) => (pair.channels[channel] === null ? sensorX : null)),
    marker: { symbol: "x", size: 7, color: VERMILION },
  });
  return [heatmap, ...overlays.map((trace) => shiftedUp(trace, y))];
}

/** Returns the traces of a head that has no map: a coloured disc for each channel. */
function channelDiscs(brain, pair, x, y) {
  const points = sensorPoints(brain, pair, x);
  const size = clamp(300 / brain.channels.length, 4, 24);
  const hasValue = (channel) => pair.channels[channel] !== null;
  const filled = {
    ...points,
    x: points.x.map((sensorX, channel) => (hasValue(channel) ? sensorX : null)),
    marker: { size, color: pair.channels, coloraxis: "coloraxis" },
  };
  const open = {
    ...points,
    x: points.x.map((sensorX, channel) => (hasValue(channel) ? null : sensorX)),
    marker: { size, symbol: "circle-open", color: MUTED },
  };
  const traces = [headOutline(x, brain.has_positions), filled, open];
  const areFew = brain.channels.length <= MAX_LABELLED_CHANNELS;
  const areShort = brain.channels.join("").length <= MAX_LABELLED_LETTERS;
  if (areFew && areShort) traces.push(channelLabels(brain, x));
  return traces.map((trace) => shiftedUp(trace, y));
}

function sensorPoints(brain, pair, x) {
  const [sensorsX, sensorsY] = brain.xy;
  const describe = (name, channel) =>
    `${escapeHtml(name)}: ${pair.channels[channel]?.toFixed(3) ?? "missing"}`;
  return {
    x: sensorsX.map((sensorX) => sensorX + x),
    y: sensorsY,
    hovertext: brain.channels.map(describe),
    hoverinfo: "text",
    mode: "markers",
  };
}

/** Each label is moved from its disc towards the middle of the head. */
function channelLabels(brain, x) {
  const [sensorsX, sensorsY] = brain.xy;
  const scaleX = brain.has_positions ? 1 : 0.8;
  return {
    x: sensorsX.map((sensorX) => x + scaleX * sensorX),
    y: sensorsY.map((sensorY) => sensorY + (sensorY > 0 ? -0.3 : 0.3)),
    mode: "text",
    text: brain.channels.map((name) => label(name, 8)),
    textfont: { size: 10 },
    hoverinfo: "skip",
  };
}

function shiftedUp(trace, offset) {
  return { ...trace, y: trace.y.map((y) => (y === null ? null : y + offset)) };
}
