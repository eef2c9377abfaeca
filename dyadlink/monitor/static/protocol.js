// Where the protocol is, its controls, and whether this site's participants have their pages.

import { clock, el, sign, update } from "./dom.js";
import { command, onLink, poll } from "./shell.js";

const EVERY_MS = 250;
const STANDING = {
  "no session": "It waits for the session.",
  waiting: "Not started",
  finished: "Finished. Stop the session when you are ready.",
};

export function mount(section) {
  let [status, told] = [null, {}];
  const move = (subject, value = () => 0) => () => command({ action: "protocol", subject, value: value() });
  const buttons = {
    start: el("button", { class: "primary", onclick: move("start") }, "Start the protocol"),
    // One button, so that the keyboard's focus stays on it.
    pause: el("button", { onclick: () => move(told.phase === "paused" ? "resume" : "pause")() }),
    skip: el("button", { onclick: move("skip", () => told.step) }, "Skip"),
  };
  const [where, rest, pages] = ["where", "muted", "pages"].map((name) => el("p", { class: name }));
  const bar = el("div");
  const card = el("div", { class: "card" },
    el("div", { class: "row" }, el("h2", {}, "Protocol"), where, Object.values(buttons)),
    el("div", { class: "meter" }, bar),
    el("div", { class: "row" }, rest, pages),
  );

  onLink((link, latest) => {
    status = latest;
    for (const button of Object.values(buttons)) button.disabled = link !== "live" || status.phase !== "recording";
  });
  poll(() => (status?.has_protocol ? "/api/protocol" : null), EVERY_MS, (news) => {
    if (!news.phase) return;
    told = news;
    if (!card.isConnected) section.append(card);
    const isOn = !(told.phase in STANDING);
    buttons.start.hidden = told.phase !== "waiting";
    buttons.pause.hidden = buttons.skip.hidden = !isOn;
    update(buttons.pause, told.phase === "paused" ? "Resume" : "Pause");
    update(where, ...(isOn ? place(told) : [STANDING[told.phase]]));
    update(rest, isOn ? `${told.next ? `Then ${told.next}. ` : ""}${clock(Math.ceil(told.all_left_s))} left in all.` : "");
    bar.style.width = `${100 * (told.share_done ?? 0)}%`;
    update(pages, ...told.pages.map((page) => link(page, status)));
  });
}

function place({ phase, number, n_blocks, is_gap, label, left_s }) {
  return [
    phase === "paused" ? el("strong", { class: "warn" }, sign("warn"), " Paused. ") : "",
    `${is_gap ? "Before block" : "Block"} ${number} of ${n_blocks}: `,
    el("strong", {}, label),
    ` · ${clock(Math.ceil(left_s))} left`,
  ];
}

function link({ name, is_open }, { participant_query }) {
  const href = [`/participant?${new URLSearchParams({ name })}`, participant_query].filter(Boolean).join("&");
  const level = is_open ? "good" : "warn";
  return el("span", { class: level },
    sign(level), " ", el("a", { href, target: "_blank" }, `The page of ${name}`), is_open ? " is open" : " is not open",
  );
}
