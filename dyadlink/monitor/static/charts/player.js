// The controls of a playback. Each page has its own position, and a reload keeps it.

import { poll } from "../connection.js";
import { el } from "../dom.js";
import { formatDuration } from "../format.js";

const SPEEDS = [0.5, 1, 2, 4, 8, 16];
const JUMP_S = 10;
const POLL_MS = 500;
const TICK_MS = 100;
// A browser delays the timers of a hidden page. The playback must not leap by all that time.
const MAX_TICK_MS = 1000;

export class Player {
  // The latest answer of /api/charts/playback. The engine has computed the charts up to `ready_s`.
  progress = null;
  isPlaying = false;
  // Where the user wants to be, which may be ahead of the engine.
  targetS = Number(sessionStorage.getItem("position")) || 0;

  constructor() {
    this.playButton = el("button", { class: "primary", onclick: () => this.toggle() }, "Play");
    this.slider = el("input", { type: "range", step: 1, "aria-label": "Position" });
    this.slider.addEventListener("input", () => this.seek(Number(this.slider.value)));
    const speeds = SPEEDS.map((speed) => el("option", { value: speed }, `${speed} ×`));
    this.speed = el("select", {}, speeds);
    this.speed.value = 1;
    this.time = el("span", { class: "time" });
    this.computed = el("span", { class: "muted" });
    this.notes = el("ul", { class: "notes" });
    const controls = el("div", { class: "choices" },
      this.playButton,
      this.jumpButton(`Back ${JUMP_S} s`, -JUMP_S),
      this.jumpButton(`Forward ${JUMP_S} s`, JUMP_S),
      this.slider,
      this.time,
      el("label", { class: "choice" }, "Speed", this.speed),
      this.computed,
    );
    const attributes = { class: "card player", role: "group", "aria-label": "Playback" };
    this.element = el("div", attributes, controls, this.notes);

    poll(() => "/api/charts/playback", POLL_MS, (progress) => this.setProgress(progress));
    this.lastTickMs = performance.now();
    setInterval(() => this.tick(), TICK_MS);
  }

  /** The time that the charts show: the target, or as near to it as the engine has come. */
  get positionS() {
    return Math.min(this.targetS, this.progress?.ready_s ?? 0);
  }

  get endS() {
    return this.progress.is_done ? this.progress.ready_s : this.progress.last_s;
  }

  jumpButton(text, seconds) {
    return el("button", { onclick: () => this.seek(this.positionS + seconds) }, text);
  }

  setProgress(progress) {
    if (progress.notes.join() !== this.progress?.notes.join()) {
      this.notes.replaceChildren(...progress.notes.map((note) => el("li", {}, note)));
    }
    this.progress = progress;
    this.slider.min = Math.floor(progress.first_s);
    this.slider.max = Math.ceil(this.endS);
    this.seek(this.targetS);
  }

  toggle() {
    if (!this.progress) return;
    this.isPlaying = !this.isPlaying;
    const startsAgain = this.isPlaying && this.targetS >= this.endS;
    this.seek(startsAgain ? 0 : this.targetS);
  }

  tick() {
    const nowMs = performance.now();
    const elapsedS = Math.min(nowMs - this.lastTickMs, MAX_TICK_MS) / 1000;
    this.lastTickMs = nowMs;
    if (!this.isPlaying) return;
    const nextS = this.targetS + elapsedS * this.speed.value;
    if (nextS >= this.endS && this.progress.is_done) this.isPlaying = false;
    // It waits for the engine, but does not go back to it.
    const reachableS = Math.min(nextS, this.progress.ready_s);
    this.seek(Math.max(this.targetS, reachableS));
  }

  seek(timeS) {
    if (!this.progress) return;
    this.targetS = Math.max(this.progress.first_s, Math.min(timeS, this.endS));
    sessionStorage.setItem("position", this.targetS);
    this.draw();
  }

  draw() {
    const time = `${formatDuration(this.positionS)} of ${formatDuration(this.endS)}`;
    this.playButton.textContent = this.isPlaying ? "Pause" : "Play";
    this.slider.value = this.targetS;
    this.slider.setAttribute("aria-valuetext", time);
    this.time.textContent = time;
    this.computed.textContent = this.describeProgress();
  }

  describeProgress() {
    const { ready_s, is_done } = this.progress;
    if (is_done) return "";
    const computed = `Computed up to ${formatDuration(ready_s)}`;
    if (this.targetS <= ready_s) return computed;
    return `${computed}, on the way to ${formatDuration(this.targetS)}`;
  }
}
