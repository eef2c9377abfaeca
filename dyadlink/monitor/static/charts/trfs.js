// One participant's temporal response functions (TRFs) at one channel, while listening and while
// speaking, and the signal that they predict beside the observed one.

import { el } from "../dom.js";
import { Figure } from "./figure.js";
import {
  axis, BLUE, dashOf, extent, GREEN, GRID_SFREQ, line, MUTED, timeAxis, VERMILION,
} from "./plot.js";

const HEIGHT_PX = 200;
const OBSERVED_COLOR = "#8b96a3";
// By condition.
const STYLES = {
  listening: { name: "listening", color: BLUE, symbol: "line" },
  speaking: { name: "speaking", color: VERMILION, symbol: "dashed" },
  always: { name: "all data", color: GREEN, symbol: "line" },
};
const PREDICTION_TITLE = "Predicted and observed signal";
const NO_TRF = "No current TRF. It needs this participant's data and some seconds of speech.";

export class Trfs {
  static title = "Responses (TRF)";
  static menus = [];
  static isPerParticipant = true;
  static isAvailable = ({ brains }) => brains.length > 0;
  everyMs = 1000;
  trfs = new Figure(HEIGHT_PX);
  prediction = new Figure(HEIGHT_PX);
  // The TRFs change less often than the prediction, and are drawn only when this changes.
  drawnTrfs = null;

  constructor(outline, brainIndex) {
    this.outline = outline;
    this.brainIndex = brainIndex;
    this.brain = outline.brains[brainIndex];
    const options = this.brain.channels.map((name, index) => el("option", { value: index }, name));
    this.channel = el("select", {}, el("option", { value: "" }, "Best predicted"), options);
    this.element = el("div", { class: "brain" },
      el("label", { class: "choice" }, `Channel of ${this.brain.name}`, this.channel),
      el("div", { class: "beside" }, this.trfs.element, this.prediction.element),
    );
  }

  query() {
    const parameters = { brain: this.brainIndex };
    if (this.channel.value) parameters.channel = this.channel.value;
    return { route: "responses", parameters };
  }

  async draw(data) {
    const { trfs, prediction } = this;
    if (!Object.keys(data.trfs ?? {}).length) {
      trfs.setTitle(`TRF of ${this.brain.name}`);
      prediction.setTitle(PREDICTION_TITLE);
      trfs.showMessage(NO_TRF);
      prediction.showMessage(NO_TRF);
      this.drawnTrfs = null;
      return;
    }
    const key = JSON.stringify([data.trfs, data.channel, trfs.widthPx]);
    if (key !== this.drawnTrfs) await this.drawTrfs(data);
    this.drawnTrfs = key;
    await this.drawPrediction(data);
  }

  drawTrfs(data) {
    const lagsMs = data.lags_s.map((lagS) => 1000 * lagS);
    const legend = [];
    const traces = [];
    for (const [condition, { weights, r, seconds }] of Object.entries(data.trfs)) {
      const { name, color, symbol } = STYLES[condition];
      const text = `${name}: r = ${r?.toFixed(2) ?? "n/a"} over ${seconds.toFixed(0)} s`;
      legend.push({ text, color, symbol });
      traces.push(line(lagsMs, weights, color, 2, { dash: dashOf(symbol), hoverinfo: "x+y" }));
    }
    this.trfs.setTitle(`TRF at ${this.brain.channels[data.channel]}`, legend);
    return this.trfs.draw(traces, {
      margin: { l: 66, r: 14, t: 6, b: 42 },
      xaxis: axis("Lag after the speech (ms)", { range: [0, lagsMs.at(-1)], hoverformat: ".0f" }),
      yaxis: axis(`Weight (${data.unit} / full scale)`, {
        zeroline: true,
        zerolinecolor: MUTED,
        hoverformat: ".3~r",
      }),
    });
  }

  drawPrediction({ observed, predicted, running_r, start_s, stop_s, unit }) {
    const accuracy =
      running_r === null ? "no prediction now" : `predicted: running r = ${running_r.toFixed(2)}`;
    this.prediction.setTitle(PREDICTION_TITLE, [
      { text: `observed, ${this.outline.trf_band.join("–")} Hz`, color: OBSERVED_COLOR },
      { text: accuracy, color: BLUE },
    ]);
    const timesS = observed.map((_, sample) => start_s + sample / GRID_SFREQ);
    const traces = [line(timesS, observed, OBSERVED_COLOR, 1), line(timesS, predicted, BLUE, 2)];
    const limit = amplitudeLimit([...observed, ...predicted]);
    return this.prediction.draw(traces, {
      margin: { l: 58, r: 18, t: 6, b: 42 },
      xaxis: timeAxis(start_s, stop_s),
      yaxis: axis(`Amplitude (${unit})`, { range: [-limit, limit] }),
    });
  }
}

/** Returns the largest magnitude, rounded up to one significant digit; or 1 if there is none. */
function amplitudeLimit(values) {
  const [least, greatest] = extent(values) ?? [0, 0];
  const peak = Math.max(Math.abs(least), Math.abs(greatest)) || 1;
  const decade = 10 ** Math.floor(Math.log10(peak));
  return Math.ceil(peak / decade) * decade;
}
