// Lays out the charts with their menus, and keeps the visible ones up to date.
//
// `outline` is the answer of /api/charts/outline, with its `comparisons`. `choices` are the menus'
// values: link (a comparison's index), seconds, band (an index), over and speech.
//
// A view is an object with:
//   element              what it draws in; a view that has none is always kept up to date
//   everyMs              how often it is drawn
//   query(choices)       returns `{ route, parameters }` of its request under /api/charts/
//   draw(data, choices)  draws the answer
// The class of a tab's view also has:
//   title                the tab's name
//   menus                which of band, over and speech apply to it
//   isPerParticipant     whether there is one view for each participant
//   isAvailable(outline) whether this session has anything to show in it

import { hasEnded, onStatus, poll } from "../connection.js";
import { addStylesheet, el } from "../dom.js";
import { setVerdict } from "../verdicts.js";
import { Blocks } from "./blocks.js";
import { describeOption, hasMeasure, INTERBRAIN, PARTIAL, readComparisons } from "./comparisons.js";
import { loadPlotly } from "./figure.js";
import { Pairs } from "./pairs.js";
import { Player } from "./player.js";
import { chartUrl, OUTLINE_URL, TIME_RANGES } from "./queries.js";
import { Signals } from "./signals.js";
import { TimeCourses } from "./time_courses.js";
import { Trfs } from "./trfs.js";
import { SynchronyVerdict } from "./verdict.js";
import { Voices } from "./voices.js";

const OUTLINE_POLL_MS = 250;
// How soon a view reacts to a menu. A round in which nothing is due sends no request.
const ROUND_MS = 100;
const TABS = [Pairs, Voices, Trfs, Signals, Blocks];
const NOT_KEPT =
  "This chart was not kept when the site ended. To see it, run dyadlink playback with the folder.";

export function mount(root) {
  addStylesheet("/static/charts/charts.css");
  const placeholder = el("p", { class: "muted" }, "The charts appear when the session starts.");
  root.append(el("div", { class: "card" }, el("h2", {}, "Synchrony"), placeholder));
  setVerdict("synchrony", { level: "idle", headline: "Not started" });
  const plotlyLoaded = loadPlotly();
  plotlyLoaded.catch(() => {
    placeholder.textContent =
      "The chart library did not load. Reload the page; if that fails, install dyadlink again.";
  });

  let mode = null;
  let hasOutline = false;
  onStatus((status) => {
    mode = status.mode;
  });
  const nextUrl = () => (mode && !hasOutline ? OUTLINE_URL : null);
  poll(nextUrl, OUTLINE_POLL_MS, async (outline) => {
    if (!outline.brains) return; // it is empty until the session starts
    hasOutline = true;
    await plotlyLoaded;
    const player = mode === "playback" ? new Player() : null;
    buildCharts(root, { ...outline, comparisons: readComparisons(outline) }, player);
  });
}

function buildCharts(root, outline, player) {
  const menus = new Menus();
  const startView = (view) => keepUpToDate(view, menus, player);

  // The PLV after regressing out speech is drawn with the plain one, and has no entry of its own.
  const comparisonOptions = [...outline.comparisons.entries()]
    .filter(([, comparison]) => comparison.measure !== PARTIAL)
    .map(([index, comparison]) => [index, describeOption(comparison)]);
  const heading = el("div", { class: "choices" },
    el("h2", {}, "Synchrony"),
    menus.add("link", "Compare", comparisonOptions),
    menus.add("seconds", "Show", TIME_RANGES),
  );
  const timeCourses = new TimeCourses(outline, root);
  const viewClasses = TABS.filter((viewClass) => viewClass.isAvailable(outline));
  const tabs = viewClasses.length ? new Tabs(viewClasses, outline, menus, startView) : null;

  root.replaceChildren();
  if (player) root.append(player.element);
  root.append(el("div", { class: "card" }, heading, timeCourses.element));
  startView(timeCourses);
  if (outline.comparisons.length) {
    startView(new SynchronyVerdict(outline));
  } else {
    const detail = "It needs two brains, or a brain and a voice";
    setVerdict("synchrony", { level: "idle", headline: "Nothing to compare", detail });
  }
  if (tabs) {
    root.append(tabs.element);
    root.addEventListener("change", () => tabs.update());
    tabs.update();
  }
}

/** The drop-down menus that all views share. A reload keeps what was chosen. */
class Menus {
  selects = {};

  /** Adds a menu, and returns its element. Each option is [value, text]. */
  add(key, title, options, initial = options[0]?.[0]) {
    const elements = options.map(([value, text]) => el("option", { value }, text));
    const select = el("select", { name: key }, elements);
    const stored = sessionStorage.getItem(key);
    select.value = options.some(([value]) => String(value) === stored) ? stored : initial;
    select.addEventListener("change", () => sessionStorage.setItem(key, select.value));
    this.selects[key] = select;
    return el("label", { class: "choice", hidden: !options.length }, title, select);
  }

  /** Each menu's value, by its key. A value that is a number comes as one. */
  get choices() {
    const choices = {};
    for (const [key, { value }] of Object.entries(this.selects)) {
      choices[key] = isNaN(value) ? value : Number(value);
    }
    return choices;
  }
}

/** The card of tabs under the time courses. A tab's views are made when it is first opened. */
class Tabs {
  views = new Map(); // by the tab's title and the participant's index

  constructor(viewClasses, outline, menus, startView) {
    this.viewClasses = viewClasses;
    this.outline = outline;
    this.menus = menus;
    this.startView = startView;
    const storedTitle = sessionStorage.getItem("tab");
    this.openIndex = Math.max(0, viewClasses.findIndex(({ title }) => title === storedTitle));
    this.buttons = viewClasses.map(({ title }, index) => this.makeButton(title, index));

    const bandNames = outline.bands.map(({ name }) => name);
    const initialBand = Math.max(0, bandNames.indexOf("alpha"));
    const periods = [["lately", `last ${outline.lately_s} s`], ["session", "session so far"]];
    this.menuElements = {
      band: menus.add("band", "Band", [...bandNames.entries()], initialBand),
      over: menus.add("over", "Mean of", periods),
      speech: menus.add("speech", "Speech", [["with", "left in"], ["without", "regressed out"]]),
    };
    this.panel = el("div", { id: "chart-tab", role: "tabpanel" });
    const tabList = el("div", { role: "tablist", "aria-label": "Details" }, this.buttons);
    const heading = el("div", { class: "choices" }, tabList, Object.values(this.menuElements));
    this.element = el("div", { class: "card" }, heading, this.panel);
  }

  makeButton(title, index) {
    const onclick = () => this.open(index);
    const onkeydown = ({ key }) => {
      const nTabs = this.viewClasses.length;
      if (key === "ArrowLeft") this.open((index + nTabs - 1) % nTabs);
      if (key === "ArrowRight") this.open((index + 1) % nTabs);
    };
    return el("button", { role: "tab", "aria-controls": "chart-tab", onclick, onkeydown }, title);
  }

  open(index) {
    this.openIndex = index;
    sessionStorage.setItem("tab", this.viewClasses[index].title);
    this.update();
    this.buttons[index].focus();
  }

  /** Shows the open tab's menus, and its views for the participants who are being compared. */
  update() {
    const { comparisons } = this.outline;
    const viewClass = this.viewClasses[this.openIndex];
    const comparison = comparisons[this.menus.choices.link];
    this.buttons.forEach((button, index) => {
      const isOpen = index === this.openIndex;
      button.setAttribute("aria-selected", isOpen);
      button.tabIndex = isOpen ? 0 : -1;
    });

    const hasPartial = comparison?.measure === INTERBRAIN && hasMeasure(comparisons, PARTIAL);
    for (const [key, element] of Object.entries(this.menuElements)) {
      element.hidden = !viewClass.menus.includes(key) || (key === "speech" && !hasPartial);
    }

    const indices = viewClass.isPerParticipant ? this.participantIndices(comparison) : [0];
    const elements = indices.map((index) => this.view(viewClass, index).element);
    const shown = [...this.panel.children];
    const isSame = elements.length === shown.length && elements.every((one, i) => one === shown[i]);
    if (!isSame) this.panel.replaceChildren(...elements);
    this.panel.setAttribute("aria-label", viewClass.title);
  }

  /** Returns the indices in `outline.brains` of those who are compared, or else of all. */
  participantIndices(comparison) {
    const { brains } = this.outline;
    const indices = [...brains.keys()];
    if (!comparison) return indices;
    const compared = [comparison.source, comparison.target];
    return indices.filter((index) => compared.includes(brains[index].name));
  }

  view(viewClass, participantIndex) {
    const key = `${viewClass.title} ${participantIndex}`;
    if (!this.views.has(key)) {
      const view = new viewClass(this.outline, participantIndex);
      this.views.set(key, view);
      this.startView(view);
    }
    return this.views.get(key);
  }
}

/** Fetches and draws a view when it is due, but not in a closed tab or while it is out of sight. */
function keepUpToDate(view, menus, player) {
  let isVisible = !view.element;
  let nSightings = 0; // a view that comes into sight may have missed a drawing
  if (view.element) {
    const observer = new IntersectionObserver((entries) => {
      isVisible = entries.at(-1).isIntersecting;
      nSightings++;
    });
    observer.observe(view.element);
  }

  let lastRequest = { key: null, positionS: null, choices: null, nextDueMs: 0 };
  const isDue = (key, positionS) => {
    if (key !== lastRequest.key) return true; // a menu or the window's size has changed
    if (hasEnded()) return false;
    const isTime = performance.now() >= lastRequest.nextDueMs;
    if (!player) return isTime;
    if (positionS === lastRequest.positionS) return false;
    return isTime || !player.isPlaying; // a jump in a paused playback is drawn at once
  };
  const nextUrl = () => {
    if (!isVisible) return null;
    const { choices } = menus;
    const { route, parameters } = view.query(choices);
    const sight = [innerWidth, innerHeight, nSightings];
    const key = JSON.stringify([choices, parameters, sight, hasEnded()]);
    const positionS = player?.positionS;
    if (!isDue(key, positionS)) return null;
    // Half a round early, so that jitter does not put it off by a whole one.
    const nextDueMs = performance.now() + view.everyMs - ROUND_MS / 2;
    lastRequest = { key, positionS, choices, nextDueMs };
    return chartUrl(route, player ? { ...parameters, at: positionS } : parameters);
  };

  let drawn = null;
  const draw = (data) => {
    view.element?.removeAttribute("data-not-kept");
    // Means are renewed less often than they are asked for, and drawing costs far more than asking.
    const inputs = lastRequest.key + JSON.stringify(data);
    if (inputs === drawn) return;
    drawn = inputs;
    return view.draw(data, lastRequest.choices);
  };
  poll(nextUrl, ROUND_MS, draw, () => view.element?.setAttribute("data-not-kept", NOT_KEPT));
}
