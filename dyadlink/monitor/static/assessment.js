// The session's verdict so far, with its findings, and the folder that it is recorded in.

import { onConnection } from "./connection.js";
import { el, icon, patchChildren } from "./dom.js";
import { formatCount } from "./format.js";

const LEVELS = { usable: "good", check: "warn", unusable: "bad" };
const FINDING_LEVELS = { info: "idle", warning: "warn", failure: "bad" };

export function mount(section) {
  const summary = el("summary");
  const list = el("ul");
  const details = el("details", {}, summary, list);
  const folderLine = el("p", { class: "muted folder" });
  onConnection((connection, { assessment, folder }) => {
    section.hidden = !assessment || connection === "lost";
    if (!assessment) return;
    if (!section.firstChild) section.append(details, folderLine);
    const isOver = connection === "ended";
    section.dataset.verdict = assessment.verdict;
    if (isOver) details.open = true;
    patchChildren(summary, ...headline(assessment, isOver));
    patchChildren(list, ...assessment.findings.map(findingRow), ...assessment.signals.map(signalRow));
    patchChildren(folderLine, isOver ? "Recorded in " : "Recording to ", el("code", {}, folder));
  });
}

function headline({ verdict, findings }, isOver) {
  const level = LEVELS[verdict];
  const label = `${isOver ? "Verdict" : "Verdict so far"}: ${verdict}.`;
  const problems = findings.filter((finding) => finding.severity !== "info");
  const more = problems.length > 1 ? ` And ${formatCount(problems.length - 1, "other")}.` : "";
  const text = problems.length ? ` ${problems[0].text}${more}` : "";
  return [el("strong", { class: level }, icon(level), " ", label), text];
}

function findingRow({ severity, text, consequences }) {
  const level = FINDING_LEVELS[severity];
  return el("li", {},
    el("span", { class: level, title: severity }, icon(level)),
    ` ${text}`,
    consequences.map((consequence) => el("small", {}, `↳ ${consequence.text}`)),
  );
}

function signalRow({ participant, signal, usable_s }) {
  return el("li", { class: "muted signal" }, `${participant}, ${signal}: ${Math.round(usable_s)} s usable`);
}
