// The control by which an operator marks a channel or a stretch of a participant at this site as
// bad, and the list of what is marked. The list shows what the site reports, not what was clicked.

import { command, onConnection } from "./connection.js";
import { el, whenChanged } from "./dom.js";
import { formatCount } from "./format.js";

// With no beginning given, a stretch is this long.
const DEFAULT_S = 10;
const TIME_PATTERN = "\\s*(\\d+:){0,2}\\d+([.,]\\d+)?\\s*";

export function mount(section) {
  let form = null;
  onConnection((connection, status) => {
    if (!status.markable.length) return;
    form ??= new MarkingForm(section, status.markable);
    form.update(status);
    for (const control of section.querySelectorAll("button, input, select")) {
      control.disabled = connection !== "live" || status.phase !== "recording";
    }
  });
}

class MarkingForm {
  summary = el("summary", {}, "Mark bad data");
  channel = el("select", { "aria-label": "Channel to mark" });
  from = timeInput("Bad from", `${DEFAULT_S} s earlier`);
  until = timeInput("Bad until", "now");
  reason = el("input", { "aria-label": "Why it is bad", placeholder: "Why", maxlength: 200 });
  list = el("ul", { "aria-label": "Marked as bad" });

  constructor(section, markable) {
    this.markable = markable;
    const names = markable.map(({ participant }) => participant);
    const onchange = () => this.listChannels();
    this.participant = el("select", { "aria-label": "Whose data", onchange }, names.map(option));
    this.listChannels();
    section.append(el("details", {},
      this.summary,
      form(() => this.markChannel(), this.participant, this.channel, submit("Mark channel")),
      form(() => this.markStretch(), this.from, "to", this.until, this.reason, submit("Mark stretch")),
      this.list,
    ));
  }

  listChannels() {
    const { channels } = this.markable[this.participant.selectedIndex];
    this.channel.replaceChildren(...channels.map(option));
  }

  update({ markable, elapsed_s }) {
    this.elapsedS = elapsed_s;
    const marks = markable.flatMap(describeMarks);
    whenChanged(this.list, marks, () => {
      const hadFocus = this.list.contains(document.activeElement);
      const count = marks.length ? ` (${formatCount(marks.length, "mark")})` : "";
      this.summary.textContent = `Mark bad data${count}`;
      this.list.replaceChildren(...marks.map(markRow));
      if (hadFocus) this.summary.focus();
    });
  }

  markChannel() {
    const subject = this.participant.value;
    command({ action: "bad_channel", subject, target: this.channel.value, value: 1 });
  }

  async markStretch() {
    const until_s = parseTime(this.until.value);
    const at_s = parseTime(this.from.value) ?? Math.max(0, (until_s ?? this.elapsedS) - DEFAULT_S);
    const subject = this.participant.value;
    const target = this.reason.value;
    const reply = await command({ action: "bad_stretch", subject, target, value: 1, at_s, until_s });
    if (!reply.is_error) this.reason.form.reset();
  }
}

/** Returns each of a participant's marks as its text, and the request that unmarks it. */
function describeMarks({ participant, marked_channels, marked_stretches }) {
  const channels = marked_channels.map((channel) => ({
    text: `${participant}: ${channel}`,
    request: { action: "bad_channel", subject: participant, target: channel, value: 0 },
  }));
  const stretches = marked_stretches.map(([at_s, until_s, reason]) => ({
    text: `${participant}: ${asGiven(at_s)} to ${asGiven(until_s)} s${reason && `, ${reason}`}`,
    request: { action: "bad_stretch", subject: participant, value: 0, at_s, until_s },
  }));
  return [...channels, ...stretches];
}

/** Returns seconds as the site's answer has them. Python and JavaScript round halves differently. */
function asGiven(seconds) {
  return Number.isInteger(seconds) ? seconds.toFixed(1) : String(seconds);
}

function markRow({ text, request }) {
  const onclick = () => command(request);
  const button = el("button", { type: "button", "aria-label": `Unmark ${text}`, onclick }, "Unmark");
  return el("li", { class: "row" }, el("span", {}, text), button);
}

/** Returns the seconds of "95", "1:35" or "0:01:35", or null for an empty field. */
function parseTime(text) {
  if (!text.trim()) return null;
  const parts = text.replace(",", ".").split(":").map(Number);
  return parts.reduce((seconds, part) => 60 * seconds + part);
}

function timeInput(label, placeholder) {
  const title = "From the session's start, as 95 or 1:35";
  return el("input", { "aria-label": label, placeholder, title, pattern: TIME_PATTERN });
}

function form(action, ...children) {
  const onsubmit = (event) => {
    event.preventDefault();
    action();
  };
  return el("form", { class: "row", onsubmit }, children);
}

function submit(label) {
  return el("button", { type: "submit" }, label);
}

function option(name) {
  return el("option", { value: name }, name);
}
