"""The entrainment recipe, from the sessions to the tables."""

from collections.abc import Mapping
from functools import partial

import mne
import numpy as np

from dyadlink.analysis_offline import page
from dyadlink.analysis_offline.common_channels import Cap, CommonChannels, find_common_channels
from dyadlink.analysis_offline.entrainment import cases, report
from dyadlink.analysis_offline.entrainment.cases import BANDS, Case, SessionCases
from dyadlink.analysis_offline.entrainment.group_statistics import (
    ROLES,
    EntrainmentFindings,
    run_group_tests,
)
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.results import (
    RecipeResults,
    TableLines,
    concatenate_tables,
    long_table,
    make_evoked,
    table,
)
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.statistics import nanmean
from dyadlink.text import counted

# The paper's bootstrap draws, turns in a case, and length of a turn.
DRAWS = 10_000
PAPER_TURNS = 5
PAPER_TURN_S = 90
DEPARTURES = [
    "The data are analysed at 128 Hz, not 250. ICA comes before the 20 Hz low-pass, as muscle is "
    "recognised by what lies above that.",
    "Phases come from MNE's zero-phase FIR filter and the Hilbert transform; the paper does not "
    "name its band filters. The envelope is the magnitude of the analytic signal, not a power "
    "spectrogram.",
    "A listener's EEG or MEG is compared with what reached their ears, if that was recorded.",
    "Bad segments, with a second on each side, are rejected for both participants. A case's turns "
    "are then cut to one length, as chance PLV depends on it; one under half the median length is "
    "left out.",
    "The bootstrap tests only for an increase, and draws from the centred differences. The paper "
    "used EEGLAB's.",
    "The full model's F has 3 and n - 4 degrees of freedom. The paper prints F(2, 28).",
]


class EntrainmentRecipe:
    """Asks whether a speaker's and a listener's brains synchronise, beyond what speech explains."""

    title = "Brain-to-brain entrainment"
    paper = "Pérez, Carreiras and Duñabeitia 2017, doi:10.1038/s41598-017-04464-4"
    preparation = cases.PREPARATION
    min_participants = 2

    def __init__(self, settings: StudySettings) -> None:
        self._settings = settings
        self._draws = settings.permutations or DRAWS

    def check(self, session: SessionData) -> None:
        cases.check(session)

    def check_participant(self, session: SessionData, name: str) -> None:
        """A case takes two, so nothing depends on one alone."""

    def check_together(self, session: SessionData, names: list[str]) -> None:
        cases.find_cases(session, {name: session.usable(name) for name in names})

    def run(
        self,
        sessions: Mapping[str, SessionData],
        participants: Mapping[str, list[str]],
        workers: Workers,
    ) -> RecipeResults:
        """Measures each session in a worker, and then tests and reports across them."""
        settings = self._settings
        jobs = {
            name: partial(cases.measure, session, participants[name])
            for name, session in sessions.items()
        }
        measured = workers.run("Cleaning, and measuring PLV", jobs)
        caps = {name: _caps(session) for name, session in measured.items()}
        channels, included = find_common_channels(caps, workers)
        measured = {name: measured[name] for name in included}
        dyads = {name: session.cases for name, session in measured.items()}

        workers.progress("Testing", 0)
        findings = run_group_tests(dyads, channels, settings.unit, self._draws, settings.seed)

        workers.progress("Drawing", 0)
        logs = {
            f"{name} {participant}": log
            for name, session in measured.items()
            for participant, log in session.logs.items()
        }
        return RecipeResults(
            headline=report.headline(findings),
            sections=[
                *report.result_sections(findings, channels, settings.unit, self._draws),
                report.cases_section(measured),
                page.cleaning_section(logs, settings.cleaning),
            ],
            settings=self._describe_settings(findings),
            departures=[
                *page.cleaning_departures(logs, settings.cleaning, "the right earlobe"),
                *self._departures(findings, dyads),
            ],
            limits=report.limits(findings, settings.unit, self._draws),
            sessions=included,
            tables={
                **_test_tables(findings, channels.names),
                "cases.tsv": _cases_table(dyads),
                "cleaning.tsv": page.cleaning_table(logs),
            },
            evokeds={"brain-envelope-ave.fif": _evokeds(findings, channels)},
        )

    def _describe_settings(self, findings: EntrainmentFindings) -> dict[str, object]:
        settings = self._settings
        return {
            "recipe": settings.recipe,
            "bands": tuple(f"{name} {low}-{high} Hz" for name, (low, high) in BANDS.items()),
            "draws": self._draws,
            "unit": settings.unit,
            "seed": settings.seed,
            "cleaning": "1-20 Hz, bad channels, ICA" if settings.cleaning.is_on else "none",
            "rest_subtracted": findings.has_rest,
        }

    def _departures(
        self, findings: EntrainmentFindings, dyads: Mapping[str, list[Case]]
    ) -> list[str]:
        all_cases = [case for dyad_cases in dyads.values() for case in dyad_cases]
        departures = list(DEPARTURES)
        if self._settings.unit == "dyad":
            departures.append(
                "A dyad's two cases are averaged and count as one in every test, since they share "
                "both participants. The paper counts them as independent, as --unit case does."
            )
        if not findings.has_rest:
            departures.append("Not every case has a rest block, so none is subtracted in any.")
        if n_unmarked := sum(not case.is_marked for case in all_cases):
            departures.append(
                f"In {counted(n_unmarked, 'case')} no turns are marked. All the time in which the "
                f"speaker alone had the floor is cut into {cases.N_PARTS} parts, in place of "
                "topics."
            )
        designs = {(case.n_turns, round(case.turn_s)) for case in all_cases}
        if designs != {(PAPER_TURNS, PAPER_TURN_S)}:
            departures.append(
                "The paper has five turns of 90 s a case. See Cases for this study's."
            )
        return departures


def _caps(session: SessionCases) -> list[Cap]:
    return [
        cap for case in session.cases for cap in (case.listener_channels, case.speaker_channels)
    ]


def _test_tables(findings: EntrainmentFindings, ch_names: list[str]) -> dict[str, TableLines]:
    pair_axes = {"band": list(BANDS), "listener_channel": ch_names, "speaker_channel": ch_names}
    channel_axes = {"role": list(ROLES), "band": list(BANDS), "channel": ch_names}
    interbrain = vars(findings.interbrain) | {
        "significant": findings.interbrain.significant,
        "follows_speech": findings.follows_speech,
        "explained": findings.explained,
        "pure": findings.pure,
        "plv": findings.interbrain_plv,
    }
    envelope = vars(findings.envelope) | {
        "significant": findings.envelope.significant,
        "plv": findings.envelope_plv,
    }
    regressions = [
        long_table({"model": name}, pair_axes, model._asdict())
        for name, model in findings.models.items()
    ]
    return {
        "interbrain.tsv": long_table({}, pair_axes, interbrain),
        "brain_envelope.tsv": long_table({}, channel_axes, envelope),
        "regressions.tsv": concatenate_tables(regressions),
    }


def _cases_table(dyads: Mapping[str, list[Case]]) -> TableLines:
    """Returns each case's interbrain PLVs in each band, averaged across the channel pairs."""
    columns = ["dyad", "listener", "speaker", "turns", "turn_s", "band"]
    columns += ["real", "surrogate", "rest"]
    rows = []
    for dyad, dyad_cases in dyads.items():
        for case in dyad_cases:
            labels = (dyad, case.listener, case.speaker, case.n_turns, case.turn_s)
            for index, band in enumerate(BANDS):
                means = [float(nanmean(plv[index], (0, 1))) for plv in case.plvs.interbrain]
                rows.append((*labels, band, *means))
    return table(columns, rows)


def _evokeds(findings: EntrainmentFindings, channels: CommonChannels) -> list[mne.Evoked]:
    """Returns real minus surrogate envelope PLV, as one time point for each role and band."""
    return [
        make_evoked(excess[:, np.newaxis], channels.all, 0.0, f"{role}/{band}", findings.n_units)
        for role, by_band in zip(ROLES, findings.envelope.excess, strict=True)
        for band, excess in zip(BANDS, by_band, strict=True)
    ]
