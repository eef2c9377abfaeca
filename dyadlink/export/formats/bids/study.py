"""Writes the files that list who and what is in a study. The user's own are only added to."""

import contextlib
from importlib.metadata import version
from pathlib import Path

import mne_bids
from mne_bids.config import BIDS_VERSION

from dyadlink.export.dataset.dataset import Dataset
from dyadlink.export.formats.bids.labels import DESCRIPTION, PARTICIPANTS, SOURCES
from dyadlink.export.formats.bids.tables import add_rows, cell, write_table
from dyadlink.export.manifest import MANIFEST, write_json

README = f"""\
People who were recorded together, exported by dyadlink.

Each person is one sub-. Those who were recorded together have the same ses- label, and their
recordings have the same acq_time, rate and length: samples with one number are simultaneous.

stimuli/ses-<label>/ holds what each of them spoke and heard, from that same moment on.
{SOURCES}/ses-<label>/ holds each site's session file and calibration, and in {MANIFEST}
the names behind the labels, the software's versions, and how well each clock is known.

Events named BAD_gap cover samples that were not recorded, and BAD_unsynchronised samples whose
time is uncertain.
"""
SCANS = {
    "participant": "Their name in the session file.",
    "session": "The session's name in the session file.",
    "site": "Where they were recorded.",
}


def begin_study(stage: Path, root: Path) -> None:
    """Writes in `stage` those of the study's own files that `root` lacks."""
    if not (root / DESCRIPTION).exists():
        makers = [{"Name": name, "Version": version(name)} for name in ("dyadlink", "MNE-BIDS")]
        description = {
            "Name": root.resolve().name,
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "raw",
            "GeneratedBy": makers,
        }
        write_json(stage / DESCRIPTION, description)
    if not any(root.glob("README*")):
        (stage / "README").write_text(README, encoding="utf-8")
    if not (root / PARTICIPANTS).exists():
        earlier = sorted(path.name for path in root.glob("sub-*") if path.is_dir())
        rows = [{"participant_id": name} for name in earlier]
        write_table(stage / PARTICIPANTS, ["participant_id"], rows)


def list_session(root: Path, subjects: list[str], session: str, undo: contextlib.ExitStack) -> None:
    """Adds a session to participants.tsv and to any sessions.tsv, and pushes how to undo that."""
    people = [f"sub-{label}" for label in subjects]
    add_rows(root / PARTICIPANTS, "participant_id", people, undo)
    for person in people:
        sessions = root / person / f"{person}_sessions.tsv"
        if sessions.exists():
            add_rows(sessions, "session_id", [f"ses-{session}"], undo)


def write_scans(path: mne_bids.BIDSPath, parts: list[str], dataset: Dataset, name: str) -> None:
    """Writes a participant's scans.tsv, which lists the data file's `parts`.

    It also has the names behind the labels, as MNE-BIDS warns of a new column in participants.tsv.
    """
    stem = path.directory.parent / f"sub-{path.subject}_ses-{path.session}_scans"
    names = (name, dataset.name, dataset.brains[name].site)
    cells = {"acq_time": dataset.utc.start.strftime("%Y-%m-%dT%H:%M:%S.%fZ")}
    cells |= zip(SCANS, map(cell, names), strict=True)
    rows = [{"filename": f"{path.datatype}/{part}", **cells} for part in parts]
    write_table(stem.with_suffix(".tsv"), rows[0], rows)
    write_json(stem.with_suffix(".json"), {k: {"Description": text} for k, text in SCANS.items()})
