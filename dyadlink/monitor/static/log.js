// The fields in which markers and notes are typed, and the log of every site's markers and notices.

import { command, onConnection, poll } from "./connection.js";
import { el, isDueForRebuild, withCommands } from "./dom.js";
import { formatDuration, formatTimeOfDay } from "./format.js";

const POLL_MS = 300;

// The entry from which each row of the log was made.
const entryOfRow = new WeakMap();

export function mount(section) {
  const marker = new MarkerField("mark_typed", "Marker", "Mark");
  const note = new MarkerField("note", "Note", "Note");
  const log = el("ol", { id: "log", tabindex: 0, "aria-label": "Latest first" });
  const keys = el("span", { class: "muted" }, "keys ", el("kbd", {}, "M"), " ", el("kbd", {}, "N"));
  const heading = el("div", { class: "pair" }, el("h2", {}, "Markers and notes"), keys);
  section.append(heading, marker.form, note.form, log);

  addShortcuts({ m: marker, n: note });
  // Only the buttons are disabled, so that a short disconnection does not lose what is being typed.
  onConnection((connection, { phase }) => {
    for (const button of section.querySelectorAll("button")) {
      button.disabled = connection !== "live" || phase !== "recording";
    }
  });

  let lastNumber = 0;
  poll(() => `/api/log?after=${lastNumber}`, POLL_MS, ({ entries, kept }) => {
    lastNumber = entries.at(-1)?.number ?? lastNumber;
    addEntries(log, entries, kept);
    rebuildIfDue(log);
  });
}

/** A text field with a button, which sends its text as the command `action`. */
class MarkerField {
  constructor(action, name, buttonLabel) {
    this.action = action;
    this.isFocusedByShortcut = false;
    this.input = el("input", {
      "aria-label": name,
      placeholder: `${name} for all sites`,
      autocomplete: "off",
      required: true,
    });
    this.input.addEventListener("keydown", ({ key }) => {
      if (key === "Escape") this.input.blur();
    });
    this.input.addEventListener("focus", () => {
      this.isFocusedByShortcut = false;
    });
    this.form = el("form", { class: "row" }, this.input, el("button", {}, buttonLabel));
    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.submit();
    });
  }

  focusByShortcut() {
    this.input.focus();
    this.isFocusedByShortcut = true;
  }

  async submit() {
    const text = this.input.value;
    this.input.value = "";
    // Whoever used the shortcut will use it again, and its letter must not begin the next text.
    if (this.isFocusedByShortcut) this.input.blur();
    const reply = await command({ action: this.action, subject: text });
    if (reply.is_error && !this.input.value) this.input.value = text;
  }
}

function addShortcuts(fieldsByKey) {
  addEventListener("keydown", (event) => {
    const field = fieldsByKey[event.key.toLowerCase()];
    const isInControl = event.target.closest?.("input, select, textarea, dialog");
    const hasModifier = event.ctrlKey || event.metaKey || event.altKey;
    if (field && !isInControl && !hasModifier) {
      event.preventDefault();
      field.focusByShortcut();
    }
  });
}

/** Adds entries at the top, and keeps the latest `maxPerKind` of each kind. */
function addEntries(log, entries, maxPerKind) {
  log.prepend(...entries.map(row).reverse());
  for (const kind of new Set(entries.map((entry) => entry.kind))) {
    const rows = [...log.querySelectorAll(`[data-kind="${kind}"]`)];
    for (const old of rows.slice(maxPerKind)) old.remove();
  }
}

/** Not while someone has selected a part of the log, or has scrolled it. */
function rebuildIfDue(log) {
  const selection = getSelection();
  const hasSelection = !selection.isCollapsed && log.contains(selection.anchorNode);
  if (hasSelection || log.scrollTop || !isDueForRebuild(log)) return;
  // From the entries, since a cloned node shares memory with its original.
  const entries = [...log.children].map((old) => entryOfRow.get(old));
  log.replaceChildren(...entries.map(row));
}

function row(entry) {
  const { kind, text, time_s, unix_s, is_problem } = entry;
  const sessionTime = time_s == null ? "" : formatDuration(time_s);
  const item = el("li", { "data-kind": kind },
    el("span", { class: "muted", title: formatTimeOfDay(unix_s) }, sessionTime),
    el("span", {},
      el("span", { class: "text" }, kind === "notice" ? withCommands(text) : text),
      " ",
      el("small", { class: is_problem ? "bad" : "muted" }, origin(entry)),
    ),
  );
  entryOfRow.set(item, entry);
  return item;
}

function origin({ kind, site, source, is_problem }) {
  if (kind === "notice") return is_problem ? `problem at ${site}` : "";
  return source === "note" ? site : `${source}, ${site}`;
}
