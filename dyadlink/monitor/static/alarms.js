// Each problem in words, with its remedy, until it is over and has been acknowledged.

import { el, sign, timeOfDay, whenChanged } from "./dom.js";
import { onLink, post } from "./shell.js";

export function mount(section) {
  const speaker = el("p", { role: "alert", class: "unseen" });
  document.body.append(speaker);
  let newest = 0;
  onLink((link, { alarms }) => {
    whenChanged(section, [alarms, link], () => {
      const hadFocus = section.contains(document.activeElement);
      const scrolled = section.querySelector("ul")?.scrollTop ?? 0;
      draw(section, alarms, link === "live");
      section.querySelector("ul")?.scrollTo(0, scrolled);
      // Not to the next button, where a second press would acknowledge what nobody has read.
      if (hadFocus) section.focus({ preventScroll: true });
      const fresh = alarms.filter((alarm) => alarm.number > newest && !alarm.is_acknowledged);
      newest = Math.max(newest, ...fresh.map((alarm) => alarm.number));
      if (fresh.length) speaker.textContent = fresh.map((alarm) => alarm.text).join(" ");
    });
  });
}

function draw(section, alarms, isLive) {
  const unseen = alarms.filter((alarm) => !alarm.is_acknowledged);
  const button = (label, some) => {
    const onclick = () => post("acknowledge", { alarms: some.map((alarm) => alarm.number) });
    return el("button", { type: "button", disabled: !isLive, onclick }, label);
  };
  const heading = el("div", { class: "row heading" },
    el("h2", {}, `${unseen.length} alarms to acknowledge`),
    button("Acknowledge all", unseen),
  );
  const rows = alarms.map((alarm) =>
    row(alarm, alarm.is_acknowledged ? el("span", { class: "muted" }, "Acknowledged") : button("Acknowledge", [alarm])),
  );
  section.classList.toggle("seen", !unseen.length);
  section.replaceChildren(
    ...(unseen.length > 1 ? [heading] : []),
    ...(rows.length ? [el("ul", {}, rows)] : []),
  );
}

function row(alarm, action) {
  const isOver = alarm.ended_s != null;
  const level = isOver ? "warn" : "bad";
  const lasted = `Lasted ${Math.max(1, Math.round(alarm.ended_s - alarm.began_s))} s`;
  const word = !isOver ? "Now" : alarm.is_passing ? "Happened" : lasted;
  const when = `${timeOfDay(alarm.began_s)}${alarm.times > 1 ? `, ${alarm.times} times` : ""}`;
  const state = alarm.is_acknowledged ? "acknowledged" : isOver ? "over" : "standing";
  return el("li", { "data-state": state },
    el("div", {}, el("strong", { class: level }, sign(level), " ", word), el("small", {}, when)),
    el("p", {}, el("strong", {}, `At ${alarm.site}: ${alarm.cause}`), alarm.remedy && ` ${alarm.remedy}`),
    action,
  );
}
