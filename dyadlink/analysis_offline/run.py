"""Checks all of a study, runs a recipe on what is sound, and writes the results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

from threadpoolctl import threadpool_limits

from dyadlink.analysis_offline import page
from dyadlink.analysis_offline.cleaning import Preparation
from dyadlink.analysis_offline.entrainment.recipe import EntrainmentRecipe
from dyadlink.analysis_offline.jobs import Cache, Workers
from dyadlink.analysis_offline.results import REPORT, RecipeResults, write
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.analysis_offline.suppression.recipe import SuppressionRecipe
from dyadlink.export.progress import Progress
from dyadlink.html.render import render
from dyadlink.text import counted


class Recipe(Protocol):
    title: str
    paper: str
    preparation: Preparation

    def check(self, data: SessionData, /) -> None:
        """Refuses a session that the long work would."""

    def run(
        self,
        all_data: Mapping[str, SessionData],
        names: Mapping[str, list[str]],
        workers: Workers,
        /,
    ) -> RecipeResults:
        """`names` are each session's participants."""


RECIPES: dict[str, Callable[[StudySettings], Recipe]] = {
    "entrainment": EntrainmentRecipe,
    "suppression": SuppressionRecipe,
}


@dataclass(frozen=True)
class ProgressCallbacks:
    progress: Progress
    say: Callable[[str], None]
    complain: Callable[[str], None]


class StudyAnalysis:
    """Making it checks the study. `faults` say what is left out."""

    def __init__(
        self,
        path: Path,
        settings: StudySettings,
        cache: Path,
        n_jobs: int,
        listeners: ProgressCallbacks,
    ) -> None:
        self._recipe = recipe = RECIPES[settings.recipe](settings)
        self._listeners = listeners
        self._study = study = find_study(path, listeners.progress)
        for fault in study.faults:
            listeners.complain(fault)
        self._workers = workers = Workers(n_jobs, listeners.progress, listeners.complain)
        self.faults = workers.faults = study.faults
        all_data = {
            source.name: SessionData(source, settings, recipe.preparation, Cache(cache.absolute()))
            for source in study.sources
        }
        jobs = {name: partial(_check, recipe, data) for name, data in all_data.items()}
        checked = workers.run("Checking", jobs)
        workers.require(checked)
        self._materials = {name: all_data[name] for name in checked}
        self._names = {name: names for name, (names, _) in checked.items()}
        study.notes += [f"{name}: {note}" for name, (_, own) in checked.items() for note in own]
        people = counted(sum(map(len, self._names.values())), "participant")
        listeners.say(f"Found {people} in {counted(len(checked), 'session')} that can be analysed.")

    def run(self, output: Path) -> Path:
        """Gives the report's path."""
        recipe = self._recipe
        study = self._study
        with threadpool_limits(1):
            results = recipe.run(self._materials, self._names, self._workers)
            content = render(page.make_page(recipe.title, recipe.paper, results, study))
            self._listeners.progress("Writing", 0)
            folder = write(results, content, page.described(results, study), output)
        for limit in results.limits:
            self._listeners.complain(limit)
        self._listeners.say(f"{results.headline}.")
        return folder / REPORT


def _check(recipe: Recipe, data: SessionData) -> tuple[list[str], list[str]]:
    def compute() -> tuple[list[str], list[str]]:
        data.check()
        recipe.check(data)
        return list(data.dyad.people), data.dyad.notes

    return data.step(("checked",), compute)
