// The protocol's progress and controls, and whether this site's participants have their pages open.

import { command, onConnection, poll } from "./connection.js";
import { el, icon, patchChildren } from "./dom.js";
import { formatDuration } from "./format.js";

const POLL_MS = 250;
// The phases in which there is no current block.
const IDLE_PHASES = {
  "no session": "Waiting for the session to start",
  waiting: "Not started",
  finished: "Finished. Stop the session when you are ready.",
};

export function mount(section) {
  const card = new ProtocolCard();
  let status = null;
  onConnection((connection, latestStatus) => {
    status = latestStatus;
    card.enable(connection === "live" && status.phase === "recording");
  });
  const nextUrl = () => (status?.has_protocol ? "/api/protocol" : null);
  poll(nextUrl, POLL_MS, (progress) => {
    if (!progress.phase) return;
    if (!card.element.isConnected) section.append(card.element);
    card.draw(progress, status.participant_query);
  });
}

class ProtocolCard {
  progress = {}; // the latest answer of /api/protocol

  constructor() {
    const start = () => sendAction("start");
    const pauseOrResume = () => sendAction(this.isPaused ? "resume" : "pause");
    // It names the step, so that a late click cannot skip the next one.
    const skip = () => sendAction("skip", this.progress.step);
    this.startButton = el("button", { class: "primary", onclick: start }, "Start the protocol");
    // One button for both, so that it keeps the keyboard's focus.
    this.pauseButton = el("button", { onclick: pauseOrResume });
    this.skipButton = el("button", { onclick: skip }, "Skip");
    this.buttons = [this.startButton, this.pauseButton, this.skipButton];
    this.position = el("p", { class: "position" });
    this.bar = el("div");
    this.remainder = el("p", { class: "muted" });
    this.pages = el("p", { class: "pages" });
    this.element = el("div", { class: "card" },
      el("div", { class: "row" }, el("h2", {}, "Protocol"), this.position, this.buttons),
      el("div", { class: "meter" }, this.bar),
      el("div", { class: "row" }, this.remainder, this.pages),
    );
  }

  get isPaused() {
    return this.progress.phase === "paused";
  }

  enable(isEnabled) {
    for (const button of this.buttons) button.disabled = !isEnabled;
  }

  draw(progress, participantQuery) {
    this.progress = progress;
    const isIdle = progress.phase in IDLE_PHASES;
    this.startButton.hidden = progress.phase !== "waiting";
    this.pauseButton.hidden = isIdle;
    this.skipButton.hidden = isIdle;
    patchChildren(this.pauseButton, this.isPaused ? "Resume" : "Pause");
    if (isIdle) {
      patchChildren(this.position, IDLE_PHASES[progress.phase]);
      patchChildren(this.remainder, "");
    } else {
      patchChildren(this.position, ...describePosition(progress));
      patchChildren(this.remainder, describeRemainder(progress));
    }
    this.bar.style.width = `${100 * (progress.share_done ?? 0)}%`;
    patchChildren(this.pages, ...progress.pages.map((page) => pageLink(page, participantQuery)));
  }
}

function sendAction(subject, value = 0) {
  return command({ action: "protocol", subject, value });
}

function describePosition({ phase, number, n_blocks, is_gap, label, left_s }) {
  return [
    phase === "paused" ? el("strong", { class: "warn" }, icon("warn"), " Paused. ") : "",
    `${is_gap ? "Before block" : "Block"} ${number} of ${n_blocks}: `,
    el("strong", {}, label),
    ` · ${formatDuration(Math.ceil(left_s))} left`,
  ];
}

function describeRemainder({ next, all_left_s }) {
  const then = next ? `Then ${next}. ` : "";
  return `${then}${formatDuration(Math.ceil(all_left_s))} left in all.`;
}

/** `participantQuery` has the participant's token, if the monitor needs one. */
function pageLink({ name, is_open }, participantQuery) {
  let href = `/participant?${new URLSearchParams({ name })}`;
  if (participantQuery) href += `&${participantQuery}`;
  const level = is_open ? "good" : "warn";
  return el("span", { class: level },
    icon(level),
    " ",
    el("a", { href, target: "_blank" }, `The page of ${name}`),
    is_open ? " is open" : " is not open",
  );
}
