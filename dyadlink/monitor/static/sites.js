// The table of the measurements behind the verdicts, with one row for each site.

import { onStatus } from "./connection.js";
import { el, icon, patchChildren } from "./dom.js";
import { formatCount, formatNumber } from "./format.js";

const NAME_COLUMN = { title: "Site", widthPercent: 12 };
// `cell` returns the content for one site.
const COLUMNS = [
  { title: "Samples written", widthPercent: 23, cell: samplesCell },
  { title: "Audio, peak dBFS", widthPercent: 24, cell: levelsCell },
  { title: "Hears", widthPercent: 14, cell: hearingCell },
  { title: "Link and clock", widthPercent: 17, cell: linkCell },
  { title: "Disk", widthPercent: 10, cell: diskCell },
];
const PHASES = {
  running: { level: "good", text: "recording" },
  ready: { level: "idle", text: "ready" },
  opening: { level: "idle", text: "getting ready" },
  ended: { level: "idle", text: "ended" },
};
// Peak levels: the left end of a meter, digital silence, and as good as full scale.
const METER_FLOOR_DB = -60;
const SILENT_DB = -100;
const CLIPPING_DB = -0.5;
// Clocks are probed many times a second, so an older estimate is worth a warning.
const STALE_CLOCK_S = 2;
const HOUR_S = 3600;
const MB = 1e6;
const GB = 1e9;

export function mount(section) {
  const headers = [NAME_COLUMN, ...COLUMNS].map(({ title, widthPercent }) =>
    el("th", { scope: "col", style: `width: ${widthPercent}%` }, title),
  );
  const body = el("tbody");
  section.append(el("table", {}, el("thead", {}, el("tr", {}, headers)), body));
  onStatus((status) => patchChildren(body, ...status.sites.map((site) => row(site, status))));
}

function row(site, status) {
  const isHere = site.name === status.site;
  const { level, text } = describePhase(site, status);
  const header = el("th", { scope: "row" },
    line(
      el("span", { class: "name" }, site.name),
      isHere && el("span", { class: "muted" }, " here"),
    ),
    lineWithIcon(level, text),
  );
  const cells = site.phase === "not connected"
    ? [disconnectedCell(site, status)]
    : COLUMNS.map(({ title, cell }) => el("td", { "data-title": title }, cell(site, status)));
  return el("tr", { "data-site": site.name }, header, cells);
}

function describePhase(site, status) {
  const isEnding = status.phase === "ending" || status.phase === "ended";
  if (site.name === status.site && isEnding) return PHASES.ended;
  if (site.phase in PHASES) return PHASES[site.phase];
  return { level: hasStarted(status) ? "bad" : "idle", text: site.phase };
}

function hasStarted(status) {
  return status.elapsed_s != null;
}

function disconnectedCell(site, status) {
  const text = hasStarted(status)
    ? `Nothing is known of ${site.name}. If only the link is down, it goes on recording.`
    : `${site.name} has not connected yet.`;
  return el("td", { colspan: COLUMNS.length, class: "muted" }, text);
}

function samplesCell(site) {
  return site.streams.map((stream) => streamLine(stream, site));
}

function streamLine({ name, samples, sfreq }, site) {
  const isStalled = site.stalled.includes(name);
  let level = "idle";
  if (isStalled) level = "bad";
  else if (samples && site.phase === "running") level = "good";
  const hasRate = sfreq && site.amplifiers.includes(name);
  const rate = el("span", { class: "muted" }, hasRate ? ` ${formatNumber(sfreq, 1)} Hz` : "");
  return el("div", { class: isStalled ? "pair bad" : "pair", "data-stream": name },
    el("span", {},
      el("span", { class: level }, icon(level)),
      " ",
      name,
      isStalled ? " stopped" : rate,
    ),
    el("span", {}, formatNumber(samples)),
  );
}

function levelsCell(site) {
  const levels = Object.entries(site.levels);
  if (!levels.length) return mutedLine(site.microphones.length ? "no audio" : "no microphone");
  return levels.map(([track, peakDb]) => levelMeter(track, peakDb));
}

function levelMeter(track, peakDb) {
  const fraction = Math.min(1, Math.max(0, 1 - peakDb / METER_FLOOR_DB));
  return el("div", { class: "level", "data-track": track },
    el("span", { title: track }, track),
    el("div", { class: "meter" }, el("div", { style: `width: ${fraction * 100}%` })),
    levelReading(peakDb),
  );
}

function levelReading(peakDb) {
  if (peakDb >= CLIPPING_DB) return el("strong", { class: "bad" }, "clips");
  if (peakDb <= SILENT_DB) return el("span", {}, "silent");
  return el("span", {}, formatNumber(peakDb).replace("-", "−"));
}

function hearingCell(site) {
  if (!site.voices.length) return mutedLine("nothing to play");
  return site.voices.flatMap(voiceLines);
}

/** Returns two lines on the audio from another site: its delay, and its dropouts. */
function voiceLines({ site, delay_s, dropouts, concealed_s }) {
  const delay = delay_s == null
    ? lineWithIcon("bad", `not ${site}`)
    : line(`${site}, ${formatMs(delay_s, 0)}`);
  const concealed = dropouts ? `, ${formatNumber(concealed_s, 2)} s` : "";
  return [delay, mutedLine(formatCount(dropouts, "dropout") + concealed)];
}

/** Each number is judged by the lab's limit, as in `check` and `calibrate`. */
function linkCell({ round_trip_s, clock_bound_s, clock_age_s, utc_bound_s }, { limits }) {
  const lines = [];
  if (round_trip_s != null) {
    const measured = `round trip ${formatMs(round_trip_s, 1)}`;
    const words = ["link is quick enough", "link is too slow"];
    lines.push(...judged(round_trip_s, limits.round_trip_s, words, measured));
  }
  if (clock_bound_s == null) {
    lines.push(mutedLine("clock not measured"));
  } else if (clock_bound_s === 0) {
    lines.push(line("reference clock"));
  } else if (clock_age_s > STALE_CLOCK_S) {
    lines.push(lineWithIcon("warn", `clock probed ${formatNumber(clock_age_s)} s ago`));
    lines.push(mutedLine(`within ${formatMs(clock_bound_s, 2)}`));
  } else {
    const measured = `within ${formatMs(clock_bound_s, 2)}`;
    const words = ["clock is in step", "clock is uncertain"];
    lines.push(...judged(clock_bound_s, limits.clock_bound_s, words, measured));
  }
  if (utc_bound_s != null) lines.push(line(`UTC within ${formatMs(utc_bound_s, 1)}`));
  return lines;
}

/** Returns a line of judgement and one with the measurement. A limit that is off is null. */
function judged(valueS, limitS, [withinText, pastText], measured) {
  if (limitS == null) return [line(measured)];
  const isWithin = valueS <= limitS;
  const judgement = isWithin ? lineWithIcon("good", withinText) : lineWithIcon("warn", pastText);
  const limit = `limit ${formatMs(limitS, limitS < 0.01 ? 2 : 0)}`;
  judgement.title = limit;
  return [judgement, mutedLine(isWithin ? measured : `${measured}, ${limit}`)];
}

function diskCell({ disk_free_bytes, disk_lasts_s, troubled }) {
  if (disk_free_bytes == null) return mutedLine("not measured");
  const free = `${formatBytes(disk_free_bytes)} free`;
  const lines = [troubled.includes("disk") ? lineWithIcon("bad", free) : line(free)];
  if (disk_lasts_s != null) lines.push(mutedLine(`for ${formatTimeLeft(disk_lasts_s)}`));
  return lines;
}

function line(...parts) {
  return el("div", {}, ...parts);
}

function mutedLine(text) {
  return el("div", { class: "muted" }, text);
}

function lineWithIcon(level, text) {
  return el("div", { class: level }, icon(level), " ", text);
}

function formatMs(seconds, decimals) {
  return `${formatNumber(seconds * 1000, decimals)} ms`;
}

function formatBytes(bytes) {
  if (bytes < GB) return `${formatNumber(bytes / MB)} MB`;
  const decimals = bytes < 10 * GB ? 1 : 0;
  return `${formatNumber(bytes / GB, decimals)} GB`;
}

function formatTimeLeft(seconds) {
  if (seconds > 100 * HOUR_S) return "over 100 h";
  if (seconds > 2 * HOUR_S) return `${formatNumber(seconds / HOUR_S)} h`;
  return `${formatNumber(seconds / 60)} min`;
}
