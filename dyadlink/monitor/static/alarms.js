// The list of incidents: each cause with its remedy, and under it the alarms that follow from it.
// An incident stays until it has cleared and been acknowledged.

import { onConnection, post } from "./connection.js";
import { el, icon, whenChanged, withCommands } from "./dom.js";
import { formatCount, formatTimeOfDay } from "./format.js";

const MAX_CONSEQUENCES = 6;

export function mount(section) {
  const announce = makeAnnouncer();
  onConnection((connection, status) => {
    const incidents = withAlarms(status);
    whenChanged(section, [incidents, connection], () => {
      const hadFocus = section.contains(document.activeElement);
      const scrollTop = section.querySelector("ul")?.scrollTop ?? 0;
      draw(section, incidents, connection);
      section.querySelector("ul")?.scrollTo(0, scrollTop);
      // Not on the next button, where a second press would acknowledge what nobody has read.
      if (hadFocus) section.focus({ preventScroll: true });
      announce(incidents.map((incident) => incident.cause));
    });
  });
}

/** Returns the incidents, with the alarms themselves in place of their numbers. */
function withAlarms({ incidents, alarms }) {
  const byNumber = new Map(alarms.map((alarm) => [alarm.number, alarm]));
  return incidents.map((incident) => ({
    ...incident,
    cause: byNumber.get(incident.cause),
    consequences: incident.consequences.map((number) => byNumber.get(number)),
  }));
}

/** Returns a function that has a screen reader read out those of the alarms that are new. */
function makeAnnouncer() {
  const liveRegion = el("p", { role: "alert", class: "visually-hidden" });
  document.body.append(liveRegion);
  let lastNumber = 0;
  return (alarms) => {
    const newAlarms = alarms.filter((alarm) => alarm.number > lastNumber && !alarm.is_acknowledged);
    if (!newAlarms.length) return;
    lastNumber = Math.max(...newAlarms.map((alarm) => alarm.number));
    liveRegion.textContent = newAlarms.map((alarm) => alarm.text).join(" ");
  };
}

function draw(section, incidents, connection) {
  const isLive = connection === "live";
  const unacknowledged = incidents.filter((incident) => !incident.is_acknowledged);
  const parts = [];
  if (unacknowledged.length > 1) {
    const title = el("h2", {}, `${unacknowledged.length} alarms to acknowledge`);
    const button = acknowledgeButton("Acknowledge all", unacknowledged, isLive);
    parts.push(el("div", { class: "row heading" }, title, button));
  }
  if (incidents.length) parts.push(el("ul", {}, incidents.map((one) => row(one, connection))));
  section.classList.toggle("acknowledged", !unacknowledged.length);
  section.replaceChildren(...parts);
}

function acknowledgeButton(label, incidents, isLive) {
  const alarms = incidents.flatMap(({ cause, consequences }) => [cause, ...consequences]);
  const onclick = () => post("acknowledge", { alarms: alarms.map((alarm) => alarm.number) });
  return el("button", { type: "button", disabled: !isLive, onclick }, label);
}

function row(incident, connection) {
  const { cause } = incident;
  const level = incident.is_active ? "bad" : "warn";
  const repeats = cause.times > 1 ? `, ${cause.times} times` : "";
  const action = incident.is_acknowledged
    ? el("span", { class: "muted" }, "Acknowledged")
    : acknowledgeButton("Acknowledge", [incident], connection === "live");
  return el("li", { "data-state": state(incident) },
    el("div", {},
      el("strong", { class: level }, icon(level), " ", describeDuration(incident, connection)),
      el("small", {}, formatTimeOfDay(beganS(incident)) + repeats),
    ),
    el("p", {},
      el("strong", {}, withCommands(`At ${cause.site}: ${cause.cause}`)),
      withCommands(` ${cause.remedy}`),
      consequenceLines(incident.consequences),
    ),
    action,
  );
}

/** One line for each text, though several sites may report it. */
function consequenceLines(alarms) {
  const texts = [...new Set(alarms.map((alarm) => alarm.cause))];
  const lines = texts.slice(0, MAX_CONSEQUENCES).map((text) => {
    const same = alarms.filter((alarm) => alarm.cause === text);
    const sites = [...new Set(same.map((alarm) => alarm.site))].join(", ");
    const remedy = same[0].remedy && ` ${same[0].remedy}`;
    const isOver = same.every((alarm) => alarm.ended_s != null);
    return `At ${sites}: ${text}${isOver ? "" : remedy}`;
  });
  const nMore = texts.length - lines.length;
  if (nMore) lines.push(`${formatCount(nMore, "other")}, in the log.`);
  return lines.map((line) => el("small", { class: "consequence" }, withCommands(`↳ ${line}`)));
}

function state(incident) {
  if (incident.is_acknowledged) return "acknowledged";
  return incident.is_active ? "active" : "cleared";
}

/** A consequence can show before its cause is known. */
function beganS({ cause, consequences }) {
  return Math.min(...[cause, ...consequences].map((alarm) => alarm.began_s));
}

function describeDuration(incident, connection) {
  const { cause, is_active } = incident;
  if (is_active && connection === "ended") return "To the end";
  if (cause.ended_s == null) return "Now";
  if (is_active) return "Recovering";
  if (cause.is_passing) return "Happened";
  return `Lasted ${Math.max(1, Math.round(cause.ended_s - beganS(incident)))} s`;
}
