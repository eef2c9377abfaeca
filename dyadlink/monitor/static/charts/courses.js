// Each band's time course against its chance level, under the markers and who is speaking.

import { clock, el, update } from "/static/dom.js";
import {
  axis, BLUE, extent, Figure, INK, label, line, MUTED, note, ORANGE, plain, RULE, runs,
  shortened, timeAxis, valueName,
} from "./plot.js";

const MARGIN = { l: 138, r: 14, t: 2, b: 40 };
const LANE_PX = 16;
const GAP_PX = 8;
const LETTER_PX = 6.3;
const CHANCE_AREA = "#dde3ea";

export class Courses {
  everyMs = 500;

  constructor(outline, root) {
    Object.assign(this, { outline, root, figure: new Figure(200) });
    this.markers = el("ul", { class: "marker-list muted", "aria-label": "Latest markers" });
    this.element = el("div", {}, this.figure.element, this.markers);
  }

  query({ link, seconds }) {
    return ["courses", { link, seconds }];
  }

  async draw(data, { link, seconds }) {
    if (!data.times_s) return;
    const { outline, figure } = this;
    const bands = data.lines.length ? outline.bands : [];
    const stop = Math.max(data.stop_s, data.start_s + (seconds || 30));
    const lanesPx = LANE_PX * (outline.speakers.length + 1) + 4;
    const bandPx = Math.round(Math.min(96, Math.max(58, innerHeight / 12)));
    const innerPx = lanesPx + bands.length * (bandPx + GAP_PX);
    figure.resize(innerPx + MARGIN.t + MARGIN.b);
    const share = (px) => Math.max(0, 1 - px / innerPx);

    // All lanes are drawn on one pair of axes, whose unit upward is the pixel. That takes Plotly
    // a third of the time that a subplot for each would.
    const sheet = new Sheet(data.times_s);
    const names = ["Markers", ...outline.speakers.map((name) => `${label(name)} speaks`)];
    names.forEach((name, at) => sheet.tick(LANE_PX * (at + 0.5), name));
    data.speaking.forEach((shares, at) => {
      sheet.bar("heard", LANE_PX * (at + 1.5), (time) => shares[time] !== null);
      sheet.bar("speaks", LANE_PX * (at + 1.5), (time) => shares[time] >= 0.5);
    });
    const annotations = bands.map((band, at) => {
      const top = lanesPx + GAP_PX + at * (bandPx + GAP_PX);
      sheet.band(data.lines, at, top, bandPx, [data.start_s, stop]);
      const text = `<b>${plain(shortened(band.name, 10))}</b><br>${band.hz.join("–")} Hz`;
      const place = { xanchor: "right", yanchor: "middle", xshift: -40, align: "right" };
      return note(text, 0, share(top + bandPx / 2), place);
    });
    const name = bands.length ? valueName(data.lines[0].measure) : "";
    const upright = { textangle: -90, xanchor: "left", yanchor: "middle", xshift: -MARGIN.l };
    if (name) annotations.push(note(`${name} (no unit)`, 0, share((lanesPx + innerPx) / 2), upright));

    const perPx = (stop - data.start_s) / (figure.width - MARGIN.l - MARGIN.r);
    const traces = [...sheet.traces(name), ...markerTraces(data.markers, stop, perPx, innerPx)];
    this.describe(data, outline.links[link], name);
    await figure.draw(traces, {
      margin: MARGIN,
      annotations,
      xaxis: timeAxis(data.start_s, stop, { showgrid: false, ticks: "outside" }),
      yaxis: axis("", { range: [innerPx, 0], showgrid: false, tickfont: { size: 11 }, ...sheet.ticks }),
    });
    const known = data.times_s.filter((_, at) => data.lines[0]?.value.some((v) => v[at] !== null));
    Object.assign(this.root.dataset, { points: known.length, firstS: known[0] ?? "" });
  }

  describe(data, link, name) {
    const { figure } = this;
    const [measure, source, target] = link ?? [];
    if (!link) figure.name("Markers and speech. Nothing in this session has a synchrony.");
    else {
      const key = [[name, BLUE], ["chance", CHANCE_AREA, "area"]];
      if (data.lines.length > 1) key.push(["without speech", ORANGE], ["its chance", ORANGE, "dashed"]);
      const who = measure === "brain_audio" ? `Voice of ${source}, brain of ${target}` : `${source} and ${target}`;
      figure.name(who, ...key, ["p ≤ 0.05", BLUE, "bar"]);
    }
    const latest = data.markers.slice(-4).reverse();
    const items = latest.map(([time, text]) => el("li", {}, el("b", {}, clock(time)), ` ${text}`));
    const lacking = data.n_markers - data.markers.length;
    if (lacking) items.push(el("li", {}, `${lacking} of ${data.n_markers} markers are not drawn`));
    update(this.markers, ...items);
  }
}

// Gathers the strokes of all lanes into one trace for each kind of stroke.
class Sheet {
  ticks = { tickvals: [], ticktext: [] };
  strokes = {};

  constructor(times) {
    this.times = times;
    this.halfStep = times.length > 1 ? (times[1] - times[0]) / 2 : 0.125;
  }

  tick(y, text) {
    this.ticks.tickvals.push(y);
    this.ticks.ticktext.push(`${text} `);
  }

  add(kind, x, y, customdata = y) {
    const stroke = (this.strokes[kind] ??= { x: [], y: [], customdata: [] });
    stroke.x.push(...x, null);
    stroke.y.push(...y, null);
    stroke.customdata.push(...customdata, null);
  }

  bar(kind, y, holds) {
    for (const [first, last] of runs(this.times.length, holds)) {
      this.add(kind, [this.times[first] - this.halfStep, this.times[last] + this.halfStep], [y, y]);
    }
  }

  band(lines, band, top, height, across) {
    const all = lines.flatMap((one) => [...one.value[band], ...one.chance[band]]);
    const [least, most] = extent(all) ?? [0.1, 0.3];
    const low = Math.floor(least * 20 - 0.1) / 20;
    const high = Math.max(Math.ceil(most * 20) / 20, low + 0.15);
    const [ceiling, floor] = [top + 9, top + height];
    const place = (value) => (value === null ? null : floor - ((value - low) / (high - low)) * (floor - ceiling));
    this.tick(floor - 4, low.toFixed(2));
    this.tick(ceiling + 2, high.toFixed(2));
    for (const y of [ceiling, floor]) this.add(y === floor ? "floor" : "ceiling", across, [y, y]);
    lines.forEach((one, at) => {
      const [values, chance] = [one.value[band], one.chance[band]];
      this.add(`value ${at}`, this.times, values.map(place), values);
      this.bar(`above ${at}`, top + 2 + 4 * at, (time) => one.above[band][time] >= 0.5);
      if (at) return this.add("chance 1", this.times, chance.map(place));
      for (const [first, last] of runs(chance.length, (time) => chance[time] !== null)) {
        const times = this.times.slice(first, last + 1);
        const edge = chance.slice(first, last + 1).map(place);
        this.add("chance 0", [times[0], ...times, times.at(-1)], [floor, ...edge, floor]);
      }
    });
  }

  traces(name) {
    const hover = (words) => ({ hoverinfo: undefined, hovertemplate: `${words} %{customdata:.3f} at %{x:.1f} s<extra></extra>` });
    const looks = {
      "chance 0": [CHANCE_AREA, 0, { fill: "toself", fillcolor: CHANCE_AREA }],
      ceiling: [RULE, 1],
      floor: ["#aab3bd", 1],
      heard: ["#c3cad2", 1],
      speaks: [MUTED, 9],
      "above 0": [BLUE, 3],
      "above 1": [ORANGE, 3],
      "chance 1": [ORANGE, 1, { dash: "3px,3px" }],
      "value 1": [ORANGE, 1.5, hover("Without speech:")],
      "value 0": [BLUE, 2, hover(`${name}:`)],
    };
    return Object.entries(looks).map(([kind, [color, width, more]]) => {
      const { x, y, customdata } = this.strokes[kind] ?? { x: [], y: [] };
      return line(x, y, color, width, { ...more, customdata, meta: kind });
    });
  }
}

// Each marker has as much of its text as there is room for, and all of it under the pointer.
function markerTraces(markers, stop, secondsPerPx, bottom) {
  const times = markers.map(([time]) => time);
  const text = markers.map(([time, words], at) => {
    const room = Math.floor((((times[at + 1] ?? stop) - time) / secondsPerPx - 14) / LETTER_PX);
    return room >= Math.min(5, words.length) ? plain(shortened(words, room)) : "";
  });
  const drops = times.length > 40 ? [] : times;
  return [
    line(drops.flatMap((time) => [time, time, null]), drops.flatMap(() => [12, bottom, null]), "rgba(29,39,51,0.16)", 1),
    {
      x: times,
      y: times.map(() => LANE_PX / 2),
      text,
      hovertext: markers.map(([time, words, site]) => plain(`${clock(time)} at ${site}: ${words}`)),
      hoverinfo: "text",
      mode: "markers+text",
      textposition: "middle right",
      textfont: { size: 11 },
      marker: { symbol: "triangle-down", size: 8, color: INK },
    },
  ];
}
