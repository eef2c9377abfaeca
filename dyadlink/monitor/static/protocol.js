// The protocol's progress and controls, and whether this site's participants have their pages open.

import { command, onConnection, poll } from "./connection.js";
import { el, icon, oncePerClick, patchChildren } from "./dom.js";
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
  const blocksUrl = () => (status?.has_protocol && !card.hasBlocks ? "/api/protocol/blocks" : null);
  poll(blocksUrl, POLL_MS, (labels) => card.listBlocks(labels));
}

class ProtocolCard {
  progress = {}; // the latest answer of /api/protocol

  constructor() {
    const start = oncePerClick(() => sendAction("start"));
    const pauseOrResume = oncePerClick(() => sendAction(this.isPaused ? "resume" : "pause"));
    // These name their step or block, so that a late click cannot hit the next one.
    const skip = oncePerClick(() => sendAction("skip", this.progress.step));
    const repeat = oncePerClick(() => sendAction("repeat", this.progress.latest_block));
    const goTo = oncePerClick(() => this.goToChosenBlock());
    this.startButton = el("button", { class: "primary", onclick: start }, "Start the protocol");
    // One button for both, so that it keeps the keyboard's focus.
    this.pauseButton = el("button", { onclick: pauseOrResume });
    this.skipButton = el("button", { onclick: skip }, "Skip");
    this.buttons = [this.startButton, this.pauseButton, this.skipButton];
    this.repeatButton = el("button", { onclick: repeat });
    this.blocks = el("select", { "aria-label": "Block to go to", required: true });
    this.goButton = el("button", { onclick: goTo }, "Go");
    this.jumps = el("div", { class: "row jumps" }, this.blocks, this.goButton, this.repeatButton);
    this.position = el("p", { class: "position" });
    this.bar = el("div");
    this.remainder = el("p", { class: "muted" });
    this.pages = el("p", { class: "pages" });
    this.element = el("div", { class: "card" },
      el("div", { class: "row" }, el("h2", {}, "Protocol"), this.position, this.buttons),
      el("div", { class: "meter" }, this.bar),
      el("div", { class: "row" }, this.remainder, this.pages),
      this.jumps,
    );
  }

  get isPaused() {
    return this.progress.phase === "paused";
  }

  get hasBlocks() {
    return this.blocks.length > 0;
  }

  enable(isEnabled) {
    for (const control of this.element.querySelectorAll("button, select")) {
      control.disabled = !isEnabled;
    }
  }

  listBlocks(labels) {
    if (!labels.length) return;
    const options = labels.map((label, index) =>
      el("option", { value: index + 1 }, `${index + 1}: ${label}`),
    );
    this.blocks.replaceChildren(el("option", { value: "" }, "Go to block…"), ...options);
  }

  async goToChosenBlock() {
    if (!this.blocks.reportValidity()) return;
    const reply = await sendAction("goto", Number(this.blocks.value));
    if (!reply.is_error) this.blocks.value = "";
  }

  draw(progress, participantQuery) {
    this.progress = progress;
    const isIdle = progress.phase in IDLE_PHASES;
    this.startButton.hidden = progress.phase !== "waiting";
    this.pauseButton.hidden = isIdle;
    this.skipButton.hidden = isIdle;
    this.jumps.hidden = isIdle && progress.phase !== "finished";
    this.repeatButton.hidden = !progress.latest_block;
    patchChildren(this.repeatButton, `Repeat block ${progress.latest_block}`);
    patchChildren(this.pauseButton, this.isPaused ? "Resume" : "Pause");
    if (isIdle) {
      patchChildren(this.position, IDLE_PHASES[progress.phase]);
      patchChildren(this.remainder, "");
    } else {
      patchChildren(this.position, ...describePosition(progress));
      patchChildren(this.remainder, describeRemainder(progress));
    }
    const shareDone = progress.phase === "finished" ? 1 : (progress.share_done ?? 0);
    this.bar.style.width = `${100 * shareDone}%`;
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
