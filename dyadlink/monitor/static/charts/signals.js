// One participant's traces, a few channels at a time, and the quality of all their channels.

import { onStatus } from "../connection.js";
import { el } from "../dom.js";
import { Figure } from "./figure.js";
import {
  axis, BLUE, channelLabel, channelTicks, clamp, escapeHtml, GRID_SFREQ, INK, line, MUTED,
  polylines, timeAxis, VERMILION,
} from "./plot.js";
import { N_TRACES } from "./queries.js";

const HEIGHT_PX = 270;
// A trace is clipped this many rows from its own, so that it covers no more than its neighbours.
const CLIP_ROWS = 1.4;
// The ends of the axis of amplitudes, as multiples of the median.
const MIN_RELATIVE_RMS = 0.1;
const MAX_RELATIVE_RMS = 10;
// A channel is marked as bad if more than this fraction of its data was rejected.
const BAD_FRACTION = 0.5;
const MAX_BAD_LISTED = 6;
const MAX_TICKS = 16;
// With more channels than these, their labels are slanted, and their dots are smaller.
const MAX_UPRIGHT_LABELS = 6;
const DENSE_CHANNELS = 64;
const NOT_ANALYSED = "Which channels are in use is not known: the engine is behind or down.";
const QUALITY_MARGIN = { l: 66, r: 14, t: 4, b: 66 };

// A playback's status has neither of the two lists.
let status = {};
onStatus((latest) => {
  status = latest;
});

/** A playback does not judge the raw samples, so it calls no channel good. */
function goodWord() {
  return status.mode === "playback" ? "in use" : "good";
}

/** Returns why each of a participant's channels is bad by its raw samples, or by the operator. */
function badReasons(participant) {
  const found = (status.bad_channels ?? []).filter((one) => one.participant === participant);
  const own = status.markable?.find((one) => one.participant === participant);
  return new Map([
    ...(own?.marked_channels ?? []).map((channel) => [channel, "marked"]),
    ...found.map(({ channel, reason }) => [channel, reason]),
  ]);
}

export class Signals {
  static title = "Traces and quality";
  static menus = [];
  static isPerParticipant = true;
  static isAvailable = ({ brains }) => brains.length > 0;
  everyMs = 1000;
  traces = new Figure(HEIGHT_PX);
  quality = new Figure(HEIGHT_PX);

  constructor(outline, brainIndex) {
    this.brainIndex = brainIndex;
    const { name, channels } = outline.brains[brainIndex];
    this.participant = name;
    this.channels = channels;
    this.firstChannel = el("select");
    for (let first = 0; first < channels.length; first += N_TRACES) {
      const group = channels.slice(first, first + N_TRACES);
      this.firstChannel.append(el("option", { value: first }, `${group[0]} to ${group.at(-1)}`));
    }
    this.element = el("div", { class: "brain" },
      el("label", { class: "choice" }, `Channels of ${name}`, this.firstChannel),
      el("div", { class: "beside" }, this.traces.element, this.quality.element),
    );
  }

  query() {
    const parameters = { brain: this.brainIndex, channel: this.firstChannel.value };
    return { route: "signals", parameters };
  }

  async draw(data) {
    const { traces, quality } = this;
    const legend = [
      { text: goodWord(), color: BLUE, symbol: "dot" },
      { text: "bad or mostly rejected", color: VERMILION, symbol: "cross" },
    ];
    quality.setTitle("Quality of each channel", isAnalysed(data) ? legend : []);
    if (!data.traces) {
      traces.setTitle("Traces");
      traces.showMessage("No current data.");
      quality.showMessage("No current data.");
      return;
    }
    await this.drawTraces(data);
    await this.drawQuality(data);
  }

  /** `data.traces` is (rows, samples), in units of the rows' spacing. The y axis counts rows. */
  drawTraces(data) {
    if (data.is_uncleaned) {
      this.traces.setTitle("Traces before cleaning", [
        { text: "good", color: INK },
        { text: "bad", color: VERMILION },
        { text: "rejected", color: VERMILION, symbol: "bar" },
      ]);
      this.traces.setCaption(`The amplifier's own samples, ${GRID_SFREQ} a second, unfiltered.`);
    } else {
      this.traces.setTitle("Traces after cleaning");
      this.traces.setCaption("In a gap, the data are missing or were rejected.");
    }

    const timeOf = (sample) => data.start_s + sample / GRID_SFREQ;
    const names = this.channels.slice(data.first, data.first + data.traces.length);
    const reasons = badReasons(this.participant);
    // A bad channel can fill its neighbours' rows, so it is drawn faintly and under them.
    const good = line([], [], INK, 0.9);
    const bad = line([], [], VERMILION, 0.9, { opacity: 0.55 });
    const rejectedSpans = [];
    data.traces.forEach((samples, row) => {
      const toY = (value) => (value === null ? null : row - clamp(value, -CLIP_ROWS, CLIP_ROWS));
      const { x, y } = data.is_uncleaned && reasons.has(names[row]) ? bad : good;
      x.push(...samples.map((_, sample) => timeOf(sample)), null);
      y.push(...samples.map(toY), null);
      if (!data.is_uncleaned) return;
      for (const [first, stop] of data.unused[row]) {
        rejectedSpans.push([[timeOf(first), row], [timeOf(stop), row]]);
      }
    });
    const rejected = polylines(rejectedSpans, VERMILION, 18, { opacity: 0.3 });

    const spacings = Object.entries(data.apart).map(([unit, spacing]) => `${spacing} ${unit}`);
    return this.traces.draw([rejected, bad, good], {
      margin: { l: 84, r: 18, t: 4, b: 42 },
      xaxis: timeAxis(data.start_s, data.stop_s),
      yaxis: axis(`Rows ${spacings.join(" or ")} apart`, {
        range: [names.length - 0.3, -0.7],
        showgrid: false,
        tickfont: { size: 11 },
        tickvals: [...names.keys()],
        ticktext: names.map(channelLabel),
      }),
    });
  }

  /** Draws each channel's amplitude on the upper axis, y2, and how much was rejected on y. */
  drawQuality(data) {
    const nChannels = this.channels.length;
    const all = [...this.channels.keys()];
    const reasons = badReasons(this.participant);
    const isBad = (channel) => {
      return data.left_out[channel] > BAD_FRACTION || reasons.has(this.channels[channel]);
    };
    const good = all.filter((channel) => !isBad(channel));
    const bad = all.filter(isBad);
    const rejectedPercent = (channel) => 100 * data.left_out[channel];
    const relativeRms = (channel) => {
      const ratio = data.relative_rms[channel];
      return ratio === null ? null : clamp(ratio, MIN_RELATIVE_RMS, MAX_RELATIVE_RMS);
    };
    const points = (channels, marker, toY, yaxis) => ({
      x: channels,
      y: channels.map(toY),
      yaxis,
      mode: "markers",
      marker,
      hoverinfo: "text",
      hovertext: channels.map((channel) => this.describeChannel(data, channel)),
    });

    const bars = all
      .filter((channel) => data.left_out[channel] > 0)
      .map((channel) => [[channel, 0], [channel, rejectedPercent(channel)]]);
    const plotWidthPx = this.quality.widthPx - QUALITY_MARGIN.l - QUALITY_MARGIN.r;
    const barWidthPx = clamp((0.6 * plotWidthPx) / nChannels, 1, 12);
    const dot = { size: nChannels > DENSE_CHANNELS ? 3 : 6, color: isAnalysed(data) ? BLUE : MUTED };
    const cross = { symbol: "x", size: 8, color: VERMILION };
    const traces = [
      points(good, dot, relativeRms, "y2"),
      points(bad, cross, relativeRms, "y2"),
      polylines(bars, VERMILION, barWidthPx),
      points(bad, cross, rejectedPercent, "y"),
    ];

    const padding = 0.5 + nChannels / 80; // so that the first and last symbol are not cut
    const caption = isAnalysed(data) ? this.qualityCaption(bad, data.quality_s) : NOT_ANALYSED;
    this.quality.setCaption(caption);
    return this.quality.draw(traces, {
      margin: QUALITY_MARGIN,
      xaxis: axis("Channel", {
        range: [-padding, nChannels - 1 + padding],
        showgrid: false,
        tickfont: { size: 10 },
        tickangle: nChannels > MAX_UPRIGHT_LABELS ? -50 : 0,
        ...channelTicks(this.channels, MAX_TICKS),
      }),
      yaxis: axis("Rejected<br>(%)", {
        domain: [0, 0.33],
        range: [-4, 112],
        tickvals: [0, 50, 100],
      }),
      yaxis2: axis("RMS<br>(× median)", {
        domain: [0.42, 1],
        type: "log",
        range: [-1.1, 1.1], // in powers of ten
        tickvals: [MIN_RELATIVE_RMS, 0.3, 1, 3, MAX_RELATIVE_RMS],
      }),
    });
  }

  describeChannel({ rms, units, left_out }, channel) {
    const amplitude = rms[channel] === null ? "no data" : `${rms[channel]} ${units[channel]} RMS`;
    const fraction = left_out[channel];
    const rejected = fraction === null ? "" : `, ${Math.round(100 * fraction)} % rejected`;
    return `${escapeHtml(this.channels[channel])}: ${amplitude}${rejected}`;
  }

  qualityCaption(bad, seconds) {
    const nChannels = this.channels.length;
    const nGood = nChannels - bad.length;
    const inUse = `${nGood} of ${nChannels} ${goodWord()} over the last ${seconds} s.`;
    if (!bad.length) return inUse;
    const reasons = badReasons(this.participant);
    const names = bad
      .slice(0, MAX_BAD_LISTED)
      .map((channel) => this.channels[channel])
      .map((name) => `${name} (${reasons.get(name) ?? "mostly rejected or missing"})`);
    if (bad.length > MAX_BAD_LISTED) names.push(`${bad.length - MAX_BAD_LISTED} more`);
    return `${inUse} Bad: ${names.join(", ")}.`;
  }
}

function isAnalysed({ left_out }) {
  return left_out?.[0] != null;
}
