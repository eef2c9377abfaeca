// The list of alarms: each problem with its remedy, until it has cleared and been acknowledged.

import { onConnection, post } from "./connection.js";
import { el, icon, whenChanged } from "./dom.js";
import { formatTimeOfDay } from "./format.js";

export function mount(section) {
  const announce = makeAnnouncer();
  onConnection((connection, { alarms }) => {
    whenChanged(section, [alarms, connection], () => {
      const hadFocus = section.contains(document.activeElement);
      const scrollTop = section.querySelector("ul")?.scrollTop ?? 0;
      draw(section, alarms, connection === "live");
      section.querySelector("ul")?.scrollTo(0, scrollTop);
      // Not on the next button, where a second press would acknowledge what nobody has read.
      if (hadFocus) section.focus({ preventScroll: true });
      announce(alarms);
    });
  });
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

function draw(section, alarms, isLive) {
  const unacknowledged = alarms.filter((alarm) => !alarm.is_acknowledged);
  const parts = [];
  if (unacknowledged.length > 1) {
    const title = el("h2", {}, `${unacknowledged.length} alarms to acknowledge`);
    const button = acknowledgeButton("Acknowledge all", unacknowledged, isLive);
    parts.push(el("div", { class: "row heading" }, title, button));
  }
  if (alarms.length) parts.push(el("ul", {}, alarms.map((alarm) => row(alarm, isLive))));
  section.classList.toggle("acknowledged", !unacknowledged.length);
  section.replaceChildren(...parts);
}

function acknowledgeButton(label, alarms, isLive) {
  const onclick = () => post("acknowledge", { alarms: alarms.map((alarm) => alarm.number) });
  return el("button", { type: "button", disabled: !isLive, onclick }, label);
}

function row(alarm, isLive) {
  const level = isActive(alarm) ? "bad" : "warn";
  const repeats = alarm.times > 1 ? `, ${alarm.times} times` : "";
  const action = alarm.is_acknowledged
    ? el("span", { class: "muted" }, "Acknowledged")
    : acknowledgeButton("Acknowledge", [alarm], isLive);
  return el("li", { "data-state": state(alarm) },
    el("div", {},
      el("strong", { class: level }, icon(level), " ", describeDuration(alarm)),
      el("small", {}, formatTimeOfDay(alarm.began_s) + repeats),
    ),
    el("p", {},
      el("strong", {}, `At ${alarm.site}: ${alarm.cause}`),
      alarm.remedy && ` ${alarm.remedy}`,
    ),
    action,
  );
}

function isActive(alarm) {
  return alarm.ended_s == null;
}

function state(alarm) {
  if (alarm.is_acknowledged) return "acknowledged";
  return isActive(alarm) ? "active" : "cleared";
}

function describeDuration(alarm) {
  if (isActive(alarm)) return "Now";
  if (alarm.is_passing) return "Happened";
  return `Lasted ${Math.max(1, Math.round(alarm.ended_s - alarm.began_s))} s`;
}
