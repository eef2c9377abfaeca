"""The whole recipe, from the sessions to the tables."""

from collections.abc import Mapping
from functools import partial

import mne
import numpy as np

from dyadlink.analysis_offline import page
from dyadlink.analysis_offline.entrainment import cases, report
from dyadlink.analysis_offline.entrainment.cases import BANDS, Case
from dyadlink.analysis_offline.entrainment.group_statistics import EntrainmentFindings, find
from dyadlink.analysis_offline.group import CommonChannels
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.results import RecipeResults, crossed, evoked, stacked, table
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.statistics import mean
from dyadlink.html.parts import Finding, Section, Table
from dyadlink.text import counted

DRAWS = 10_000
DEPARTURES = [
    "The data are analysed at 128 Hz, not 250. ICA comes before the 20 Hz low-pass, as muscle is "
    "known by what lies above that.",
    "Phases come from MNE's zero-phase FIR filter and the Hilbert transform; the paper does not "
    "name its band filters. The envelope is the magnitude of the analytic signal, not a power "
    "spectrogram.",
    "A listener's brain is compared with what reached their ears, if that was recorded.",
    "Bad stretches, with a second on each side, are left out of both brains. A case's turns are "
    "then cut to one length, as chance PLV depends on it; one under half the usual length is left "
    "out.",
    "The bootstrap tests for a rise only, and draws from the centred differences. The paper used "
    "EEGLAB's.",
    "The full model's F has 3 and n - 4 degrees of freedom. The paper prints F(2, 28).",
]


class EntrainmentRecipe:
    title = "Brain-to-brain entrainment"
    paper = "Pérez, Carreiras and Duñabeitia 2017, doi:10.1038/s41598-017-04464-4"
    preparation = cases.PREPARATION
    check = staticmethod(cases.check)

    def __init__(self, settings: StudySettings) -> None:
        self._settings = settings
        self._draws = settings.permutations or DRAWS

    def run(
        self, all_data: Mapping[str, SessionData], _: object, workers: Workers
    ) -> RecipeResults:
        settings = self._settings
        jobs = {name: partial(cases.measure, own) for name, own in all_data.items()}
        sessions = workers.run("Cleaning, and measuring PLV", jobs)
        everyones = {n: [own for c in s.cases for own in c.channels] for n, s in sessions.items()}
        channels = CommonChannels.of(everyones, workers)
        dyads = {name: sessions[name].cases for name in everyones}
        workers.progress("Testing", 0)
        found = find(dyads, channels, settings.unit, self._draws, settings.seed)

        workers.progress("Drawing", 0)
        logs = {f"{n} {who}": log for n in dyads for who, log in sessions[n].logs.items()}
        cleaning, cleaning_table = page.describe_cleaning(logs, settings.cleaning)
        units = counted(found.n_units, settings.unit)
        every = [case for own in dyads.values() for case in own]
        about = _describe_cases(dyads)
        about.findings += [
            Finding(f"In {name}, {note}", "incomplete")
            for name in dyads
            for note in sessions[name].notes
        ]
        reference = page.cleaning_departures(logs, settings.cleaning, "the right earlobe")
        return RecipeResults(
            report.headline(found),
            [*report.sections(found, channels, units, self._draws), about, cleaning],
            {
                "recipe": settings.recipe,
                "bands": tuple(f"{name} {low}-{high} Hz" for name, (low, high) in BANDS.items()),
                "draws": self._draws,
                "unit": settings.unit,
                "seed": settings.seed,
                "cleaning": "1-20 Hz, bad channels, ICA" if settings.cleaning.is_on else "none",
                "rest_subtracted": found.has_rest,
            },
            reference + self._departures(found, every),
            report.limits(found, settings.unit, self._draws),
            _tables(found, channels.names, dyads) | {"cleaning.tsv": cleaning_table},
            {"brain-envelope-ave.fif": _evokeds(found, channels)},
        )

    def _departures(self, found: EntrainmentFindings, every: list[Case]) -> list[str]:
        told = list(DEPARTURES)
        if self._settings.unit == "dyad":
            told.append(
                "A dyad's two cases are averaged and count as one in every test, since they share "
                "both brains. The paper counts them as independent, as --unit case does."
            )
        if not found.has_rest:
            told.append("Not every case has a rest block, so none is subtracted in any.")
        if unmarked := sum(not case.is_marked for case in every):
            told.append(
                f"In {counted(unmarked, 'case')} no turns are marked. All the time in which the "
                f"speaker alone had the floor is cut into {cases.N_PARTS} parts, in place of "
                "topics."
            )
        if any((case.n_turns, round(case.turn_s)) != (5, 90) for case in every):
            told.append("The paper has five turns of 90 s a case. See Cases for this study's.")
        return told


def _describe_cases(dyads: Mapping[str, list[Case]]) -> Section:
    rows = [
        (
            *(name, case.listener, case.speaker, "yes" if case.has_rest else "no"),
            *(str(case.n_turns), f"{case.turn_s:.1f}"),
            f"{100 * case.n_turns * case.turn_s / case.usable_s:.0f}",
        )
        for name, own in dyads.items()
        for case in own
    ]
    heads = ["Dyad", "Listener", "Speaker", "Rest", "Turns", "Each (s)", "Of the usable time (%)"]
    finding = Finding(f"{counted(len(rows), 'case')} from {counted(len(dyads), 'dyad')}.")
    return Section(
        "Cases", [Table("What went into the tests.", heads, rows, n_labels=4)], [finding]
    )


def _tables(
    found: EntrainmentFindings, names: list[str], dyads: Mapping[str, list[Case]]
) -> dict[str, list[str]]:
    pairs = {"band": list(BANDS), "listener_channel": names, "speaker_channel": names}
    verdicts = {
        "significant": found.interbrain.significant,
        "follows_speech": found.follows_speech,
        "explained": found.explained,
        "pure": found.pure,
    }
    channels = {"role": list(report.ROLES), "band": list(BANDS), "channel": names}
    columns = [
        "dyad",
        "listener",
        "speaker",
        "turns",
        "turn_s",
        "band",
        "real",
        "surrogate",
        "rest",
    ]
    rows = (
        (name, case.listener, case.speaker, case.n_turns, case.turn_s, band, *means)
        for name, own in dyads.items()
        for case in own
        for band, means in zip(BANDS, mean(case.interbrain, (2, 3)).T, strict=True)
    )
    following = vars(found.envelope) | {"significant": found.envelope.significant}
    return {
        "interbrain.tsv": crossed({}, pairs, vars(found.interbrain) | verdicts),
        "brain_envelope.tsv": crossed({}, channels, following),
        "regressions.tsv": stacked(
            crossed({"model": name}, pairs, model._asdict()) for name, model in found.models.items()
        ),
        "cases.tsv": table(columns, rows),
    }


def _evokeds(found: EntrainmentFindings, channels: CommonChannels) -> list[mne.Evoked]:
    rises = found.envelope.real - found.envelope.surrogate
    return [
        evoked(rises[i, j, :, np.newaxis], channels.all, 0.0, f"{role}/{band}", found.n_units)
        for i, role in enumerate(report.ROLES)
        for j, band in enumerate(BANDS)
    ]
