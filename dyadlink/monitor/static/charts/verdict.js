// The third verdict: is the synchrony of the chosen pair above its surrogate (chance) level now?

import { setVerdict } from "../verdicts.js";
import { describePair, PARTIAL, valueName } from "./comparisons.js";

export class SynchronyVerdict {
  everyMs = 1000;

  constructor(outline) {
    this.outline = outline;
  }

  query({ link }) {
    return { route: "verdict", parameters: { link } };
  }

  draw(resultsByMeasure, { link }) {
    const comparison = this.outline.comparisons[link];
    const result = resultsByMeasure[comparison.measure];
    if (!result) return;
    const verdict = decide(result, resultsByMeasure[PARTIAL], valueName(comparison.measure));
    const detail = `${describePair(comparison)}: ${verdict.detail}`;
    setVerdict("synchrony", { ...verdict, detail });
  }
}

/** `result.above` lists bands. `partial` is the result after regressing out speech, if any. */
function decide(result, partial, name) {
  if (!result.has_value) {
    return idle("No current values", "it needs a complete window of both signals");
  }
  if (!result.has_chance) return idle("No chance level yet", "it needs some more seconds of data");
  if (!result.above.length) return idle("Not above chance", `${name}, in all bands, just now`);

  const headline = `Above chance in ${listInWords(result.above)}`;
  const good = (detail) => ({ level: "good", headline, detail });
  if (!partial) return good(`${name}, just now`);
  if (!partial.has_chance) return good("not yet tested with speech regressed out");
  const remaining = result.above.filter((band) => partial.above.includes(band));
  if (!remaining.length) {
    return { level: "warn", headline, detail: "but not with speech regressed out" };
  }
  if (remaining.length < result.above.length) {
    return good(`with speech regressed out, only in ${listInWords(remaining)}`);
  }
  return good("also with speech regressed out");
}

function idle(headline, detail) {
  return { level: "idle", headline, detail };
}

function listInWords(names) {
  return new Intl.ListFormat("en-GB").format(names);
}
