"""The session's synchrony against chance: over time, and as means."""

import math
from collections.abc import Mapping

import numpy as np

from dyadlink.analysis_online.summary.accumulators import NanMean
from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks
from dyadlink.analysis_online.summary.means import hops_between_averaged
from dyadlink.export.progress import Progress
from dyadlink.html.numbers import NONE, duration, fixed
from dyadlink.html.parts import Collapsible, Finding, Image, Part, Section, Table, Text
from dyadlink.report import synchrony_plots as plots
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.means import VALUE, WindowMeans
from dyadlink.report.synchrony_plots import PARTIAL, PLAIN, SPEECH, Link
from dyadlink.results.reader import ResultsDescription, Series, merged_windows
from dyadlink.text import counted, join_names

# More pairs are drawn as rows of colour, and of yet more only the session's means are given.
MAX_DRAWN_PAIRS = 3
MAX_LISTED_PAIRS = 28
REPLAY = "`dyadlink report --replay` computes them from the recordings."
MORE = "`dyadlink report --replay` with every site's folder may give more."
CAUTION = (
    "Chance is the same measure with one side shifted in time. Neighbouring windows overlap, and "
    "nothing here is corrected for the number of bands or blocks: the page describes the session, "
    "and tests no hypothesis."
)


def synchrony(inputs: ReportInputs, progress: Progress) -> list[Section]:
    section = Section("Synchrony")
    described = next((one.description for one in inputs.results if one.description), None)
    sums = _sum(inputs, described, progress) if described else None
    notes = dict.fromkeys(note for one in inputs.results for note in one.notes)
    section.findings = [Finding(f"{note} {REPLAY}", "incomplete") for note in notes]
    if inputs.replay_failure:
        section.findings.append(Finding(inputs.replay_failure, "incomplete"))
    elif not described:
        text = f"There are no results beside the recordings. {REPLAY}"
        section.findings.append(Finding(text, "incomplete"))
    if not described:
        return [section]
    if not sums or not sums.session.counts()[VALUE].any():
        why = "It needs two brains, or a brain and a voice, at one site"
        why += f" for a window of {described.window_s:g} s."
        section.findings.append(Finding(f"No window has a value. {why}"))
        return [section]

    bands = {
        name: "{}, {:g} to {:g} Hz".format(name, *band.edges_hz)
        for name, band in described.bands.items()
    }
    pairs = _links(sums, PLAIN)
    voices = _links(sums, SPEECH)
    section.findings = _findings(inputs, sums, pairs, bands) + section.findings
    folders = join_names(one.name for one in inputs.results)
    text = (
        f"The phase-locking value (PLV) is a mean over all channel pairs in windows of "
        f"{sums.window_s:g} s, of which one is taken every {sums.every_s:g} s. "
        f"The values are from {folders}."
    )
    section.parts = [Text(f"{text} {CAUTION}")]
    canvas = plots.Canvas(sums, bands, inputs.markers, max(inputs.seconds, sums.end_s))
    pooled = f" A point is the mean of {duration(sums.bin_width_s)}." * (
        sums.bin_width_s > sums.every_s
    )
    if len(pairs) <= MAX_DRAWN_PAIRS:
        caption = ". Each window is drawn at its middle. “Without speech” is the PLV of what the "
        caption += f"voices do not explain, and takes some time to begin.{pooled}"
        section.parts += [
            Image(f"Synchrony of {_named(pair)} over time{caption}", canvas.lines(pair))
            for pair in pairs
        ]
    else:
        for measure, words in ((PLAIN, ""), (PARTIAL, ", without what speech explains")):
            if links := _links(sums, measure):
                caption = f"PLV less chance for each pair{words}. Grey has no value.{pooled}"
                section.parts.append(Image(caption, canvas.rows(measure, links, _named)))
    if voices:
        caption = f"How each brain follows each voice: PLV less chance. Grey has no value.{pooled}"
        section.parts.append(Image(caption, canvas.rows(SPEECH, voices, _voiced)))
    return [section, Section("Means", _means(sums, canvas, pairs, voices, bands))]


def _sum(inputs: ReportInputs, described: ResultsDescription, progress: Progress) -> WindowMeans:
    hops = hops_between_averaged(round(described.window_s / described.hop_s))
    named = inputs.runs[0].recording.started.settings().blocks if inputs.runs else {}
    markers = ((marker.time_s, marker.text) for marker in inputs.markers)
    blocks = find_blocks(markers, BlockRules(named), inputs.seconds)
    sums = WindowMeans(blocks, described.window_s, hops * described.hop_s)
    for window in merged_windows(inputs.results, sums.every_s):
        sums.add(window)
        progress("Reading the results", min(1, window.end_s / (inputs.seconds or math.inf)))
    return sums


def _links(sums: WindowMeans, measure: str) -> list[Link]:
    return list(dict.fromkeys((s.source, s.target) for s in sums.series if s.measure == measure))


def _named(pair: Link) -> str:
    return " and ".join(pair)


def _voiced(link: Link) -> str:
    return "voice {}, brain {}".format(*link)


def _findings(
    inputs: ReportInputs, sums: WindowMeans, pairs: list[Link], bands: Mapping[str, str]
) -> list[Finding]:
    means = sums.session.mean()
    findings = []
    excess = {
        series: means[0, at] - means[1, at]
        for series, at in sums.series.items()
        if series.measure == PLAIN and np.isfinite(means[:, at]).all()
    }
    tops = {(s.source, s.target): s for s in sorted(excess, key=excess.__getitem__)}
    for top in sorted(tops.values(), key=lambda series: -excess[series])[:MAX_DRAWN_PAIRS]:
        text = f"For {top.source} and {top.target} the mean PLV does best against chance in "
        text += f"{top.band}: {_against(sums, sums.session, top, ' against ')}"
        if (
            partial := _against(sums, sums.session, top._replace(measure=PARTIAL), " against ")
        ) != NONE:
            text += f", and without what speech explains {partial}"
        findings.append(Finding(f"{text}."))
    if not pairs:
        findings.append(Finding("There is no pair of brains, only brains against voices."))
    elif not tops:
        findings.append(Finding("No pair has a chance level, for which there is too little data."))
    due = int((max(inputs.seconds, sums.end_s) - sums.window_s) / sums.every_s) + 1
    counts = sums.session.counts()[VALUE]
    had = [counts[at] for s, at in sums.series.items() if s.measure == (PLAIN if pairs else SPEECH)]
    # The last window may fall just behind the end.
    if had and min(had) < due - 1:
        text = f"Up to {100 * (1 - min(had) / due):.2g} % of the windows have no value."
        is_replayed = not inputs.runs or any(
            r.description and r.description.replay_of for r in inputs.results
        )
        findings.append(Finding(text if is_replayed else f"{text} {MORE}", "incomplete"))
    return findings


def _against(sums: WindowMeans, own: NanMean, series: Series, joint: str = " / ") -> str:
    if (at := sums.series.get(series)) is None:
        return NONE
    value, chance = own.mean()[:, at]
    return NONE if math.isnan(value) else f"{fixed(value, 3)}{joint}{fixed(chance, 3)}"


def _means(
    sums: WindowMeans,
    canvas: plots.Canvas,
    pairs: list[Link],
    voices: list[Link],
    bands: Mapping[str, str],
) -> list[Part]:
    groups = {"Whole session": sums.session, **sums.by_block}
    groups |= {f"State: {state}": sums.by_state[state] for state in sorted(sums.by_state)}

    def cells(own: NanMean, measure: str, link: Link) -> list[str]:
        return [_against(sums, own, Series(measure, *link, band)) for band in bands]

    def windows(own: NanMean, measure: str, link: Link) -> str:
        places = [at for s, at in sums.series.items() if s[:3] == (measure, *link)]
        return fixed(own.counts()[VALUE][places].max(initial=0), 0)

    def table(pair: Link) -> Table:
        measures = {PLAIN: "all"} | ({PARTIAL: "without speech"} if _links(sums, PARTIAL) else {})
        rows = [
            (name, words, windows(own, measure, pair), *cells(own, measure, pair))
            for name, own in groups.items()
            for measure, words in measures.items()
        ]
        caption = f"Mean PLV / chance of {_named(pair)}. A block has the windows that lie wholly "
        caption += "in it, and a dialogue state those of which it fills more than half."
        return Table(caption, ("Over", "PLV", "Windows", *bands), rows, 2)

    parts: list[Part] = []
    if len(pairs) <= MAX_DRAWN_PAIRS:
        for pair in pairs:
            caption = f"Means of {_named(pair)} by block and dialogue state."
            parts += [Image(caption, canvas.dots(pair, groups)), table(pair)]
    else:
        for measure, words in ((PLAIN, ""), (PARTIAL, ", without what speech explains")):
            rows = [(_named(p), *cells(sums.session, measure, p)) for p in _links(sums, measure)]
            parts.append(
                Table(f"Mean PLV / chance over the session{words}.", ("Pair", *bands), rows, 1)
            )
        some = pairs[:MAX_LISTED_PAIRS] if len(groups) > 1 else []
        parts += [
            Collapsible(f"{_named(pair)}, by block and state", [table(pair)]) for pair in some
        ]
        if pairs[MAX_LISTED_PAIRS:]:
            parts.append(Text("The other pairs' means by block and state are in means.tsv."))
    if lacking := sums.n_omitted_blocks:
        parts.append(Text(f"The means of {counted(lacking, 'further block')} are in means.tsv."))
    rows = [(*link, *cells(sums.session, SPEECH, link)) for link in voices]
    caption = "Mean PLV / chance of each brain with each voice, over the session."
    return [*parts, Table(caption, ("Voice", "Brain", *bands), rows, 2, max_rows=400)]
