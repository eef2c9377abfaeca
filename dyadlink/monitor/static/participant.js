// The participant's page. It fetches its cues in advance, and shows each on time by its own clock.
//
// That clock is set by Cristian's algorithm: the server's time is taken to be from the middle of a
// request, and of the latest requests the one with the shortest round trip counts.

import { el, whenChanged } from "./dom.js";
import { formatDuration } from "./format.js";

const POLL_MS = 250;
// With no answer for this long, the cues may be out of date, and are not shown.
const LOST_AFTER_MS = 3000;
const MAX_CLOCK_PROBES = 20;
// Allows for the browser's rounding of its clock.
const CLOCK_TOLERANCE_MS = 2;
// An irregular countdown changes after a random time in this range.
const MIN_IRREGULAR_S = 3;
const MAX_IRREGULAR_S = 9;
const MIN_FONT_PERCENT = 30;
const FONT_STEP_PERCENT = 10;

const role = document.querySelector("#role");
const countdown = document.querySelector("#countdown");
const main = document.querySelector("main");

let answer = null; // the latest from /api/participant
let answeredAtMs = 0;
let clockProbes = []; // each is { roundTripMs, offsetMs }
let redrawTimer = null;
// The start of the cue whose countdown is shown, and when that changes next.
let countdownCueS = null;
let countdownChangesS = 0;

async function fetchCues() {
  const sentMs = performance.now();
  const signal = AbortSignal.timeout(LOST_AFTER_MS);
  const response = await fetch(`/api/participant${location.search}`, { signal });
  const receivedMs = performance.now();
  // A restarted site has another token, and at first no protocol. Keep the protocol's own words.
  if (!response.ok) return;
  const latest = await response.json();
  if (latest.is_stuck || (latest.refusal && answer?.words)) return;

  if (latest.now_s == null) clockProbes = [];
  else addClockProbe(sentMs, receivedMs, 1000 * latest.now_s);
  answer = latest;
  answeredAtMs = receivedMs;
}

function addClockProbe(sentMs, receivedMs, sessionMs) {
  const probe = {
    roundTripMs: receivedMs - sentMs,
    offsetMs: sessionMs - (sentMs + receivedMs) / 2,
  };
  // A probe that contradicts this one is from an earlier session, or from before a suspend.
  const consistent = clockProbes.filter(({ roundTripMs, offsetMs }) => {
    const errorBoundMs = roundTripMs + probe.roundTripMs + CLOCK_TOLERANCE_MS;
    return Math.abs(offsetMs - probe.offsetMs) < errorBoundMs;
  });
  clockProbes = [...consistent, probe].slice(-MAX_CLOCK_PROBES);
}

/** Returns the seconds since the session's start, or 0 before it. */
function elapsedS() {
  if (!clockProbes.length) return 0;
  let best = clockProbes[0];
  for (const probe of clockProbes) {
    if (probe.roundTripMs < best.roundTripMs) best = probe;
  }
  return (performance.now() + best.offsetMs) / 1000;
}

/** Shows what is due now, and sets a timer for the next change. */
function show() {
  clearTimeout(redrawTimer);
  if (!answer) return;
  if (answer.refusal) {
    main.replaceChildren(el("p", { class: "alone" }, answer.refusal));
    return;
  }
  const nowS = elapsedS();
  const cue = cueAt(nowS);
  whenChanged(main, [cue.phase, cue.start_s, innerWidth, innerHeight], () => {
    drawCue(cue, answer.words);
  });
  const countdownS = drawCountdown(cue, nowS);
  const nextS = Math.min(cue.end_s ?? Infinity, countdownS, nowS + POLL_MS / 1000);
  redrawTimer = setTimeout(show, Math.ceil(1000 * (nextS - nowS)));
}

function cueAt(nowS) {
  const cue = answer.cues.find(({ end_s }) => end_s == null || nowS < end_s);
  if (cue?.phase === "finished") return cue;
  if (performance.now() - answeredAtMs > LOST_AFTER_MS) return { phase: "lost" };
  if (!answer.cues.length) return { phase: "waiting" };
  return cue ?? { phase: "lost" };
}

/** Returns the time at which the countdown changes next. */
function drawCountdown({ start_s, due_s }, nowS) {
  if (due_s == null || answer.countdown === "off") {
    countdown.textContent = "";
    countdownCueS = null;
    return Infinity;
  }
  if (countdownCueS === start_s && nowS < countdownChangesS) return countdownChangesS;

  const leftS = Math.ceil(due_s - nowS);
  countdown.textContent = formatDuration(leftS);
  countdownCueS = start_s;
  if (answer.countdown === "irregular") {
    const waitS = MIN_IRREGULAR_S + Math.random() * (MAX_IRREGULAR_S - MIN_IRREGULAR_S);
    countdownChangesS = nowS + waitS;
  } else {
    countdownChangesS = due_s - leftS + 1;
  }
  return countdownChangesS;
}

function drawCue(cue, words) {
  const { phase } = cue;
  Object.assign(document.body.dataset, { phase, number: cue.number ?? "", role: cue.role ?? "" });
  if (phase !== "gap" && phase !== "block") {
    role.replaceChildren();
    main.replaceChildren(el("p", { class: "alone", dir: "auto" }, words[phase]));
    return;
  }
  role.replaceChildren(
    el("small", {}, phase === "gap" ? `${words.next}: ` : ""),
    Object.hasOwn(words, cue.role) ? words[cue.role] : cue.role,
    el("small", {}, cue.is_practice ? ` · ${words.practice}` : ""),
  );
  main.replaceChildren(...instructions(cue));
  shrinkToFit();
}

/** Returns the elements of a cue's text, or a fixation cross if it has none. */
function instructions({ title, text, questions }) {
  const parts = [];
  if (title) parts.push(el("h1", { dir: "auto" }, title));
  if (text) parts.push(el("p", { dir: "auto" }, text));
  if (questions.length) {
    parts.push(el("ol", { dir: "auto" }, questions.map((question) => el("li", {}, question))));
  }
  return parts.length ? parts : [el("p", { class: "cross", "aria-hidden": "true" }, "+")];
}

/** A participant cannot scroll. */
function shrinkToFit() {
  for (let percent = 100; percent >= MIN_FONT_PERCENT; percent -= FONT_STEP_PERCENT) {
    main.style.fontSize = `${percent}%`;
    if (main.scrollHeight <= main.clientHeight) break;
  }
}

function enterFullscreen() {
  document.documentElement.requestFullscreen?.();
  navigator.wakeLock?.request().catch(() => {}); // it is refused if the battery is low
}

addEventListener("click", enterFullscreen);
addEventListener("keydown", ({ key }) => {
  if (key.toLowerCase() === "f") enterFullscreen();
});
for (;;) {
  await fetchCues().catch(() => {}); // if the failures last, `cueAt` shows that
  show();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
