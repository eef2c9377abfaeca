// The requests of the charts: the address of one, and all that the menus and tabs can lead to.

import { PARTIAL, readComparisons } from "./comparisons.js";

export const OUTLINE_URL = "/api/charts/outline";
// As in monitor/charts/brain.py.
export const N_TRACES = 8;
export const TIME_RANGES = [
  [60, "Last minute"],
  [300, "Last 5 minutes"],
  [1800, "Last 30 minutes"],
  [0, "Whole session"],
];

/** The same parameters give the same address, in whichever order they are given. */
export function chartUrl(route, parameters) {
  const query = new URLSearchParams(parameters);
  query.sort();
  return `/api/charts/${route}?${query}`;
}

/** Yields the address of every chart, those that are likeliest to be looked at first. */
export function* allChartUrls(outline) {
  if (!outline.brains) return; // the session never started
  const comparisons = readComparisons(outline);
  const chosen = Number(sessionStorage.getItem("link"));
  const isOfChosenPair = ({ source, target }) =>
    source === comparisons[chosen]?.source && target === comparisons[chosen]?.target;
  const links = [...comparisons.keys()];
  if (!links.length) yield* timeCourseUrls(0);
  for (const link of links) {
    if (isOfChosenPair(comparisons[link])) yield* comparisonUrls(outline, comparisons, link);
  }
  for (const [brain, { channels }] of outline.brains.entries()) {
    yield chartUrl("responses", { brain });
    for (let channel = 0; channel < channels.length; channel += N_TRACES) {
      yield chartUrl("signals", { brain, channel });
    }
  }
  for (const link of links) {
    if (!isOfChosenPair(comparisons[link])) yield* comparisonUrls(outline, comparisons, link);
  }
  for (const [brain, { channels }] of outline.brains.entries()) {
    for (const channel of channels.keys()) yield chartUrl("responses", { brain, channel });
  }
}

function* timeCourseUrls(link) {
  for (const [seconds] of TIME_RANGES) yield chartUrl("courses", { link, seconds });
}

function* comparisonUrls({ bands }, comparisons, link) {
  // That with speech regressed out is in no menu, and only its channel pairs are asked for.
  const isInMenu = comparisons[link].measure !== PARTIAL;
  if (isInMenu) {
    yield* timeCourseUrls(link);
    yield chartUrl("blocks", { link });
  }
  for (const band of bands.keys()) {
    for (const over of ["lately", "session"]) {
      yield chartUrl("pairs", { link, band, over });
      if (isInMenu) yield chartUrl("voices", { link, band, over });
    }
  }
}
