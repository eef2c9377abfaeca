"""The section on the participants' temporal response functions (TRFs), and their scores."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from dyadlink.analysis_online.trf.conditions import MEL_SUFFIX, MIN_CONTRAST_S
from dyadlink.html.numbers import duration, fixed
from dyadlink.html.parts import Finding, Image, Section, Table, Text
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.synchrony import REPLAY_HINT
from dyadlink.results.reader import StoredResults, Summary
from dyadlink.results.trf_files import read_trf_description, trf_file_name
from dyadlink.text import join_names

DRAWN_CONDITIONS = ("listening", "speaking", "always")
# With more participants, the verdict has only the range of their scores.
MAX_NAMED_SCORES = 3
# By channel type: the unit to show, and the factor that converts to it.
UNITS = {"eeg": ("µV", 1e6), "mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}
SCORES_CAPTION = (
    "How well each TRF predicts data that it has not seen, averaged across channels. It grows with "
    "the amount of data that a model has learned from. The model “always” learns from all that "
    "was heard, whoever speaks."
)
SUPPRESSION_CAPTION = (
    f"Suppression: r when listening minus r when speaking, once each has {MIN_CONTRAST_S:g} s."
)


@dataclass(frozen=True)
class _ParticipantTrfs:
    """A participant, and the results from which their TRFs are reported."""

    name: str
    results: StoredResults
    summary: Summary

    @property
    def r(self) -> dict[str, float]:
        """The prediction accuracy of each model that has one, by its condition."""
        scores = self.summary.trf[self.name]
        return {condition: score.r for condition, score in scores.items() if score.r is not None}


def trfs_section(inputs: ReportInputs) -> Section:
    """Returns the section, with a plot for each participant and tables of their scores."""
    section = Section("TRFs")
    if not inputs.results:
        return section
    if not any(results.summary for results in inputs.results):
        text = f"There are none, as no run wrote its summary. {REPLAY_HINT}"
        section.findings.append(Finding(text, "incomplete"))
        return section
    participants = _choose_results(inputs)
    if not participants:
        section.findings.append(Finding("There are none: they need EEG or MEG, and some speech."))
        return section

    section.findings += _score_findings(participants)
    for participant in participants:
        evokeds, unreadable = _read_trfs(participant)
        for path in unreadable:
            text = f"{participant.results.name}/{path.name} is missing or damaged. {REPLAY_HINT}"
            section.findings.append(Finding(text, "incomplete"))
        if evokeds:
            title = (
                f"The TRFs of {participant.name} on the envelope, from {participant.results.name}"
            )
            explanation = "Each thin line is a channel, and the thick one their root mean square."
            section.parts.append(Image(title, _draw(participant.name, evokeds), explanation))
    section.findings += _coverage_findings(inputs, participants)
    section.parts += [_scores_table(participants), _suppression_table(participants)]
    conditions = [condition for participant in participants for condition in participant.r]
    if any(condition.endswith(MEL_SUFFIX) for condition in conditions):
        section.parts.append(Text("The TRFs on mel bands are in their files, and are not drawn."))
    return section


def _choose_results(inputs: ReportInputs) -> list[_ParticipantTrfs]:
    """Chooses, for each participant, the results with their TRFs that cover most of the session.

    A site that does not share its EEG or MEG is the only one to have its participants' TRFs.
    """
    finished = [(results, results.summary) for results in inputs.results if results.summary]
    finished.sort(key=lambda pair: -round(inputs.covered_s(pair[1])))
    chosen: dict[str, _ParticipantTrfs] = {}
    for results, summary in finished:
        for name in summary.trf:
            participant = _ParticipantTrfs(name, results, summary)
            if participant.r and name not in chosen:
                chosen[name] = participant
    return list(chosen.values())


def _score_findings(participants: list[_ParticipantTrfs]) -> list[Finding]:
    scores = {one.name: one.r["always"] for one in participants if "always" in one.r}
    if not scores:
        return []
    if len(scores) <= MAX_NAMED_SCORES:
        values = join_names(f"{r:.3f} for {name}" for name, r in scores.items())
    else:
        values = f"{min(scores.values()):.3f} to {max(scores.values()):.3f}"
    text = f"The EEG or MEG and its prediction from what was heard correlate with r = {values}."
    return [Finding(text)]


def _coverage_findings(inputs: ReportInputs, participants: list[_ParticipantTrfs]) -> list[Finding]:
    partial = [one.summary for one in participants if not inputs.is_covered_by(one.summary)]
    if not partial:
        return []
    shortest_s = min(inputs.covered_s(summary) for summary in partial)
    text = f"They cover {duration(shortest_s)}, not the whole session. {REPLAY_HINT}"
    return [Finding(text, "incomplete")]


def _scores_table(participants: list[_ParticipantTrfs]) -> Table:
    rows = []
    for participant in participants:
        for condition in participant.r:
            score = participant.summary.trf[participant.name][condition]
            numbers = (fixed(score.r, 3), fixed(score.r_error, 3), fixed(score.seconds, 0))
            rows.append((participant.name, condition, *numbers))
    columns = ("Participant", "Condition", "r", "Standard error", "Predicted (s)")
    return Table(SCORES_CAPTION, columns, rows, n_labels=2)


def _suppression_table(participants: list[_ParticipantTrfs]) -> Table:
    rows = []
    for participant in participants:
        by_feature = participant.summary.suppression.get(participant.name, {})
        for feature, values in by_feature.items():
            if values.get("contrast") is not None:
                numbers = (fixed(values["contrast"], 3), fixed(values.get("standard_error"), 3))
                rows.append((participant.name, feature, *numbers))
    columns = ("Participant", "Feature", "Difference in r", "Standard error")
    return Table(SUPPRESSION_CAPTION, columns, rows, n_labels=2)


def _read_trfs(participant: _ParticipantTrfs) -> tuple[dict[str, mne.Evoked], list[Path]]:
    """Returns the TRFs to draw, by condition and without bad channels, and the unreadable files."""
    evokeds = {}
    unreadable = []
    for condition in DRAWN_CONDITIONS:
        if condition not in participant.r:
            continue
        path = participant.results.folder / trf_file_name(participant.name, condition)
        try:
            with warnings.catch_warnings(action="ignore"):
                evoked = mne.read_evokeds(path, 0, proj=False, verbose="error")
        except Exception:  # MNE raises any kind of error for a damaged file
            unreadable.append(path)
            continue
        read_trf_description(evoked, path)
        if len(evoked.info["bads"]) < len(evoked.ch_names):
            evokeds[condition] = evoked.drop_channels(evoked.info["bads"])
    return evokeds, unreadable


def _draw(name: str, evokeds: dict[str, mne.Evoked]) -> bytes:
    """Draws butterfly plots: a row for each channel type, and a column for each condition."""
    all_types = [ch_type for evoked in evokeds.values() for ch_type in evoked.get_channel_types()]
    ch_types = list(dict.fromkeys(all_types))
    with drawing(0.4 + 2.1 * len(ch_types)) as figure:
        grid = figure.subplots(
            len(ch_types), len(evokeds), sharex=True, sharey="row", squeeze=False
        )
        for row, ch_type in zip(grid, ch_types, strict=True):
            unit, scale = UNITS.get(ch_type, ("SI units", 1.0))
            for axes, (condition, evoked) in zip(row, evokeds.items(), strict=True):
                weights = scale * evoked.data[np.array(evoked.get_channel_types()) == ch_type]
                if len(weights):
                    lags_ms = 1000 * evoked.times
                    rms = np.sqrt(np.mean(weights**2, axis=0))
                    alpha = min(0.8, 3 / np.sqrt(len(weights)))  # fainter with more channels
                    axes.plot(lags_ms, weights.T, color=COLOURS[0], linewidth=0.5, alpha=alpha)
                    axes.plot(lags_ms, rms, "k", linewidth=1.8)
                axes.set(title=f"{label(name, 18)}, {condition}", xlim=(0, None))
            row[0].set_ylabel(f"{ch_type.upper()} weight ({unit}\nper unit of envelope)")
        for axes in grid[-1]:
            axes.set_xlabel("Lag of the response after the audio (ms)")
        return png(figure)
