// The first two verdicts, and the table of measurements behind them: one row for each site.

import { el, sign, update } from "./dom.js";
import { onStatus, setVerdict } from "./shell.js";

const COLUMNS = [
  ["Site", 12], ["Samples written", 23], ["Sound, peak dBFS", 24], ["Hears", 14], ["Link and clock", 17], ["Disk", 10],
];
const PHASES = {
  running: ["good", "recording"],
  ready: ["idle", "ready"],
  opening: ["idle", "getting ready"],
  ended: ["idle", "ended"],
};
const METER_FLOOR_DB = -60;
const CLIPPING_DB = -0.5;

export function mount(section) {
  const body = el("tbody");
  const heads = COLUMNS.map(([name, width]) => el("th", { scope: "col", style: `width: ${width}%` }, name));
  section.append(el("table", {}, el("thead", {}, el("tr", {}, heads)), body));
  onStatus((status) => {
    for (const [name, { level, headline, detail }] of Object.entries(status.verdicts)) {
      setVerdict(name, level, headline, detail);
    }
    update(body, ...status.sites.map((site) => row(site, status)));
  });
}

const line = (...parts) => el("div", {}, ...parts);
const quiet = (text) => el("div", { class: "muted" }, text);
const flagged = (level, text) => el("div", { class: level }, sign(level), " ", text);
const figure = (value, digits = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const ms = (seconds, digits = 1) => `${figure(seconds * 1000, digits)} ms`;

function row(site, status) {
  const isHere = site.name === status.site;
  const isRunning = status.elapsed_s != null;
  let state = PHASES[site.phase] ?? [isRunning ? "bad" : "idle", site.phase];
  if (isHere && status.phase.startsWith("end")) state = PHASES.ended;
  const head = el("th", { scope: "row" },
    line(el("span", { class: "name" }, site.name), isHere && el("span", { class: "muted" }, " here")),
    flagged(...state),
  );
  const cells = site.phase === "not connected"
    ? [el("td", { colspan: 5, class: "muted" }, isRunning
        ? `Nothing is known of ${site.name} while the link is down. It records without the link.`
        : `${site.name} has not connected yet.`)]
    : [written, levels, hears, link, disk].map((cell) => el("td", {}, cell(site, isHere)));
  return el("tr", { "data-site": site.name }, head, cells);
}

function written(site) {
  const count = ({ name, samples, sfreq }) => {
    const isStalled = site.stalled.includes(name);
    const rate = sfreq && site.amplifiers.includes(name) ? ` ${figure(sfreq, 1)} Hz` : "";
    const level = isStalled ? "bad" : samples && site.phase === "running" ? "good" : "idle";
    return el("div", { class: `pair ${isStalled ? "bad" : ""}`, "data-stream": name },
      el("span", {},
        el("span", { class: level }, sign(level)), " ", name,
        isStalled ? " stopped" : el("span", { class: "muted" }, rate),
      ),
      el("span", {}, figure(samples)),
    );
  };
  return site.streams.map(count);
}

function levels(site) {
  const meters = Object.entries(site.levels).map(([name, db]) => {
    const share = Math.min(1, Math.max(0, 1 - db / METER_FLOOR_DB));
    const reading = db >= CLIPPING_DB ? el("strong", { class: "bad" }, "clips")
      : el("span", {}, db <= -100 ? "silent" : figure(db).replace("-", "−"));
    return el("div", { class: "level", "data-track": name },
      el("span", { title: name }, name),
      el("div", { class: "meter" }, el("div", { style: `width: ${share * 100}%` })),
      reading,
    );
  });
  return meters.length ? meters : quiet(site.microphones.length ? "no sound" : "no microphone");
}

function hears(site) {
  const voices = site.voices.flatMap((voice) => [
    voice.delay_s == null ? flagged("bad", `not ${voice.site}`) : line(`${voice.site}, ${ms(voice.delay_s, 0)}`),
    quiet(`${figure(voice.dropouts)} dropout${voice.dropouts === 1 ? "" : "s"}`
      + (voice.dropouts ? `, ${figure(voice.concealed_s, 2)} s` : "")),
  ]);
  return voices.length ? voices : quiet("nothing to play");
}

function link(site) {
  const bound = site.clock_bound_s;
  return [
    site.round_trip_s != null && line(`round trip ${ms(site.round_trip_s)}`),
    bound == null ? quiet("clock not measured")
      : line(bound === 0 ? "keeps session time" : `clock within ${ms(bound, 2)}`),
    bound > 0 && site.clock_age_s > 2 && flagged("warn", `probed ${figure(site.clock_age_s)} s ago`),
    site.utc_bound_s != null && line(`UTC within ${ms(site.utc_bound_s)}`),
  ];
}

function disk({ disk_free_bytes: free, disk_lasts_s: lasts, troubled }) {
  if (free == null) return quiet("not measured");
  const size = free < 1e9 ? `${figure(free / 1e6)} MB` : `${figure(free / 1e9, free < 1e10 ? 1 : 0)} GB`;
  const time = lasts > 360_000 ? "over 100 h" : lasts > 7200 ? `${figure(lasts / 3600)} h` : `${figure(lasts / 60)} min`;
  const text = `${size} free`;
  return [troubled.includes("disk") ? flagged("bad", text) : line(text), lasts != null && quiet(`for ${time}`)];
}
