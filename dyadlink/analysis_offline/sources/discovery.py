"""Finds the sessions of a study: in a table, or among a folder's recordings and exports."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from dyadlink.analysis_offline.sources.exports import ExportedSession, find_export
from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.recordings import RecordedSession
from dyadlink.analysis_offline.sources.repeats import repeated_data
from dyadlink.analysis_offline.sources.table import read_table
from dyadlink.analysis_offline.study import DyadSource, Study
from dyadlink.config.sheets import SUFFIXES
from dyadlink.errors import DyadlinkError
from dyadlink.export.manifest import MANIFEST
from dyadlink.export.progress import Progress
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.search import group_parts, xdf_files
from dyadlink.recording.sessions import is_false_start
from dyadlink.text import encodable, fold

# A folder's table has this name, with any of `SUFFIXES`.
TABLE_STEM = "study"


def find_study(path: Path, progress: Progress) -> Study:
    """Finds the sessions that a table lists, or that lie at any depth in a folder."""
    if not path.exists():
        raise DyadlinkError(f"There is no {path}. Give a study's folder, or its table.")
    if table := _find_table(path):
        warnings: list[str] = []
        dyads = read_table(table, warnings.append)
        listed: list[DyadSource] = [ListedSession(name, tuple(own)) for name, own in dyads.items()]
        return Study(listed, warnings=warnings + repeated_data(dyads))
    root = path.resolve()
    manifests = sorted(root.rglob(MANIFEST))
    # An XDF file beside a manifest is an export, and not a site's recording.
    runs = [file for file in xdf_files(root) if file.with_name(MANIFEST) not in manifests]
    exports, export_faults = _find_exports(manifests)
    recordings, recording_faults = _find_recordings(runs, progress)
    faults = export_faults + recording_faults
    # If a session is there both ways, the export is used: it may have the user's bad channels.
    sessions: dict[str, ExportedSession | RecordedSession] = {**recordings, **exports}
    if sessions:
        return Study(_with_unique_names(list(sessions.values())), faults)
    if faults:
        raise DyadlinkError(faults[0])
    raise DyadlinkError(
        f"{path} holds no recording, no export and no {TABLE_STEM}.tsv. Give the folder above the "
        "sessions' folders, or a table of your files."
    )


def _find_table(path: Path) -> Path | None:
    if not path.is_dir():
        return path
    tables = [
        file
        for file in sorted(path.iterdir())
        if fold(file.stem) == TABLE_STEM and file.suffix.lower() in SUFFIXES
    ]
    if len(tables) > 1:
        raise DyadlinkError(f"There are both {tables[0]} and {tables[1]}. Give the one to use.")
    return tables[0] if tables else None


def _find_exports(manifests: list[Path]) -> tuple[dict[str, ExportedSession], list[str]]:
    """Returns the exports by session ID, and a message for each that cannot be read."""
    exports = {}
    faults = []
    for manifest in manifests:
        try:
            if export := find_export(manifest):
                exports[export.session_id] = export
        except DyadlinkError as error:
            faults.append(f"An export is left out. {error}")
    return exports, faults


def _find_recordings(
    files: list[Path], progress: Progress
) -> tuple[dict[str, RecordedSession], list[str]]:
    """Groups XDF files by session ID. Also returns a message for each that cannot be read."""
    runs_by_id: dict[str, list[Path]] = {}
    later_parts: dict[Path, list[Path]] = {}
    seconds_by_id: dict[str, float] = {}
    faults = []
    for index, (file, *later) in enumerate(group_parts(files)):
        progress("Finding the sessions", index / len(files))
        try:
            (recording,) = find_recordings([file, *later])
        except DyadlinkError as error:
            faults.append(f"A file is left out. {error}")
        else:
            session_id = recording.started.session_id
            runs_by_id.setdefault(session_id, []).append(file)
            later_parts[file] = later
            seconds = recording.stop_s - recording.started.start_s
            seconds_by_id[session_id] = max(seconds, seconds_by_id.get(session_id, 0.0))
    for session_id in _false_starts(runs_by_id, seconds_by_id):
        first = runs_by_id.pop(session_id)[0]
        faults.append(
            f"The session of {seconds_by_id[session_id]:.0f} s in {first} is left out as a false "
            "start. To include it, move it into a folder of its own."
        )
    n_sessions_in = Counter(_common_folder(runs) for runs in runs_by_id.values())
    sessions = {}
    for session_id, runs in runs_by_id.items():
        # The name is dyad01 for dyad01/espoo and dyad01/helsinki, and also for dyad01-espoo and
        # dyad01-helsinki.
        folder = _common_folder(runs)
        name = folder.name if n_sessions_in[folder] == 1 else _common_prefix(runs)
        parts = [part for run in runs for part in (run, *later_parts[run])]
        sessions[session_id] = RecordedSession(encodable(name), tuple(parts))
    return sessions, faults


def _false_starts(runs_by_id: dict[str, list[Path]], seconds_by_id: dict[str, float]) -> list[str]:
    """Returns the IDs of the short sessions that share an output folder with a long one."""
    longest_s: dict[Path, float] = {}
    for session_id, runs in runs_by_id.items():
        for run in runs:
            longest_s[run.parent] = max(seconds_by_id[session_id], longest_s.get(run.parent, 0.0))
    return [
        session_id
        for session_id, runs in runs_by_id.items()
        if any(is_false_start(seconds_by_id[session_id], longest_s[run.parent]) for run in runs)
    ]


def _common_folder(runs: list[Path]) -> Path:
    return Path(os.path.commonpath([run.parent for run in runs]))


def _common_prefix(runs: list[Path]) -> str:
    """Returns how the names of the runs' folders all begin, or else the first name."""
    names = [run.parent.name for run in runs]
    prefix = names[0]
    while not all(name.startswith(prefix) for name in names):
        prefix = prefix[:-1]
    return prefix.rstrip("-_ .") or names[0]


def _with_unique_names(sessions: list[ExportedSession | RecordedSession]) -> list[DyadSource]:
    """Sorts the sessions by name, and numbers those whose name is taken."""
    counts = Counter[str]()
    sources: list[DyadSource] = []
    for session in sorted(sessions, key=lambda session: session.name):
        counts[fold(session.name)] += 1
        number = counts[fold(session.name)]
        name = session.name if number == 1 else f"{session.name} ({number})"
        sources.append(replace(session, name=name))
    return sources
