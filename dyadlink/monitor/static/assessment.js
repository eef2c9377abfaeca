// The session's verdict so far, with its findings, and the folder that it is recorded in.

import { onConnection } from "./connection.js";
import { el, icon, patchChildren, withCommands } from "./dom.js";
import { formatCount } from "./format.js";

const LEVELS = { usable: "good", check: "warn", unusable: "bad" };
const FINDING_LEVELS = { info: "idle", warning: "warn", failure: "bad" };
// The verdicts and the signals, in the report's words.
const VERDICTS = { usable: "usable", check: "check before use", unusable: "unusable" };
const SIGNALS = { brain: "EEG or MEG", heard: "what they heard" };
const MAY_IMPROVE =
  "A loss is weighed against the time recorded so far, so the verdict can still improve.";

/** Returns "Verdict: usable.", or the like. */
export function describeVerdict({ verdict }, isOver) {
  return `${isOver ? "Verdict" : "Verdict so far"}: ${VERDICTS[verdict]}.`;
}

export function mount(section) {
  const summary = el("summary");
  const list = el("ul");
  const details = el("details", {}, summary, list);
  const mayImprove = el("p", { class: "muted folder" }, MAY_IMPROVE);
  const folderLine = el("p", { class: "muted folder" });
  onConnection((connection, { assessment, folder }) => {
    section.hidden = !assessment || connection === "lost";
    if (!assessment) return;
    if (!section.firstChild) section.append(details, mayImprove, folderLine);
    const isOver = connection === "ended";
    section.dataset.verdict = assessment.verdict;
    if (isOver) details.open = true;
    mayImprove.hidden = isOver || assessment.verdict !== "unusable";
    patchChildren(summary, ...headline(assessment, isOver));
    patchChildren(list, ...assessment.findings.map(findingRow), ...assessment.signals.map(signalRow));
    patchChildren(folderLine, isOver ? "Recorded in " : "Recording to ", el("code", {}, folder));
  });
}

function headline(assessment, isOver) {
  const level = LEVELS[assessment.verdict];
  const label = describeVerdict(assessment, isOver);
  const problems = assessment.findings.filter((finding) => finding.severity !== "info");
  const nMore = problems.length - 1;
  const more = nMore > 0 ? ` And ${formatCount(nMore, "other finding")}.` : "";
  const text = problems.length ? ` ${problems[0].text}${more}` : "";
  const worst = el("span", { class: "worst" }, withCommands(text));
  return [el("strong", { class: level }, icon(level), " ", label), worst];
}

function findingRow({ severity, text, consequences }) {
  const level = FINDING_LEVELS[severity];
  return el("li", {},
    el("span", { class: level, title: severity }, icon(level)),
    withCommands(` ${text}`),
    consequences.map((consequence) => el("small", {}, `↳ ${consequence.text}`)),
  );
}

function signalRow({ participant, signal, usable_s }) {
  const text = `${participant}, ${SIGNALS[signal] ?? signal}: ${Math.round(usable_s)} s usable`;
  return el("li", { class: "muted signal" }, text);
}
