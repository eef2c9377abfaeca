// The three tiles at the top of the page. The server decides "recording" and "hearing", and
// charts/verdict.js decides "synchrony".

import { onConnection, onStatus } from "./connection.js";
import { el, icon, whenChanged } from "./dom.js";

const NAMES = ["recording", "hearing", "synchrony"];
const LOST = { level: "idle", headline: "Unknown", detail: "The connection to the site is lost." };
const ENDED = { level: "idle", headline: "The session is over" };

const verdicts = new Map();
let connection = "connecting";

export function mount() {
  for (const name of NAMES) setVerdict(name, { level: "idle", headline: "Not known yet" });
  onStatus((status) => {
    // A playback's status has none.
    for (const [name, verdict] of Object.entries(status.verdicts ?? {})) setVerdict(name, verdict);
  });
  onConnection((state) => {
    connection = state;
    for (const name of NAMES) draw(name);
  });
}

/** `verdict` is `{ level, headline, detail }`. The level is "good", "warn", "bad" or "idle". */
export function setVerdict(name, verdict) {
  verdicts.set(name, verdict);
  draw(name);
}

function draw(name) {
  const tile = document.querySelector(`#verdict-${name}`);
  const { level, headline, detail = "" } = verdictToShow(name);
  whenChanged(tile, [level, headline, detail], () => {
    const question = tile.firstElementChild;
    tile.dataset.level = level;
    tile.replaceChildren(
      question,
      el("p", { class: "headline" }, icon(level), headline),
      el("p", { class: "detail" }, detail),
    );
  });
}

/** An old verdict must not pass for a current one. Only that on the recording outlasts the end. */
function verdictToShow(name) {
  if (connection === "lost") return LOST;
  if (connection === "ended" && name !== "recording") return ENDED;
  return verdicts.get(name);
}
