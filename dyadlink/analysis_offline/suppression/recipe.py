"""The suppression recipe, from the sessions to the tables."""

from collections.abc import Mapping
from functools import partial

from dyadlink.analysis_offline import page
from dyadlink.analysis_offline.common_channels import find_common_channels
from dyadlink.analysis_offline.features import BY_PRAAT
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.results import RecipeResults
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.suppression import participant
from dyadlink.analysis_offline.suppression.conditions import check_conditions
from dyadlink.analysis_offline.suppression.group_statistics import GroupModels, run_group_tests
from dyadlink.analysis_offline.suppression.limits import describe_limits
from dyadlink.analysis_offline.suppression.plan import BANDS, PREPARATION, SuppressionPlan
from dyadlink.analysis_offline.suppression.report import SuppressionReport
from dyadlink.analysis_offline.suppression.tables import make_evokeds, make_tables

MODEL = "ridge on lags 1 to 77 at 128 Hz; five unshuffled folds; 32 penalties, 0.1 to 1e6"
CLEANING = "0.1-100 Hz, notch, bad channels, ICA"
DEPARTURES = [
    "The data are filtered at 256 Hz, not 1,024. The audio is aligned by its recorded clock, or as "
    "the table says.",
    "Unless the table gives labels, speech is found by the live engine's voice activity detector; "
    "the paper's was labelled by people. A listener's EEG or MEG is compared with what reached "
    "their ears, if that was recorded.",
    "Audio frames are centred on the samples of the 128 Hz time grid. Pitch and shimmer are 0 "
    "where there is no voice, and shimmer is Praat's local one over the last 0.1 s.",
    "Each fold chooses its own penalty, from its training data alone, for each band.",
    "The TRFs that are drawn come from a second fit, to all of a condition's zero-phase filtered "
    "data, with standardised features and a fixed penalty of 1 for each sample.",
    "Rows are shuffled within each fifth of the data, so that one product serves all five folds.",
    "Circular shifts are added, as shuffling ignores the data's autocorrelation. They shift the "
    "EEG or MEG against the whole audio, in training and in test.",
    "Bayes factors are those of a paired t-test with a Cauchy prior of scale 0.707. As in the "
    "paper, the two participants of a dyad count as independent.",
    "Left and right are also compared across participants, and with fewer than 12 channels a side "
    "if there are no more.",
    "For lagged PLV, the EEG or MEG and the envelope pass the same zero-phase filter.",
]


class SuppressionRecipe:
    """Asks whether the brain follows a partner's speech, and not its own."""

    title = "Speech-induced suppression"
    paper = "Gonzalez et al. 2024, doi:10.1038/s42003-024-05945-9"
    preparation = PREPARATION
    min_participants = 1

    def __init__(self, settings: StudySettings) -> None:
        self._settings = settings
        self._plan = SuppressionPlan.from_settings(settings)

    def check(self, session: SessionData) -> None:
        for name in session.dyad.participants:
            session.check_speaking(name)

    def check_participant(self, session: SessionData, name: str) -> None:
        check_conditions(session, name, self._plan)

    def check_together(self, session: SessionData, names: list[str]) -> None:
        """Each participant is analysed alone."""

    def run(
        self,
        sessions: Mapping[str, SessionData],
        participants: Mapping[str, list[str]],
        workers: Workers,
    ) -> RecipeResults:
        """Analyses each participant in a worker, and then tests and reports across them."""
        cleaning = self._settings.cleaning
        jobs = {
            f"{dyad} {name}": partial(participant.analyse, session, name, self._plan)
            for dyad, session in sessions.items()
            for name in participants[dyad]
        }
        models = workers.run("Cleaning, fitting and permuting", jobs)
        caps = {name: [one.channels] for name, one in models.items()}
        channels, included = find_common_channels(caps, workers)
        group = GroupModels({name: models[name] for name in included}, self._plan, channels)
        findings = run_group_tests(group, self._settings.seed, workers)

        workers.progress("Drawing", 0)
        report = SuppressionReport(findings)
        logs = {name: one.log for name, one in group.participants.items()}
        return RecipeResults(
            headline=report.headline(),
            sections=[*report.sections(), page.cleaning_section(logs, cleaning)],
            settings=self._describe_settings(),
            departures=[
                *page.cleaning_departures(logs, cleaning, "the linked mastoids"),
                *self._departures(),
            ],
            limits=describe_limits(group),
            sessions=[
                dyad
                for dyad, names in participants.items()
                if any(f"{dyad} {name}" in included for name in names)
            ],
            tables={**make_tables(findings), "cleaning.tsv": page.cleaning_table(logs)},
            evokeds=make_evokeds(group),
        )

    def _describe_settings(self) -> dict[str, object]:
        settings = self._settings
        bands = tuple(f"{name} {BANDS[name][0]}-{BANDS[name][1]} Hz" for name in self._plan.bands)
        return {
            "recipe": settings.recipe,
            **vars(self._plan),
            "bands": bands,
            "model": MODEL,
            "seed": settings.seed,
            "cleaning": CLEANING if settings.cleaning.is_on else "none",
        }

    def _departures(self) -> list[str]:
        departures = list(DEPARTURES)
        departures.append(
            f"Tests against chance and TFCE are made in {', '.join(self._plan.tested_bands)}, for "
            "listening and speaking; --tested-bands adds bands."
        )
        lacks_praat_features = not set(BY_PRAAT) <= set(self._plan.features)
        if lacks_praat_features and not self._settings.features:
            departures.append('Pitch and shimmer are omitted: pip install "dyadlink[praat]".')
        return departures
