// The bar that always stays in view: the site, its phase, whether the page is live, Start and Stop.

import { describeVerdict } from "./assessment.js";
import { command, onConnection, post } from "./connection.js";
import { el, oncePerClick, patchChildren, whenChanged } from "./dom.js";
import { formatCount, formatDuration, formatTimeOfDay } from "./format.js";

// By the reason for which the connection is lost.
const REMEDIES = {
  gone: "It may still be recording: look at its terminal. The page keeps trying.",
  stuck: "The site has stopped reporting. Look at its terminal and its computer.",
  refused: "The site has a new token. Open the address that its terminal shows.",
};
const PLAYBACK_GONE = "The playback has been ended in its terminal. Start it again to go on.";
const PHASE_LABELS = {
  opening: "Opening the devices",
  waiting: "Not started",
  ending: "Closing the files",
};

const title = document.querySelector("#title");
const phaseLabel = document.querySelector("#phase");
const alarmCount = document.querySelector("#alarm-count");
const startButton = document.querySelector("#start");
const stopButton = document.querySelector("#stop");
const banner = document.querySelector("#banner");
const dialog = document.querySelector("#confirm");

export function mount() {
  let lastLiveS = null; // Unix time
  let latestStatus = null;
  startButton.addEventListener("click", oncePerClick(() => command({ action: "start" })));
  stopButton.addEventListener("click", () => {
    drawStopDialog(latestStatus);
    dialog.showModal();
  });
  onConnection((connection, status, reason) => {
    latestStatus = status;
    if (connection === "live") lastLiveS = Date.now() / 1000;
    drawTitle(connection, status);
    drawPhase(connection, status);
    drawButtons(connection, status);
    if (dialog.open) drawStopDialog(status);
    whenChanged(banner, [connection, reason], () => {
      drawBanner(connection, status, reason, lastLiveS);
    });
  });
}

/** The browser tab's title has the alarms too, for a page that is in the background. */
function drawTitle(connection, status) {
  const name = sessionName(status);
  const nAlarms = status?.incidents?.filter((one) => !one.is_acknowledged).length ?? 0;
  const alarms = `⚠ ${formatCount(nAlarms, "alarm")}`;
  let prefix = "";
  if (connection === "lost") prefix = "NOT LIVE · ";
  else if (connection === "ended") prefix = "Ended · ";
  else if (nAlarms) prefix = `${alarms} · `;
  whenChanged(title, [prefix, name, alarms], () => {
    title.textContent = name;
    document.title = prefix + name;
    alarmCount.textContent = alarms;
    alarmCount.hidden = !nAlarms;
  });
}

function sessionName(status) {
  if (!status) return "dyadlink";
  if (status.mode === "playback") return `Playback of ${status.session}`;
  return status.site ? `${status.session} at ${status.site}` : status.session;
}

function drawPhase(connection, status) {
  const isLost = connection === "lost";
  phaseLabel.dataset.phase = isLost ? "lost" : status.phase;
  patchChildren(phaseLabel, isLost ? "Not live" : describePhase(status));
}

function describePhase({ mode, phase, elapsed_s, length_s }) {
  if (mode === "playback") return "A recording, not a live session";
  if (phase === "recording") {
    const length = length_s ? ` of ${formatDuration(length_s)}` : "";
    return `Recording ${formatDuration(elapsed_s)}${length}`;
  }
  if (phase === "ended") {
    return elapsed_s == null ? "Ended" : `Ended at ${formatDuration(elapsed_s)}`;
  }
  return PHASE_LABELS[phase] ?? "";
}

function drawButtons(connection, status) {
  const isLive = connection === "live";
  const canStart = isLive && status.start === "manual" && status.phase === "waiting";
  const canStop = isLive && status.phase !== "ending";
  startButton.hidden = !canStart;
  stopButton.disabled = !canStop;
  if (!canStop) dialog.close();
}

function drawBanner(connection, status, reason, lastLiveS) {
  banner.hidden = connection === "live";
  const isCalm = connection === "ended" ? status.ending.is_complete : reason === "closing";
  banner.className = isCalm ? "calm" : "";
  if (reason === "closing") {
    const headline = `${status.site} was stopped, and was closing its files when it last answered.`;
    banner.replaceChildren(el("strong", {}, headline), " Its terminal says how it ended.");
  } else if (connection === "lost") {
    const when = lastLiveS ? ` at ${formatTimeOfDay(lastLiveS)}` : "";
    const headline = `This page lost the connection to its site${when}. Nothing on it is live.`;
    const remedy = status?.mode === "playback" ? PLAYBACK_GONE : REMEDIES[reason];
    banner.replaceChildren(el("strong", {}, headline), remedy);
  } else if (connection === "ended") {
    const headline = `${status.site} has ended, and this page is no longer live. `;
    const hasRecorded = status.elapsed_s != null;
    const verdict = status.assessment ? `${describeVerdict(status.assessment, true)} ` : "";
    const files = hasRecorded ? `${verdict}The files are in ${status.folder}` : "";
    banner.replaceChildren(el("strong", {}, headline), status.ending.error ?? files);
  }
}

/** An open dialog follows the session, which another site's operator can start meanwhile. */
function drawStopDialog(status) {
  whenChanged(dialog, status.phase, () => fillStopDialog(status));
}

function fillStopDialog(status) {
  const isRecording = status.phase === "recording";
  const stopThisSite = () => post("stop", {});
  const stopAllSites = () => command({ action: "stop" });

  const cancel = dialogButton(isRecording ? "Keep recording" : "Keep waiting", "");
  cancel.autofocus = true;
  const buttons = [cancel];
  if (isRecording && status.sites.length > 1) {
    buttons.push(dialogButton(`Stop only ${status.site}`, "", stopThisSite));
    buttons.push(dialogButton("Stop all sites", "danger", stopAllSites));
  } else {
    buttons.push(dialogButton("Stop", "danger", stopThisSite));
  }

  const question = isRecording ? "Stop the session?" : `Close ${status.site}?`;
  const consequence = isRecording
    ? "The recording ends and the participants no longer hear each other. What is recorded is kept."
    : "The session has not started, so nothing is recorded.";
  dialog.replaceChildren(
    el("h2", { id: "confirm-title" }, question),
    el("p", {}, consequence),
    el("div", { class: "row" }, buttons),
  );
  cancel.focus();
}

/** Returns a button that closes the dialog, and then calls `action` if there is one. */
function dialogButton(label, className, action) {
  const onclick = () => {
    dialog.close();
    action?.();
  };
  return el("button", { class: className, onclick }, label);
}
