"""The sections on synchrony: PLV and its surrogate (chance) level, over time and as means."""

import math

import numpy as np

from dyadlink.analysis_online.summary.accumulators import NanMean
from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks
from dyadlink.analysis_online.summary.means import hops_between_averaged
from dyadlink.export.progress import Progress
from dyadlink.html.numbers import NONE, duration, fixed
from dyadlink.html.parts import Collapsible, Finding, Image, Part, Section, Table, Text
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.means import CHANCE, VALUE, WindowMeans
from dyadlink.report.series import BRAIN_AUDIO, INTERBRAIN, PARTIAL, SignalPair, pairs_of
from dyadlink.report.synchrony_plots import SynchronyPlots
from dyadlink.results.reader import ResultsDescription, Series, merged_windows
from dyadlink.text import counted, join_names, percent

# Up to this many pairs get plots of their own. More are drawn as the rows of a heat map.
MAX_DRAWN_PAIRS = 3
# Pairs past this many (those of eight people) get only their means over the session.
MAX_LISTED_PAIRS = 28
MAX_VOICE_ROWS = 400
# What a caption adds for each interbrain measure.
QUALIFIERS = {INTERBRAIN: "", PARTIAL: ", with speech regressed out"}
REPLAY_HINT = "`dyadlink report --replay` computes them from the recordings."
MORE_SITES_HINT = "`dyadlink report --replay` with every site's folder may give more."
CAUTION = (
    "The surrogate (chance) level is the same measure with one signal shifted in time. "
    "Neighbouring windows overlap, and nothing here is corrected for the number of bands or "
    "blocks: the page describes the session, and tests no hypothesis."
)


def synchrony_sections(inputs: ReportInputs, progress: Progress) -> list[Section]:
    """Returns the section on synchrony over time and, if any window has a value, that of means."""
    descriptions = [results.description for results in inputs.results if results.description]
    notes = _notes_on_results(inputs, has_results=bool(descriptions))
    if not descriptions:
        return [Section("Synchrony", findings=notes)]
    description = descriptions[0]
    means = _average_windows(inputs, description, progress)
    if not means.session.counts()[VALUE].any():
        text = (
            "No window has a value. It needs the EEG or MEG of two participants, or that of one "
            f"and a voice, at one site for a window of {description.window_s:g} s."
        )
        return [Section("Synchrony", findings=[*notes, Finding(text)])]

    band_titles = {}
    for name, band in description.bands.items():
        low_hz, high_hz = band.edges_hz
        band_titles[name] = f"{name}, {low_hz:g} to {high_hz:g} Hz"
    plots = SynchronyPlots(means, band_titles, inputs.markers, max(inputs.seconds, means.end_s))
    findings = [*_best_band_findings(means), *_coverage_findings(inputs, means), *notes]
    over_time = [_introduction(inputs, means), *_time_course_images(means, plots)]
    mean_parts = _MeanTables(means, list(band_titles)).parts(plots)
    return [Section("Synchrony", over_time, findings), Section("Means", mean_parts)]


def _notes_on_results(inputs: ReportInputs, has_results: bool) -> list[Finding]:
    notes = dict.fromkeys(note for results in inputs.results for note in results.notes)
    texts = [f"{note} {REPLAY_HINT}" for note in notes]
    if inputs.replay_failure:
        texts.append(inputs.replay_failure)
    elif not has_results:
        texts.append(f"There are no results beside the recordings. {REPLAY_HINT}")
    return [Finding(text, "incomplete") for text in texts]


def _average_windows(
    inputs: ReportInputs, description: ResultsDescription, progress: Progress
) -> WindowMeans:
    """Reads the stored windows, and averages the same ones that the live means do."""
    n_hops = hops_between_averaged(round(description.window_s / description.hop_s))
    named_blocks = inputs.runs[0].recording.started.settings().blocks if inputs.runs else {}
    markers = ((marker.time_s, marker.text) for marker in inputs.markers)
    blocks = find_blocks(markers, BlockRules(named_blocks), inputs.seconds)
    means = WindowMeans(blocks, description.window_s, n_hops * description.hop_s)
    for window in merged_windows(inputs.results, means.every_s):
        means.add(window)
        progress("Reading the results", min(1, window.end_s / (inputs.seconds or math.inf)))
    return means


def _best_band_findings(means: WindowMeans) -> list[Finding]:
    """For the most synchronised pairs, names the band in which PLV exceeds chance most."""
    if not pairs_of(means, INTERBRAIN):
        return [Finding("There is no pair of participants, only EEG or MEG against voices.")]
    session = means.session.mean()
    excess = {
        series: session[VALUE, column] - session[CHANCE, column]
        for series, column in means.series.items()
        if series.measure == INTERBRAIN and np.isfinite(session[:, column]).all()
    }
    if not excess:
        return [Finding("No pair has a surrogate (chance) level: there is too little data.")]
    best_of_pair = {}
    for series in sorted(excess, key=lambda series: excess[series]):
        best_of_pair[series.source, series.target] = series  # the last has the largest excess
    best_first = sorted(best_of_pair.values(), key=lambda series: -excess[series])
    findings = []
    for series in best_first[:MAX_DRAWN_PAIRS]:
        plain = _format_mean(means, means.session, series, " against ")
        partial = _format_mean(means, means.session, series._replace(measure=PARTIAL), " against ")
        text = (
            f"For {series.source} and {series.target} the mean PLV does best against chance in "
            f"{series.band}: {plain}"
        )
        if partial is not None:
            text += f", and with speech regressed out {partial}"
        findings.append(Finding(f"{text}."))
    return findings


def _coverage_findings(inputs: ReportInputs, means: WindowMeans) -> list[Finding]:
    """Reports the fraction of windows with no value, in the series that lacks most."""
    if inputs.is_calibration:  # it needs no values, and its tones' responses count as artifacts
        return []
    measure = INTERBRAIN if pairs_of(means, INTERBRAIN) else BRAIN_AUDIO
    columns = [column for series, column in means.series.items() if series.measure == measure]
    if not columns:
        return []
    fewest = means.session.counts()[VALUE][columns].min()
    n_expected = int((max(inputs.seconds, means.end_s) - means.window_s) / means.every_s) + 1
    if fewest >= n_expected - 1:  # the last window may fall just after the end
        return []
    text = f"Up to {percent(1 - fewest / n_expected)} of the windows have no value."
    has_replay = any(one.description and one.description.replay_of for one in inputs.results)
    if inputs.runs and not has_replay:
        text += f" {MORE_SITES_HINT}"
    return [Finding(text, "incomplete")]


def _introduction(inputs: ReportInputs, means: WindowMeans) -> Part:
    folders = join_names(results.name for results in inputs.results)
    return Text(
        "The phase-locking value (PLV) is averaged across all channel pairs, in windows of "
        f"{means.window_s:g} s, of which one is taken every {means.every_s:g} s. "
        f"The values are from {folders}. {CAUTION}"
    )


def _time_course_images(means: WindowMeans, plots: SynchronyPlots) -> list[Part]:
    pooling = ""
    if means.bin_width_s > means.every_s:
        pooling = f" A point is the mean of {duration(means.bin_width_s)}."
    heat_map_key = f"Grey has no value.{pooling}"
    images: list[Part] = []
    pairs = pairs_of(means, INTERBRAIN)
    if len(pairs) <= MAX_DRAWN_PAIRS:
        explanation = (
            "Each window is drawn at its middle. “Speech regressed out” is the PLV of the "
            f"residuals after regressing out the voices, and takes some time to begin.{pooling}"
        )
        for pair in pairs:
            title = f"Synchrony of {pair.title} over time"
            images.append(Image(title, plots.draw_time_courses(pair), explanation))
    else:
        for measure, qualifier in QUALIFIERS.items():
            if rows := {pair: pair.title for pair in pairs_of(means, measure)}:
                title = f"PLV minus chance for each pair{qualifier}"
                images.append(Image(title, plots.draw_heat_map(measure, rows), heat_map_key))
    voice_rows = {
        pair: f"voice {pair.source}, EEG/MEG {pair.target}" for pair in pairs_of(means, BRAIN_AUDIO)
    }
    if voice_rows:
        title = "How each participant's EEG or MEG follows each voice: PLV minus chance"
        images.append(Image(title, plots.draw_heat_map(BRAIN_AUDIO, voice_rows), heat_map_key))
    return images


def _format_mean(means: WindowMeans, group: NanMean, series: Series, joint: str) -> str | None:
    """Formats a series' mean PLV and chance level in a group of windows. None if it has none."""
    if series not in means.series:
        return None
    value, chance = group.mean()[:, means.series[series]]
    if math.isnan(value):
        return None
    return f"{fixed(value, 3)}{joint}{fixed(chance, 3)}"


class _MeanTables:
    """Tables of mean PLV and chance, with a column for each band."""

    def __init__(self, means: WindowMeans, bands: list[str]) -> None:
        self._means = means
        self._bands = bands
        # The groups of windows, by the title of their row.
        self._groups = {"Whole session": means.session, **means.by_block}
        for state in sorted(means.by_state):
            self._groups[f"State: {state}"] = means.by_state[state]

    def parts(self, plots: SynchronyPlots) -> list[Part]:
        """Returns the content of the section of means."""
        pairs = pairs_of(self._means, INTERBRAIN)
        parts: list[Part] = []
        if len(pairs) <= MAX_DRAWN_PAIRS:
            for pair in pairs:
                title = f"Means of {pair.title} by block and dialogue state"
                parts.append(Image(title, plots.draw_means(pair, self._groups)))
                parts.append(self._pair_table(pair))
        else:
            parts += self._many_pairs_parts(pairs)
        if n_omitted := self._means.n_omitted_blocks:
            blocks = counted(n_omitted, "further block")
            parts.append(Text(f"The means of {blocks} are in means.tsv."))
        parts.append(self._voices_table())
        return parts

    def _many_pairs_parts(self, pairs: list[SignalPair]) -> list[Part]:
        parts: list[Part] = []
        for measure, qualifier in QUALIFIERS.items():
            rows = [
                (pair.title, *self._cells(self._means.session, measure, pair))
                for pair in pairs_of(self._means, measure)
            ]
            caption = f"Mean PLV / chance over the session{qualifier}."
            parts.append(Table(caption, ("Pair", *self._bands), rows, n_labels=1))
        if len(self._groups) > 1:
            for pair in pairs[:MAX_LISTED_PAIRS]:
                title = f"{pair.title}, by block and state"
                parts.append(Collapsible(title, [self._pair_table(pair)]))
        if len(pairs) > MAX_LISTED_PAIRS:
            parts.append(Text("The other pairs' means by block and state are in means.tsv."))
        return parts

    def _pair_table(self, pair: SignalPair) -> Table:
        labels = {INTERBRAIN: "all"}
        if pairs_of(self._means, PARTIAL):
            labels[PARTIAL] = "speech regressed out"
        rows = []
        for title, group in self._groups.items():
            for measure, label in labels.items():
                n_windows = fixed(self._count_windows(group, measure, pair), 0)
                rows.append((title, label, n_windows, *self._cells(group, measure, pair)))
        caption = (
            f"Mean PLV / chance of {pair.title}. An experimental block has the windows that lie "
            "wholly in it, and a dialogue state those of which it fills more than half."
        )
        return Table(caption, ("Over", "PLV", "Windows", *self._bands), rows, n_labels=2)

    def _voices_table(self) -> Table:
        rows = [
            (pair.source, pair.target, *self._cells(self._means.session, BRAIN_AUDIO, pair))
            for pair in pairs_of(self._means, BRAIN_AUDIO)
        ]
        caption = "Mean PLV / chance of each participant's EEG or MEG with each voice."
        columns = ("Voice", "Participant", *self._bands)
        return Table(caption, columns, rows, n_labels=2, max_rows=MAX_VOICE_ROWS)

    def _cells(self, group: NanMean, measure: str, pair: SignalPair) -> list[str]:
        return [
            _format_mean(self._means, group, pair.series(measure, band), " / ") or NONE
            for band in self._bands
        ]

    def _count_windows(self, group: NanMean, measure: str, pair: SignalPair) -> float:
        """Returns how many windows had a value, in the band that has most."""
        columns = [
            column
            for series, column in self._means.series.items()
            if series == pair.series(measure, series.band)
        ]
        return float(group.counts()[VALUE][columns].max(initial=0))
