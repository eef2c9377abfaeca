// The audio controls: mute, gain, talkback and stimuli. Each shows what the site reports, not what
// was clicked.

import { command, onConnection } from "./connection.js";
import { el, oncePerClick, whenChanged } from "./dom.js";

// The gain that stands for "off", as in streaming/audio/routing.py.
const OFF_DB = -200;
const NO_MIXER = "Mute, gain, talkback and stimuli need an audio interface, and no site has one.";

export function mount(section) {
  let parts = null;
  onConnection((connection, { mixer, phase }) => {
    parts ??= build(section, mixer);
    for (const part of parts) part.update(mixer);
    for (const control of section.querySelectorAll("button, input, select")) {
      // People hear each other before the start, but a stimulus needs a session to be timed in.
      const phases = control.closest(".source") ? ["waiting", "recording"] : ["recording"];
      control.disabled = connection !== "live" || !phases.includes(phase);
    }
  });
}

/** Fills the section. Returns those parts of it that have to be updated with each status. */
function build(section, mixer) {
  section.append(el("h2", {}, "Audio at all sites"));
  if (!mixer) {
    section.append(el("p", { class: "muted" }, NO_MIXER));
    return [];
  }
  const parts = mixer.sources.map((source, index) => new SourceControls(source, index));
  parts.push(new RouteList(), new PendingList());
  section.append(...parts.map((part) => part.element));
  if (mixer.stimuli.length) section.append(stimulusControls(mixer.stimuli));
  return parts;
}

/** A button that switches `action` on or off for one source. */
class Toggle {
  constructor({ action, source, label, offText, onText, className }) {
    this.offText = offText;
    this.onText = onText;
    const onclick = oncePerClick(() => {
      const isOn = this.element.ariaPressed === "true";
      command({ action, subject: source, value: isOn ? 0 : 1 });
    });
    this.element = el("button", { class: className, "aria-label": label, onclick });
  }

  show(isOn, isPending) {
    whenChanged(this.element, [isOn, isPending], () => {
      this.element.ariaPressed = String(isOn);
      if (isPending) this.element.textContent = "Pending";
      else this.element.textContent = isOn ? this.onText : this.offText;
    });
  }
}

/** The row of one source: its mute button, its gain and, for an experimenter, talkback. */
class SourceControls {
  constructor({ name, talkback }, index) {
    this.name = name;
    this.index = index;
    this.reportedGain = "";
    this.mute = new Toggle({
      action: "mute",
      source: name,
      label: `Mute ${name}`,
      offText: "Mute",
      onText: "Muted",
    });
    this.talkback = new Toggle({
      action: "talkback",
      source: name,
      label: `Talkback from ${name}`,
      offText: "Talkback",
      onText: "Talkback is on",
      className: "wide",
    });
    this.gain = el("input", {
      type: "number",
      step: "any",
      placeholder: "off",
      "aria-label": `Gain of ${name} in dB`,
      onchange: () => this.sendGain(),
    });
    this.element = el("div", { class: "source" },
      el("strong", {}, name),
      this.mute.element,
      this.gain,
      "dB",
      talkback != null && this.talkback.element,
    );
  }

  update({ sources, pending }) {
    const { is_muted, gain_db, talkback } = sources[this.index];
    const actions = pending.filter((one) => one.subject === this.name).map((one) => one.action);
    this.mute.show(is_muted, actions.includes("mute"));
    this.talkback.show(Boolean(talkback), actions.includes("talkback"));
    whenChanged(this.gain, gain_db, () => {
      this.reportedGain = gain_db <= OFF_DB ? "" : gain_db;
      this.gain.value = this.reportedGain;
    });
  }

  /** If the gain is no number, or the site refuses it, the field goes back to what is in force. */
  async sendGain() {
    const value = this.gain.valueAsNumber;
    if (!Number.isNaN(value)) {
      const reply = await command({ action: "gain", subject: this.name, value });
      if (!reply.is_error) return;
    }
    this.gain.value = this.reportedGain;
  }
}

/** The gains of single routes. Only `dyadlink gain --to` sets them, but the page must show them. */
class RouteList {
  element = el("p", { class: "muted" });

  update({ routes }) {
    this.element.hidden = !routes.length;
    this.element.textContent = routes.map(describeRoute).join("; ");
  }
}

/** The changes that hold here, and have not reached every other site. */
class PendingList {
  element = el("p", { class: "warn pending" });

  update({ pending }) {
    const lines = pending.map(({ text, sites }) => `Pending at ${sites.join(", ")}: ${text}.`);
    this.element.hidden = !lines.length;
    this.element.textContent = lines.join(" ");
  }
}

function describeRoute({ source, to, gain_db }) {
  const gain = gain_db <= OFF_DB ? "off" : `${gain_db} dB`;
  return `${source} to ${to}: ${gain}`;
}

function stimulusControls(names) {
  const options = names.map((name) => el("option", { value: name }, name));
  const select = el("select", { "aria-label": "Stimulus" }, options);
  const onclick = oncePerClick(() => command({ action: "play", subject: select.value }));
  return el("div", { class: "row" }, select, el("button", { onclick }, "Play"));
}
