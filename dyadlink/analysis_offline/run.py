"""Checks every session of a study, runs a recipe on the usable ones, and writes the results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

from threadpoolctl import threadpool_limits

from dyadlink.analysis_offline.cache import Cache
from dyadlink.analysis_offline.cleaning import Preparation
from dyadlink.analysis_offline.entrainment.recipe import EntrainmentRecipe
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.page import describe_analysis, headline, make_page
from dyadlink.analysis_offline.results import REPORT, RecipeResults, write_results
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.analysis_offline.suppression.recipe import SuppressionRecipe
from dyadlink.export.progress import Progress
from dyadlink.html.render import render
from dyadlink.text import counted


class Recipe(Protocol):
    """One paper's analysis. It is sent to the workers, so it must be picklable."""

    title: str
    paper: str
    preparation: Preparation

    def check(self, session: SessionData, /) -> None:
        """Raises at once for a session on which the long analysis would fail."""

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


class _CheckedSession(NamedTuple):
    """What is known of a session once it has passed its check."""

    participants: list[str]
    notes: list[str]
    simulated: list[str]
    descriptions: list[str]
    warnings: list[str]
    unusable: dict[str, str]  # why, by participant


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
        jobs = {name: partial(_check, self._recipe, session) for name, session in sessions.items()}
        checked = self._workers.run("Checking", jobs)
        self._workers.require_any(checked)
        self._sessions = {name: sessions[name] for name in checked}
        self._participants = {name: one.participants for name, one in checked.items()}
        self._notes: list[str] = []
        self._warnings: list[str] = []
        for name, one in checked.items():
            self._report(name, one)
        self._simulated = {name: one.simulated for name, one in checked.items() if one.simulated}
        # Each recipe leaves these out as it comes to them.
        self.unusable = [
            f"{name}: Too little of {participant} is usable. {cause}"
            for name, one in checked.items()
            for participant, cause in one.unusable.items()
        ]
        n_participants = sum(map(len, self._participants.values())) - len(self.unusable)
        callbacks.info(
            f"Found {counted(n_participants, 'participant')} in "
            f"{counted(len(checked), 'session')} that can be analysed."
        )

    def _report(self, name: str, checked: _CheckedSession) -> None:
        """Tells the user what was read of a session, and keeps that for the report."""
        for text in checked.descriptions:
            self._callbacks.info(f"{name}: {text}")
        for text in checked.warnings:
            self._callbacks.warning(f"{name}: {text}")
            self._warnings.append(f"{name}: {text}")
        texts = dict.fromkeys([*checked.descriptions, *checked.warnings, *checked.notes])
        self._notes += [f"{name}: {text}" for text in texts]

    @property
    def faults(self) -> list[str]:
        """What has been left out so far, and why."""
        return [*self._study.faults, *self._workers.faults]

    def run(self, output: Path) -> Path:
        """Runs the recipe and writes its files. Returns the report's path."""
        recipe = self._recipe
        with threadpool_limits(1):  # so that rounding does not depend on the number of cores
            results = recipe.run(self._sessions, self._participants, self._workers)
            study = replace(
                self._study,
                faults=self.faults,
                notes=self._study.notes + self._notes,
                simulated=self._simulated,
                warnings=self._study.warnings + self._warnings,
            )
            page = render(make_page(recipe.title, recipe.paper, results, study))
            self._callbacks.progress("Writing", 0)
            folder = write_results(results, page, describe_analysis(results, study), output)
        for limit in results.limits:
            self._callbacks.warning(limit)
        self._callbacks.info(f"{headline(results, study)}.")
        return folder / REPORT


def _check(recipe: Recipe, session: SessionData) -> _CheckedSession:
    def compute() -> _CheckedSession:
        session.check()
        recipe.check(session)
        dyad = session.dyad
        return _CheckedSession(
            participants=list(dyad.participants),
            notes=dyad.notes,
            simulated=dyad.simulated,
            descriptions=dyad.descriptions,
            warnings=dyad.warnings,
            unusable={
                name: one.unusable for name, one in dyad.participants.items() if one.unusable
            },
        )

    return session.cached(("checked",), _CheckedSession, compute)
