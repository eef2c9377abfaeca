// Each band's time course against its surrogate (chance) level, under the markers and who speaks.
//
// All rows are drawn on one pair of axes, whose y is in pixels from the top. That takes Plotly a
// third of the time that a subplot for each row would.

import { el, patchChildren } from "../dom.js";
import { formatDuration } from "../format.js";
import { describePair, valueName } from "./comparisons.js";
import { Figure } from "./figure.js";
import {
  annotation, axis, BLUE, clamp, escapeHtml, extent, FAINT, GRID, INK, label, line, MUTED, ORANGE,
  roundDown, roundUp, timeAxis,
} from "./plot.js";

const MARGIN = { l: 138, r: 14, t: 2, b: 40 };
// The height of the row of markers, and of each speaker's row.
const ROW_PX = 16;
// A band's row is a twelfth of the window's height, within these limits.
const MIN_BAND_PX = 58;
const MAX_BAND_PX = 96;
const BAND_GAP_PX = 8;
// The top of a band's row is for the bars that show where p <= 0.05.
const SIGNIFICANCE_PX = 9;
// The shortest time axis of the whole session.
const MIN_SPAN_S = 30;
// A band's axis ends at multiples of the step, at least a tenth of a step below the least value.
const VALUE_STEP = 0.05;
const MIN_VALUE_SPAN = 0.15;
// A point averages several windows. It gets a bar if at least this fraction of them would.
const BAR_FRACTION = 0.5;
const MAX_MARKERS_LISTED = 4;
// With more markers than this, their vertical lines would hide the curves.
const MAX_MARKER_LINES = 40;
// A marker's symbol, and a character of its text. A text cut to fewer characters is omitted.
const MARKER_SYMBOL_PX = 14;
const CHARACTER_PX = 6.3;
const MIN_MARKER_CHARACTERS = 5;

const CHANCE_FILL = "#dde3ea";
// Neighbouring blocks alternate. They are drawn over the chance level, which shows through.
const BLOCK_FILLS = ["rgba(0,158,115,0.15)", "rgba(0,158,115,0.08)"];
const PARTIAL_NAME = "speech regressed out";

export class TimeCourses {
  everyMs = 500;
  figure = new Figure(200);

  /** `root` gets the number of points drawn, as `data-points`, for the benchmarks. */
  constructor(outline, root) {
    this.outline = outline;
    this.root = root;
    this.markerList = el("ul", { class: "marker-list muted", "aria-label": "Latest markers" });
    this.element = el("div", {}, this.figure.element, this.markerList);
  }

  query({ link, seconds }) {
    return { route: "courses", parameters: { link, seconds } };
  }

  /** `data.lines` has the chosen measure and then, for PLV, the same with speech regressed out. */
  async draw(data, { link, seconds }) {
    if (!data.times_s) return;
    const { outline, figure } = this;
    const [plain] = data.lines;
    const bands = plain ? outline.bands : [];
    const name = plain ? valueName(plain.measure) : "";
    const startS = data.start_s;
    const stopS = Math.max(data.stop_s, startS + (seconds || MIN_SPAN_S));

    const speechPx = ROW_PX * (outline.speakers.length + 1) + 4;
    const bandPx = Math.round(clamp(innerHeight / 12, MIN_BAND_PX, MAX_BAND_PX));
    const plotPx = speechPx + bands.length * (bandPx + BAND_GAP_PX);
    const toPaperY = (yPx) => Math.max(0, 1 - yPx / plotPx);
    figure.setHeight(plotPx + MARGIN.t + MARGIN.b);

    const rows = new Rows(data.times_s, data.speech_times_s, startS, stopS);
    rows.addBlocks(data.blocks, plotPx);
    rows.addTick(ROW_PX / 2, "Markers");
    outline.speakers.forEach((speaker, index) => {
      rows.addSpeaker(speaker, data.speaking[index], ROW_PX * (index + 1.5));
    });
    const annotations = [];
    bands.forEach((band, index) => {
      const topPx = speechPx + BAND_GAP_PX + index * (bandPx + BAND_GAP_PX);
      rows.addBand(data.lines, index, topPx, bandPx);
      annotations.push(bandLabel(band, toPaperY(topPx + bandPx / 2)));
    });
    if (plain) annotations.push(valueLabel(name, toPaperY((speechPx + plotPx) / 2)));

    const secondsPerPx = (stopS - startS) / (figure.widthPx - MARGIN.l - MARGIN.r);
    const traces = [
      ...rows.traces(name),
      markerLines(data.markers, plotPx),
      markerSymbols(data.markers, stopS, secondsPerPx),
    ];
    this.drawTitle(outline.comparisons[link], name, data.lines.length > 1, data.blocks.length > 0);
    const timing = `Each value is drawn at the middle of its ${outline.window_s} s window`;
    figure.setCaption(plain ? `${timing}, as in the report.` : "");
    this.listMarkers(data);
    await figure.draw(traces, {
      margin: MARGIN,
      annotations,
      xaxis: timeAxis(startS, stopS, { showgrid: false, ticks: "outside" }),
      yaxis: axis("", {
        range: [plotPx, 0],
        showgrid: false,
        tickfont: { size: 11 },
        ...rows.ticks,
      }),
    });
    const hasValue = (point) => plain?.value.some((band) => band[point] !== null);
    this.root.dataset.points = [...data.times_s.keys()].filter(hasValue).length;
  }

  drawTitle(comparison, name, hasPartial, hasBlocks) {
    if (!comparison) {
      this.figure.setTitle("Markers and speech. This session has nothing to compare.");
      return;
    }
    const legend = [
      { text: name, color: BLUE },
      { text: "surrogate (chance) level", color: CHANCE_FILL, symbol: "area" },
    ];
    if (hasPartial) {
      legend.push({ text: PARTIAL_NAME, color: ORANGE });
      legend.push({ text: "its chance level", color: ORANGE, symbol: "dashed" });
    }
    legend.push({ text: "p ≤ 0.05", color: BLUE, symbol: "bar" });
    if (hasBlocks) legend.push({ text: "block", color: BLOCK_FILLS[0], symbol: "area" });
    this.figure.setTitle(describePair(comparison), legend);
  }

  listMarkers({ markers, n_markers }) {
    const latest = markers.slice(-MAX_MARKERS_LISTED).reverse();
    const items = latest.map(([timeS, text]) =>
      el("li", {}, el("b", {}, formatDuration(timeS)), ` ${text}`),
    );
    const nOmitted = n_markers - markers.length;
    if (nOmitted) items.push(el("li", {}, `${nOmitted} of ${n_markers} markers are not drawn`));
    patchChildren(this.markerList, ...items);
  }
}

/** Collects the lines of all rows into one Plotly trace for each style, and the y axis's ticks. */
class Rows {
  ticks = { tickvals: [], ticktext: [] };
  points = {}; // by style: { x, y, customdata }

  constructor(timesS, speechTimesS, startS, stopS) {
    this.timesS = timesS;
    this.speechTimesS = speechTimesS;
    this.rangeS = [startS, stopS];
  }

  /** Each span is [start, end, the block's number]. */
  addBlocks(spans, bottomPx) {
    for (const [startS, endS, number] of spans) {
      const style = number % 2 ? "odd blocks" : "even blocks";
      this.addLine(style, [startS, endS, endS, startS], [0, 0, bottomPx, bottomPx]);
    }
  }

  addTick(yPx, text) {
    this.ticks.tickvals.push(yPx);
    this.ticks.ticktext.push(`${text} `);
  }

  /** `fractions` are of each point's time in which they spoke, or null if there was no audio. */
  addSpeaker(name, fractions, yPx) {
    this.addTick(yPx, `${label(name)} speaks`);
    const hasAudio = fractions.map((fraction) => fraction !== null);
    const isSpeaking = fractions.map((fraction) => fraction >= BAR_FRACTION);
    this.addBars("audio", yPx, hasAudio, this.speechTimesS);
    this.addBars("speech", yPx, isSpeaking, this.speechTimesS);
  }

  /** Each of `lines` has `value`, `chance` and `above`, which are (bands, points). */
  addBand(lines, band, topPx, heightPx) {
    const [low, high] = valueRange(lines, band);
    const highPx = topPx + SIGNIFICANCE_PX;
    const lowPx = topPx + heightPx;
    const toPx = (value) => {
      if (value === null) return null;
      return lowPx - ((value - low) / (high - low)) * (lowPx - highPx);
    };
    const isSignificant = ({ above }) => above[band].map((fraction) => fraction >= BAR_FRACTION);
    // The labels are moved inwards, away from those of the neighbouring rows.
    this.addTick(lowPx - 4, low.toFixed(2));
    this.addTick(highPx + 2, high.toFixed(2));
    this.addLine("top", this.rangeS, [highPx, highPx]);
    this.addLine("bottom", this.rangeS, [lowPx, lowPx]);

    const [plain, partial] = lines;
    this.addLine("value", this.timesS, plain.value[band].map(toPx), plain.value[band]);
    this.addBars("significant", topPx + 2, isSignificant(plain));
    this.addArea("chance", plain.chance[band].map(toPx), lowPx);
    if (partial) {
      const values = partial.value[band];
      this.addLine("partial value", this.timesS, values.map(toPx), values);
      this.addBars("partial significant", topPx + 6, isSignificant(partial));
      this.addLine("partial chance", this.timesS, partial.chance[band].map(toPx));
    }
  }

  /** `values` are shown under the pointer. */
  addLine(style, timesS, yPx, values = yPx) {
    this.points[style] ??= { x: [], y: [], customdata: [] };
    const { x, y, customdata } = this.points[style];
    x.push(...timesS, null);
    y.push(...yPx, null);
    customdata.push(...values, null);
  }

  /** Adds a horizontal bar for each run of points whose flag is set. */
  addBars(style, yPx, flags, timesS = this.timesS) {
    // A lone point has no neighbour to take its width from.
    const stepS = timesS.length > 1 ? timesS[1] - timesS[0] : 0.25;
    for (const { first, last } of runs(flags)) {
      const edgesS = [timesS[first] - stepS / 2, timesS[last] + stepS / 2];
      this.addLine(style, edgesS, [yPx, yPx]);
    }
  }

  /** Adds the outline of the area between a curve and `basePx`, wherever the curve is not null. */
  addArea(style, yPx, basePx) {
    for (const { first, last } of runs(yPx.map((y) => y !== null))) {
      const timesS = this.timesS.slice(first, last + 1);
      const edgePx = yPx.slice(first, last + 1);
      this.addLine(style, [timesS[0], ...timesS, timesS.at(-1)], [basePx, ...edgePx, basePx]);
    }
  }

  /** Returns the traces, from back to front. */
  traces(name) {
    const hover = (title) => ({
      hoverinfo: undefined,
      hovertemplate: `${title}: %{customdata:.3f} at %{x:.1f} s<extra></extra>`,
    });
    const area = (style, fill) => this.trace(style, fill, 0, { fill: "toself", fillcolor: fill });
    return [
      area("chance", CHANCE_FILL),
      area("odd blocks", BLOCK_FILLS[0]),
      area("even blocks", BLOCK_FILLS[1]),
      this.trace("top", GRID, 1),
      this.trace("bottom", FAINT, 1),
      this.trace("audio", "#c3cad2", 1),
      this.trace("speech", MUTED, 9),
      this.trace("significant", BLUE, 3),
      this.trace("partial significant", ORANGE, 3),
      this.trace("partial chance", ORANGE, 1, { dash: "3px,3px" }),
      this.trace("partial value", ORANGE, 1.5, hover(`${name}, ${PARTIAL_NAME}`)),
      this.trace("value", BLUE, 2, hover(name)),
    ];
  }

  trace(style, color, width, overrides = {}) {
    const { x, y, customdata } = this.points[style] ?? { x: [], y: [] };
    return line(x, y, color, width, { ...overrides, customdata });
  }
}

/** Returns [low, high] of a band's axis. */
function valueRange(lines, band) {
  const values = lines.flatMap(({ value, chance }) => [...value[band], ...chance[band]]);
  const [least, greatest] = extent(values) ?? [0.1, 0.3];
  const low = roundDown(least - VALUE_STEP / 10, VALUE_STEP);
  const high = Math.max(roundUp(greatest, VALUE_STEP), low + MIN_VALUE_SPAN);
  return [low, high];
}

/** Returns the `first` and `last` index of each run of true flags. */
function runs(flags) {
  const found = [];
  flags.forEach((isSet, index) => {
    if (!isSet) return;
    if (flags[index - 1]) found.at(-1).last = index;
    else found.push({ first: index, last: index });
  });
  return found;
}

function bandLabel({ name, hz }, y) {
  const text = `<b>${label(name, 10)}</b><br>${hz.join("–")} Hz`;
  const placement = { xanchor: "right", yanchor: "middle", xshift: -40, align: "right" };
  return annotation(text, 0, y, placement);
}

function valueLabel(name, y) {
  const placement = { textangle: -90, xanchor: "left", yanchor: "middle", xshift: -MARGIN.l };
  return annotation(`${name} (no unit)`, 0, y, placement);
}

/** A marker is [time, text, site]. Its line begins under its symbol. */
function markerLines(markers, bottomPx) {
  const drawn = markers.length > MAX_MARKER_LINES ? [] : markers;
  const x = drawn.flatMap(([timeS]) => [timeS, timeS, null]);
  const y = drawn.flatMap(() => [12, bottomPx, null]);
  return line(x, y, "rgba(29,39,51,0.16)", 1);
}

/** Each marker has as much of its text as fits before the next, and all of it under the pointer. */
function markerSymbols(markers, stopS, secondsPerPx) {
  const timesS = markers.map(([timeS]) => timeS);
  const labels = markers.map(([timeS, text], index) => {
    const nextS = timesS[index + 1] ?? stopS;
    const freePx = (nextS - timeS) / secondsPerPx - MARKER_SYMBOL_PX;
    const maxLength = Math.floor(freePx / CHARACTER_PX);
    const fits = maxLength >= Math.min(MIN_MARKER_CHARACTERS, text.length);
    // For "", Plotly would remove the element, and not make it again for a later text in its place.
    return fits ? label(text, maxLength) : " ";
  });
  const describe = ([timeS, text, site]) => `${formatDuration(timeS)} at ${site}: ${text}`;
  return {
    x: timesS,
    y: timesS.map(() => ROW_PX / 2),
    text: labels,
    hovertext: markers.map(describe).map(escapeHtml),
    hoverinfo: "text",
    mode: "markers+text",
    textposition: "middle right",
    textfont: { size: 11 },
    marker: { symbol: "triangle-down", size: 8, color: INK },
  };
}
