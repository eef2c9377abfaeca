"""Finds what a report is made from: one session's recordings, and the results that are theirs."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from dyadlink.assessment.site_faults import STOPS_APART_S
from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import in_order
from dyadlink.export.alignment.clock import RunClock
from dyadlink.recording.events import Calibrating
from dyadlink.recording.merge import merge_markers
from dyadlink.recording.reader import SiteRecording, find_recordings
from dyadlink.recording.search import xdf_files
from dyadlink.recording.sessions import SessionChooser, only_session
from dyadlink.recording.xdf.index import DamagedError, is_ours
from dyadlink.results.matching import live_results, results_in
from dyadlink.results.reader import StoredResults, Summary
from dyadlink.signals import Floats, SessionMarker


@dataclass(frozen=True)
class ReportedRun:
    """One site's recording, with the offline fit of its clock.

    `name` is the site's, with a number if the site has several runs.
    """

    name: str
    clock: RunClock

    @property
    def recording(self) -> SiteRecording:
        return self.clock.recording

    @property
    def start_s(self) -> float:
        """When the site joined, in seconds from the session's start."""
        started = self.recording.started
        return started.joined_s - started.start_s

    @property
    def stop_s(self) -> float:
        """When the recording ends, in seconds from the session's start."""
        return self.recording.stop_s - self.recording.started.start_s

    def since_start_s(self, local_s: ArrayLike) -> Floats:
        """Converts times on this site's clock to seconds from the session's start."""
        session_s = self.recording.to_session(np.asarray(local_s, dtype=float))
        return session_s - self.recording.started.start_s


@dataclass
class ReportInputs:
    """The recordings and results of one session.

    Replays come first among `results`. If there are no `runs`, there is just one folder of results.
    `replay_failure` says why a replay for this report produced nothing.
    """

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
        results = self.results[0]
        return results.summary.session if results.summary else results.folder.resolve().parent.name

    @property
    def sites(self) -> list[str]:
        """The sites whose recordings were given."""
        return list(dict.fromkeys(run.recording.site for run in self.runs))

    @property
    def is_calibration(self) -> bool:
        return any(run.recording.events(Calibrating) for run in self.runs)

    @cached_property
    def seconds(self) -> float:
        """The session's length. It is 0 for a replay that did not finish."""
        if self.runs:
            return max(run.stop_s for run in self.runs)
        summary = self.results[0].summary
        return summary.seconds if summary else 0.0

    @cached_property
    def markers(self) -> list[SessionMarker]:
        """The markers as the engine had them, in seconds from the session's start."""
        if not self.runs:
            return []
        merged = merge_markers(run.recording.markers() for run in self.runs)
        start_s = self.runs[0].recording.started.start_s
        shifted = [replace(marker, time_s=marker.time_s - start_s) for marker in merged]
        return sorted(shifted, key=lambda marker: (marker.time_s, marker.text))

    def runs_at(self, site: str) -> list[ReportedRun]:
        return [run for run in self.runs if run.recording.site == site]

    def is_covered_by(self, summary: Summary) -> bool:
        """Whether a run's results are of the whole session."""
        return self.covered_s(summary) >= self.seconds - STOPS_APART_S

    def covered_s(self, summary: Summary) -> float:
        """How much of the session a run's TRFs cover. An engine that restarts begins them anew."""
        return min(summary.seconds, self.seconds - summary.means_from_s)


def find_inputs(paths: list[Path], choose: SessionChooser = only_session) -> ReportInputs:
    """Finds the inputs. Each path is a run's folder or .xdf file, or the folder of a replay."""
    recorded_paths = []
    given_results = []
    for path in paths:
        results = results_in(path)
        if results and not _has_recording(path):
            given_results += results
        else:
            recorded_paths.append(path)
    given_results = _without_duplicates(given_results)
    if not recorded_paths:
        if len(given_results) > 1:
            folders = ", ".join(str(results.folder) for results in given_results)
            raise DyadlinkError(
                f"There are {len(given_results)} folders of results: {folders}. Give one."
            )
        return ReportInputs([], given_results)
    recordings = in_order(find_recordings(recorded_paths, choose))
    results = _session_results(recordings, given_results)
    return ReportInputs(name_runs(recordings), results)


def _session_results(
    recordings: list[SiteRecording], given: list[StoredResults]
) -> list[StoredResults]:
    """Returns the replays of these recordings, given or beside them, and then the live results."""
    session_id = recordings[0].started.session_id
    live = [results for recording in recordings for results in live_results(recording)]
    live_folders = {results.folder.resolve() for results in live}
    for results in given:
        if results.session_id != session_id and results.folder.resolve() not in live_folders:
            raise DyadlinkError(
                f"{results.folder} is not a replay of these recordings. Omit it, or give it alone."
            )
    beside = [results for recording in recordings for results in results_in(recording.path.parent)]
    replays = [results for results in given + beside if results.replay_of == session_id]
    return _without_duplicates(replays + live + given)


def name_runs(recordings: list[SiteRecording]) -> list[ReportedRun]:
    """Takes recordings that are `in_order`."""
    n_runs = Counter(recording.site for recording in recordings)
    n_named = Counter[str]()
    runs = []
    for recording in recordings:
        site = recording.site
        n_named[site] += 1
        name = f"{site}, run {n_named[site]}" if n_runs[site] > 1 else site
        runs.append(ReportedRun(name, RunClock(recording)))
    return runs


def _has_recording(folder: Path) -> bool:
    try:
        return any(map(is_ours, xdf_files(folder)))
    except DamagedError:  # it is named when the recordings are opened
        return True


def _without_duplicates(all_results: list[StoredResults]) -> list[StoredResults]:
    by_folder = {results.folder.resolve(): results for results in all_results}
    return list(by_folder.values())
