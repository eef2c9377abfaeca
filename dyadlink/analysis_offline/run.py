"""Checks every session of a study, runs a recipe on the usable ones, and writes the results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol

from threadpoolctl import threadpool_limits

from dyadlink.analysis_offline.briefing import routine_lines, warning_lines
from dyadlink.analysis_offline.cache import Cache
from dyadlink.analysis_offline.checking import RecipeChecks, SessionSummary, admit, check_session
from dyadlink.analysis_offline.cleaning import Preparation
from dyadlink.analysis_offline.entrainment.recipe import EntrainmentRecipe
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.page import describe_analysis, headline, make_page
from dyadlink.analysis_offline.results import REPORT, RecipeResults, write_results
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.analysis_offline.suppression.recipe import SuppressionRecipe
from dyadlink.analysis_offline.verdicts import verdict_warning
from dyadlink.export.progress import Progress
from dyadlink.html.render import render
from dyadlink.text import counted


class Recipe(RecipeChecks, Protocol):
    """One paper's analysis. It is sent to the workers, so it must be picklable."""

    title: str
    paper: str
    preparation: Preparation

    def run(
        self,
        sessions: Mapping[str, SessionData],
        participants: Mapping[str, list[str]],
        workers: Workers,
        /,
    ) -> RecipeResults:
        """Analyses the sessions. Both mappings are by a session's name."""


RECIPES: dict[str, Callable[[StudySettings], Recipe]] = {
    "entrainment": EntrainmentRecipe,
    "suppression": SuppressionRecipe,
}


@dataclass(frozen=True)
class ProgressCallbacks:
    """How an analysis reports to its user."""

    progress: Progress
    info: Callable[[str], None]
    warning: Callable[[str], None]


class StudyAnalysis:
    """One analysis of a study. The constructor checks the sessions, and `run` does the rest."""

    def __init__(
        self,
        path: Path,
        settings: StudySettings,
        cache_folder: Path,
        n_jobs: int,
        callbacks: ProgressCallbacks,
    ) -> None:
        self._recipe = RECIPES[settings.recipe](settings)
        self._callbacks = callbacks
        self._study = find_study(path, callbacks.progress)
        for text in self._study.faults + self._study.warnings:
            callbacks.warning(text)
        self._workers = Workers(n_jobs, callbacks.progress, callbacks.warning)
        cache = Cache(cache_folder.absolute())
        sessions = {
            source.name: SessionData(source, settings, self._recipe.preparation, cache)
            for source in self._study.sources
        }
        jobs = {name: partial(check_session, self._recipe, one) for name, one in sessions.items()}
        checked = self._workers.run("Checking", jobs)
        for name, (summary, _) in checked.items():
            self._keep(name, summary)
        for line in routine_lines(checked):
            callbacks.info(line)
        for line in warning_lines(checked):
            callbacks.warning(line)
        rosters = {name: roster for name, (_, roster) in checked.items()}
        self._participants = admit(rosters, self._recipe.min_participants, self._workers.exclude)
        self._sessions = {name: sessions[name] for name in self._participants}
        for name in self._sessions:
            if simulated := checked[name].summary.simulated:
                self._study.simulated[name] = simulated
        n_participants = sum(map(len, self._participants.values()))
        callbacks.info(
            f"Found {counted(n_participants, 'participant')} in "
            f"{counted(len(self._sessions), 'session')} that can be analysed."
        )
        self._workers.require_any(self._sessions)
        if warning := verdict_warning(self._study, self._sessions):
            callbacks.warning(warning)

    def _keep(self, name: str, summary: SessionSummary) -> None:
        """Keeps what was read of a session, and its verdict, for the report."""
        self._study.warnings += [f"{name}: {text}" for text in summary.warnings]
        texts = dict.fromkeys([*summary.descriptions, *summary.warnings, *summary.notes])
        self._study.notes += [f"{name}: {text}" for text in texts]
        self._study.assessments[name] = summary.assessment

    @property
    def faults(self) -> list[str]:
        """What has been left out so far, and why."""
        return [*self._study.faults, *self._workers.faults]

    def run(self, output: Path) -> Path:
        """Runs the recipe and writes its files. Returns the report's path."""
        recipe = self._recipe
        with threadpool_limits(1):  # so that rounding does not depend on the number of cores
            results = recipe.run(self._sessions, self._participants, self._workers)
            study = replace(self._study, faults=self.faults)
            page = render(make_page(recipe.title, recipe.paper, results, study))
            self._callbacks.progress("Writing", 0)
            folder = write_results(results, page, describe_analysis(results, study), output)
        for limit in results.limits:
            self._callbacks.warning(limit)
        self._callbacks.info(f"{headline(results, study)}.")
        return folder / REPORT
