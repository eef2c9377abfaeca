// The table of completed experimental blocks, latest first: each band's mean and its chance level.

import { el, whenChanged } from "../dom.js";
import { formatDuration } from "../format.js";
import { PARTIAL, valueName } from "./comparisons.js";

export class Blocks {
  static title = "Blocks";
  static menus = ["speech"];
  static isAvailable = ({ comparisons }) => comparisons.length > 0;
  everyMs = 1000;
  element = el("div", { class: "blocks" });

  constructor(outline) {
    this.outline = outline;
  }

  query({ link }) {
    return { route: "blocks", parameters: { link } };
  }

  draw({ blocks }, { link, speech }) {
    const showsPartial = speech === "without" && blocks[0]?.scores[PARTIAL];
    const measure = showsPartial ? PARTIAL : this.outline.comparisons[link].measure;
    whenChanged(this.element, [blocks, measure], () => {
      const content = blocks.length ? this.table(blocks, measure) : this.placeholder();
      this.element.replaceChildren(content);
    });
  }

  placeholder() {
    return el("p", { class: "muted" },
      `A block's means appear here ${this.outline.block_wait_s} s after it ends. ` +
      'Blocks come from a protocol, or from markers such as "block rest".',
    );
  }

  table(blocks, measure) {
    const titles = ["Block", "From", "To", ...this.outline.bands.map(({ name }) => name)];
    const caption =
      `Mean ${valueName(measure)}; then its surrogate (chance) level, ` +
      "and the percentage of windows above chance";
    return el("table", {},
      el("caption", { class: "muted" }, caption),
      el("thead", {}, el("tr", {}, titles.map((title) => el("th", { scope: "col" }, title)))),
      el("tbody", {}, blocks.toReversed().map((block) => row(block, measure))),
    );
  }
}

function row({ name, start_s, end_s, scores }, measure) {
  const [values, chances, fractionsAbove] = scores[measure]; // each is by band
  return el("tr", {},
    el("th", { scope: "row" }, name),
    el("td", {}, formatDuration(start_s)),
    el("td", {}, formatDuration(end_s)),
    values.map((value, band) => cell(value, chances[band], fractionsAbove[band])),
  );
}

function cell(value, chance, fractionAbove) {
  if (value == null) return el("td", { class: "muted" }, "no complete window");
  const test = chance == null ? "" : ` ${chance.toFixed(3)}, ${Math.round(100 * fractionAbove)} %`;
  return el("td", {}, el("strong", {}, value.toFixed(3)), el("span", { class: "muted" }, test));
}
