// Markers and notes: typed here, and listed as they come back from every site.

import { clock, el, isDueForRenewal, timeOfDay } from "./dom.js";
import { command, onLink, poll } from "./shell.js";

const EVERY_MS = 300;

export function mount(section) {
  const log = el("ol", { id: "log", tabindex: 0, "aria-label": "Latest first" });
  const fields = { m: field("mark", "Marker", "Mark"), n: field("note", "Note", "Note") };
  const keys = el("span", { class: "muted" }, "keys ", el("kbd", {}, "M"), " ", el("kbd", {}, "N"));
  section.append(el("div", { class: "pair" }, el("h2", {}, "Markers and notes"), keys), fields.m, fields.n, log);

  addEventListener("keydown", (event) => {
    const form = fields[event.key.toLowerCase()];
    const isBusy = event.target.closest?.("input, select, textarea, dialog");
    if (form && !isBusy && !(event.ctrlKey || event.metaKey || event.altKey)) {
      event.preventDefault();
      form.querySelector("input").focus();
      form.isByKey = true;
    }
  });
  // The fields stay open, so that a moment without the site does not cost what is being typed.
  onLink((link, { phase }) => {
    for (const button of section.querySelectorAll("button")) {
      button.disabled = link !== "live" || phase !== "recording";
    }
  });

  let after = 0;
  poll(() => `/api/log?after=${after}`, EVERY_MS, ({ entries, kept }) => {
    after = entries.at(-1)?.number ?? after;
    log.prepend(...entries.map(row).reverse());
    for (const kind of new Set(entries.map((entry) => entry.kind))) {
      [...log.querySelectorAll(`[data-kind="${kind}"]`)].slice(kept).forEach((old) => old.remove());
    }
    const isBeingCopied = !getSelection().isCollapsed && log.contains(getSelection().anchorNode);
    // From the entries, since a clone shares memory with its original.
    if (!isBeingCopied && !log.scrollTop && isDueForRenewal(log)) {
      log.replaceChildren(...[...log.children].map((old) => row(old.entry)));
    }
  });
}

function field(action, name, verb) {
  const onkeydown = (event) => event.key === "Escape" && input.blur();
  const onfocus = () => (form.isByKey = false);
  const input = el("input", { "aria-label": name, placeholder: `${name} for all sites`, autocomplete: "off", required: true, onkeydown, onfocus });
  const onsubmit = async (event) => {
    event.preventDefault();
    const subject = input.value;
    input.value = "";
    // Whoever came by M will press it again, and that must not begin the next marker's text.
    if (form.isByKey) input.blur();
    if ((await command({ action, subject })).is_error) input.value ||= subject;
  };
  const form = el("form", { class: "row", onsubmit }, input, el("button", {}, verb));
  return form;
}

function row(entry) {
  const { kind, text, site, source, time_s, unix_s, is_problem } = entry;
  const from = source === "note" ? site : `${source}, ${site}`;
  const origin = kind === "notice" ? (is_problem ? `problem at ${site}` : "") : from;
  const item = el("li", { "data-kind": kind },
    el("span", { class: "muted", title: timeOfDay(unix_s) }, time_s == null ? "" : clock(time_s)),
    el("span", {}, el("span", { class: "text" }, text), " ", el("small", { class: is_problem ? "bad" : "muted" }, origin)),
  );
  return Object.assign(item, { entry });
}
