// The bar that stays in sight: which site, what it is doing, whether this page is live, and Stop.

import { clock, el, timeOfDay, update, whenChanged } from "./dom.js";
import { command, onLink, post } from "./shell.js";

const [title, phase, count, start, stop, banner, dialog] = [
  "title", "phase", "alarm-count", "start", "stop", "banner", "confirm",
].map((id) => document.getElementById(id));

const REMEDIES = {
  gone: "It may still be recording: look at its terminal. The page keeps trying.",
  stuck: "The site has stopped reporting. Look at its terminal and its computer.",
  refused: "The site has a new token. Open the address that its terminal shows.",
};

export function mount() {
  let liveAt = null;
  let latest = null;
  start.addEventListener("click", () => command({ action: "start" }));
  stop.addEventListener("click", () => confirmStop(latest));
  onLink((link, status, reason) => {
    latest = status;
    if (link === "live") liveAt = Date.now() / 1000;
    const name = status ? status.session + (status.site ? ` at ${status.site}` : "") : "dyadlink";
    const unseen = status?.alarms.filter((alarm) => !alarm.is_acknowledged).length ?? 0;
    const alarms = `${unseen} alarm${unseen === 1 ? "" : "s"}`;
    const prefix = { lost: "NOT LIVE · ", ended: "Ended · " }[link] ?? (unseen ? `⚠ ${alarms} · ` : "");
    whenChanged(title, [prefix, name, alarms], () => {
      title.textContent = name;
      document.title = prefix + name;
      count.textContent = `⚠ ${alarms}`;
      count.hidden = !unseen;
    });
    phase.dataset.phase = link === "lost" ? link : status.phase;
    update(phase, link === "lost" ? "Not live" : doing(status));
    start.hidden = !(link === "live" && status.start === "manual" && status.phase === "waiting");
    stop.disabled = link !== "live" || status.phase === "ending";
    if (stop.disabled) dialog.close();
    whenChanged(banner, [link, reason], () => drawBanner(link, status, reason, liveAt));
  });
}

function doing({ phase, elapsed_s, length_s }) {
  if (phase === "recording") {
    return `Recording ${clock(elapsed_s)}${length_s ? ` of ${clock(length_s)}` : ""}`;
  }
  if (phase === "ended") return elapsed_s == null ? "Ended" : `Ended at ${clock(elapsed_s)}`;
  return { opening: "Opening the devices", waiting: "Not started", ending: "Closing the files" }[phase] ?? "";
}

function drawBanner(link, status, reason, liveAt) {
  banner.hidden = link === "live";
  banner.className = link === "ended" && status.ending.is_complete ? "calm" : "";
  if (link === "lost") {
    const since = liveAt ? ` at ${timeOfDay(liveAt)}` : "";
    const lost = `This page lost its site${since}. Nothing on it is live.`;
    banner.replaceChildren(el("strong", {}, lost), REMEDIES[reason]);
  } else if (link === "ended") {
    const rest = status.ending.error ?? "Its terminal says where the files are.";
    const ended = `${status.site} has ended, and this page is no longer live.`;
    banner.replaceChildren(el("strong", {}, ended), status.elapsed_s == null && !status.ending.error ? "" : rest);
  }
}

function confirmStop(status) {
  const choice = (label, kind, act) =>
    el("button", { class: kind, autofocus: !act, onclick: () => (dialog.close(), act?.()) }, label);
  const isRunning = status.phase === "recording";
  const hasOthers = isRunning && status.sites.length > 1;
  dialog.replaceChildren(
    el("h2", { id: "confirm-title" }, isRunning ? "Stop the session?" : `Close ${status.site}?`),
    el("p", {}, isRunning
      ? "The recording ends and the participants no longer hear each other. What is recorded is kept."
      : "The session has not started, so nothing is recorded."),
    el("div", { class: "row" },
      choice(isRunning ? "Keep recording" : "Keep waiting", ""),
      choice(hasOthers ? `Stop only ${status.site}` : "Stop", hasOthers ? "" : "danger", () => post("stop", {})),
      hasOthers && choice("Stop all sites", "danger", () => command({ action: "stop" })),
    ),
  );
  dialog.showModal();
}
