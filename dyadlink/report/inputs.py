"""Finds what a report is made from: one session's recordings, and the results that are theirs."""

import glob
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import in_order
from dyadlink.export.alignment.clock import RunClock
from dyadlink.recording.merge import merge_markers
from dyadlink.recording.reader import SiteRecording, find_recordings
from dyadlink.recording.xdf.index import is_ours
from dyadlink.results.reader import DESCRIPTION, StoredResults, Summary
from dyadlink.signals import Floats, SessionMarker

# Operators who end their sites by hand do so within about this.
STOPS_APART_S = 5.0


@dataclass(frozen=True)
class ReportedRun:
    """One recording. `name` is its site's, with a number if that has several."""

    name: str
    clock: RunClock

    @property
    def recording(self) -> SiteRecording:
        return self.clock.recording

    @property
    def span_s(self) -> tuple[float, float]:
        """From the session's start."""
        started = self.recording.started
        return started.joined_s - started.start_s, self.recording.stop_s - started.start_s

    def seconds_of(self, local_s: ArrayLike) -> Floats:
        """From the session's start, for times on this site's clock."""
        session_s = self.recording.to_session(np.asarray(local_s, dtype=float))
        return session_s - self.recording.started.start_s


@dataclass
class ReportInputs:
    """With no `runs`, it is the results of one replay. Replays come first among `results`."""

    runs: list[ReportedRun]
    results: list[StoredResults]
    replay_failure: str = ""

    @property
    def session(self) -> Session:
        return self.runs[0].recording.session

    @property
    def name(self) -> str:
        if self.runs:
            return self.runs[0].recording.started.name
        summary = self.results[0].summary
        return summary.session if summary else self.results[0].folder.resolve().parent.name

    @cached_property
    def seconds(self) -> float:
        """0 for a replay that did not end."""
        if self.runs:
            return max(run.span_s[1] for run in self.runs)
        return summary.seconds if (summary := self.results[0].summary) else 0.0

    def is_covered_by(self, summary: Summary) -> bool:
        return self.covered_s(summary) >= self.seconds - STOPS_APART_S

    def covered_s(self, summary: Summary) -> float:
        """How much its TRFs are of. An engine that is started again begins them anew."""
        return min(summary.seconds, self.seconds - summary.means_from_s)

    @cached_property
    def markers(self) -> list[SessionMarker]:
        """As the engine had them, in seconds from the start."""
        merged = merge_markers(run.recording.markers() for run in self.runs)
        start_s = self.runs[0].recording.started.start_s if self.runs else 0.0
        moved = [replace(marker, time_s=marker.time_s - start_s) for marker in merged]
        return sorted(moved, key=lambda marker: (marker.time_s, marker.text))


def find_inputs(paths: list[Path]) -> ReportInputs:
    """A path is a run's folder or .xdf file, or the folder of a replay."""
    found = {path: _results_in(path) for path in paths}
    replays = [path for path in paths if found[path] and not _has_recording(path)]
    recorded = [path for path in paths if path not in replays]
    given = list({one.folder.resolve(): one for p in replays for one in found[p]}.values())
    if not recorded:
        if len(given) > 1:
            listed = ", ".join(str(one.folder) for one in given)
            raise DyadlinkError(f"There are {len(given)} folders of results: {listed}. Give one.")
        return ReportInputs([], given)

    recordings = in_order(find_recordings(recorded))
    session_id = recordings[0].started.session_id
    own = [results for recording in recordings if (results := _results_of(recording))]
    for one in given:
        if _replay_of(one) != session_id and one.folder.resolve() not in _folders(own):
            raise DyadlinkError(
                f"{one.folder} is no replay of these recordings. Leave it out, or give it alone."
            )
    beside = [one for recording in recordings for one in _results_in(recording.path.parent)]
    replayed = [one for one in given + beside if _replay_of(one) == session_id]
    by_folder = {one.folder.resolve(): one for one in replayed + own}
    return ReportInputs(_runs(recordings), list(by_folder.values()))


def _runs(recordings: list[SiteRecording]) -> list[ReportedRun]:
    counts = Counter(r.site for r in recordings)
    seen = Counter[str]()
    runs = []
    for recording in recordings:
        seen[site := recording.site] += 1
        name = f"{site}, run {seen[site]}" if counts[site] > 1 else site
        runs.append(ReportedRun(name, RunClock(recording)))
    return runs


def _results_of(recording: SiteRecording) -> StoredResults | None:
    """As `claim_results` named them: `results`, unless that was taken."""
    folder = recording.path.parent
    stem = f"results-{recording.path.stem}"
    numbered = re.compile(re.escape(stem) + r"(-\d+)?")
    others = {f"results-{path.stem}" for path in folder.glob("*.xdf")} - {stem}
    named = [path for path in folder.glob(f"{glob.escape(stem)}*") if numbered.fullmatch(path.name)]
    for path in [*sorted(named, reverse=True), folder / "results"]:
        results = StoredResults(path)
        if path.name in others or not (path / DESCRIPTION).is_file() or _replay_of(results):
            continue
        if not results.summary or results.summary.health.site == recording.site:
            return results
    return None


def _results_in(path: Path) -> list[StoredResults]:
    files = [path / DESCRIPTION, *sorted(path.glob(f"*/{DESCRIPTION}"))] if path.is_dir() else []
    return [StoredResults(file.parent) for file in files if file.is_file()]


def _has_recording(folder: Path) -> bool:
    return any(path.is_file() and is_ours(path) for path in folder.rglob("*.[xX][dD][fF]"))


def _replay_of(results: StoredResults) -> str:
    return results.description.replay_of if results.description else ""


def _folders(results: list[StoredResults]) -> set[Path]:
    return {one.folder.resolve() for one in results}
