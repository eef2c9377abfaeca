"""Finds the sessions of a study: in a table, or among a folder's recordings and exports."""

import itertools
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from dyadlink.analysis_offline.sources.exports import ExportedSession, find_export
from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.recordings import RecordedSession
from dyadlink.analysis_offline.sources.sheet import SUFFIXES
from dyadlink.analysis_offline.sources.table import read_table
from dyadlink.analysis_offline.study import Study
from dyadlink.errors import DyadlinkError
from dyadlink.export.manifest import MANIFEST
from dyadlink.export.progress import Progress
from dyadlink.recording.reader import find_recordings
from dyadlink.text import fold

TABLE = "study"


def find_study(path: Path, progress: Progress) -> Study:
    if not path.exists():
        raise DyadlinkError(f"There is no {path}. Give a study's folder, or its table.")
    if table := _table(path):
        return Study([ListedSession(name, tuple(own)) for name, own in read_table(table).items()])
    study = Study([])
    root = path.resolve()
    listings = sorted(root.rglob(MANIFEST))
    exports = _exports(listings, study)
    # An export as XDF is no site's recording.
    runs = [
        run
        for run in sorted(root.rglob("*.[xX][dD][fF]"))
        if run.with_name(MANIFEST) not in listings
    ]
    # Of a session that is there both ways, the export may have the user's bad channels.
    sessions: dict[str, ExportedSession | RecordedSession] = (
        _recordings(runs, study, progress) | exports
    )
    if not sessions:
        raise DyadlinkError(
            " ".join(study.faults[:1])
            or f"{path} holds no recording, no export and no {TABLE}.tsv. Give the folder above "
            "the sessions' folders, or a table of your files."
        )
    seen: Counter[str] = Counter()
    for source in sorted(sessions.values(), key=lambda source: source.name):
        seen[fold(source.name)] += 1
        count = seen[fold(source.name)]
        study.sources.append(
            replace(source, name=f"{source.name} ({count})") if count > 1 else source
        )
    return study


def _table(path: Path) -> Path | None:
    if not path.is_dir():
        return path
    tables = [
        p for p in sorted(path.iterdir()) if fold(p.stem) == TABLE and p.suffix.lower() in SUFFIXES
    ]
    if len(tables) > 1:
        raise DyadlinkError(f"There are both {tables[0]} and {tables[1]}. Give the one to use.")
    return tables[0] if tables else None


def _exports(listings: list[Path], study: Study) -> dict[str, ExportedSession]:
    found = {}
    for listing in listings:
        try:
            if export := find_export(listing):
                found[export.session_id] = export
        except DyadlinkError as error:
            study.faults.append(f"An export is left out. {error}")
    return found


def _recordings(runs: list[Path], study: Study, progress: Progress) -> dict[str, RecordedSession]:
    sessions: dict[str, list[Path]] = {}
    for at, run in enumerate(runs):
        progress("Finding the sessions", at / len(runs))
        try:
            (recording,) = find_recordings([run])
        except DyadlinkError as error:
            study.faults.append(f"A file is left out. {error}")
        else:
            sessions.setdefault(recording.started.session_id, []).append(run)
    shared = Counter(_common(own) for own in sessions.values())
    return {
        session_id: RecordedSession(_name(own, shared[_common(own)] == 1), tuple(own))
        for session_id, own in sessions.items()
    }


def _common(runs: list[Path]) -> Path:
    return Path(os.path.commonpath([run.parent for run in runs]))


def _name(runs: list[Path], has_own_folder: bool) -> str:
    """As dyad01, for dyad01/espoo and dyad01/helsinki or for dyad01-espoo and dyad01-helsinki."""
    folders = [run.parent.name for run in runs]
    if has_own_folder:
        return _common(runs).name
    letters = itertools.takewhile(lambda each: len({*each}) == 1, zip(*folders, strict=False))
    return "".join(each[0] for each in letters).rstrip("-_ .") or folders[0]
