// A comparison is `{ measure, source, target }`: one measure between two signals. The routes call
// it a "link", and name it by its index.

import { formatDuration } from "../format.js";

export const INTERBRAIN = "interbrain";
// The PLV between two brains after regressing out speech.
export const PARTIAL = "interbrain_partial";
// The PLV between the voice of `source` and the brain of `target`.
export const BRAIN_AUDIO = "brain_audio";

/** Returns the comparisons in the answer of /api/charts/outline. */
export function readComparisons(outline) {
  return outline.links.map(([measure, source, target]) => ({ measure, source, target }));
}

export function hasMeasure(comparisons, measure) {
  return comparisons.some((comparison) => comparison.measure === measure);
}

/** Returns the name of a measure's value: "PLV", or such as "Envelope correlation". */
export function valueName(measure) {
  if ([INTERBRAIN, PARTIAL, BRAIN_AUDIO].includes(measure)) return "PLV";
  return measure[0].toUpperCase() + measure.slice(1).replaceAll("_", " ");
}

/** Returns who is compared, as the start of a sentence. */
export function describePair({ measure, source, target }) {
  if (measure === BRAIN_AUDIO) return `Voice of ${source}, brain of ${target}`;
  return `${source} and ${target}`;
}

/** Returns what a mean covers, from the [start, end] of its data, or null for the session. */
export function describeSpan(spanS) {
  return spanS ? spanS.map(formatDuration).join(" to ") : "session so far";
}

/** Returns a comparison's entry in the menu. */
export function describeOption({ measure, source, target }) {
  if (measure === BRAIN_AUDIO) return `voice of ${source}, brain of ${target}`;
  if (measure === INTERBRAIN) return `${source} and ${target}`;
  return `${source} and ${target}: ${valueName(measure).toLowerCase()}`;
}
