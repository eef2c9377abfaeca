"""Chooses the sub- and ses- labels that a session gets in a study's folder."""

import itertools
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.export.formats.bids.tables import new_rows
from dyadlink.text import quote

DESCRIPTION = "dataset_description.json"
PARTICIPANTS = "participants.tsv"
SOURCES = "sourcedata/dyadlink"
TASK = "conversation"
# A path holds two labels twice each, and Windows allows it 260 characters.
MAX_LABEL = 24
# BIDS keeps this for MEG recordings with no participant.
EMPTY_ROOM = "emptyroom"
# What file managers leave in an empty folder.
LITTER = ("thumbs.db", "desktop.ini")
# A label made of a name and a session takes so much of each, which leaves room for a number.
NAME_CHARS = 8
SESSION_CHARS = 12
NUMBER_CHARS = 4


@dataclass(frozen=True)
class RequestedLabels:
    """The BIDS options that the user gave. `subjects` has labels by participant."""

    subjects: dict[str, str] = field(default_factory=dict)
    session: str | None = None
    task: str = TASK
    line_freq: float | None = None


@dataclass(frozen=True)
class BidsLabels:
    """The labels of one session. `subjects` and `notes`, for the user, go by participant."""

    subjects: dict[str, str]
    session: str
    task: str
    notes: dict[str, str]


def parse_labels(
    subjects: list[str], session: str | None, task: str | None, line_freq: float | None
) -> RequestedLabels:
    """Checks the options --subject, --session, --task and --line-freq as they were typed."""
    labels: dict[str, str] = {}
    for pair in subjects:
        name, _, label = pair.rpartition("=")
        name = unicodedata.normalize("NFC", name.strip())
        if not name or name in labels:
            raise DyadlinkError(
                f"--subject is {quote(pair)}. Give it once for a participant, as in p1=07."
            )
        labels[name] = _checked_label("subject", "sub-", label)
    distinct = {label.lower() for label in labels.values()} - {EMPTY_ROOM}
    if len(distinct) < len(labels):
        raise DyadlinkError(f"Give each --subject a label of their own, and not {EMPTY_ROOM}.")
    if line_freq not in (None, 50, 60):
        raise DyadlinkError(f"--line-freq is {line_freq:g}. Give 50 or 60.")
    return RequestedLabels(
        labels,
        None if session is None else _checked_label("session", "ses-", session),
        TASK if task is None else _checked_label("task", "task-", task),
        line_freq,
    )


def choose_labels(
    root: Path, session: str, session_id: str, names: list[str], requested: RequestedLabels
) -> BidsLabels:
    """Labels for a session and its people that differ from all in `root`, ignoring case."""
    if unknown := [name for name in requested.subjects if name not in names]:
        raise DyadlinkError(
            f"--subject names {quote(unknown[0])}, who is not in this session. Give one of "
            f"{', '.join(map(quote, names))}."
        )
    try:
        _check_folder(root, session_id)
        people = _existing_labels(root, "sub-*")
        sessions = _existing_labels(root, "sub-*/ses-*", "stimuli/ses-*", f"{SOURCES}/ses-*")
    except OSError as error:
        raise DyadlinkError(
            f"Cannot read {error.filename}: {error.strerror}. Choose another --output."
        ) from None
    if requested.session and requested.session.lower() in sessions:
        raise DyadlinkError(
            f"{root} has a ses-{sessions[requested.session.lower()]} already, and a label stands "
            "for one session of one group. Give another --session."
        )
    free_label = _first_free(_as_label(session) or "session", set(sessions))
    session_label = requested.session or free_label
    subjects, notes = _choose_subjects(root, names, requested.subjects, people, session_label)
    return BidsLabels(subjects, session_label, requested.task, notes)


def _choose_subjects(
    root: Path, names: list[str], requested: dict[str, str], people: dict[str, str], session: str
) -> tuple[dict[str, str], dict[str, str]]:
    """Returns the labels and the notes, by participant. `people` are the study's labels so far."""
    subjects = {name: people.get(label.lower(), label) for name, label in requested.items()}
    taken = {EMPTY_ROOM, *people, *(label.lower() for label in subjects.values())}
    notes = {}
    unlabelled = [name for name in names if name not in subjects]
    # A name that is a label already comes first, so that it stays as it is.
    for name in sorted(unlabelled, key=lambda name: _as_label(name) != name):
        plain = _as_label(name) or "participant"
        # Most studies call somebody p1 in every session, and two people must not become one.
        if plain.lower() in people:
            label = _first_free(plain[:NAME_CHARS] + session[-SESSION_CHARS:], taken)
            notes[name] = (
                f"{root} has a sub-{people[plain.lower()]} already, so {name} is taken for someone "
                f"else and is sub-{label}. --subject NAME=LABEL says who is who."
            )
        else:
            label = _first_free(plain, taken)
        subjects[name] = label
        taken.add(label.lower())
    return subjects, notes


def _check_folder(root: Path, session_id: str) -> None:
    """Raises unless `root` is new, empty, or a BIDS data set that can take this session."""
    entries = [path.name for path in root.iterdir()] if root.exists() else []
    visible = sorted(name for name in entries if name[0] != "." and name.lower() not in LITTER)
    if visible and DESCRIPTION not in entries:
        raise DyadlinkError(
            f"{root} holds {quote(visible[0])} but no {DESCRIPTION}, so it is no BIDS data set. "
            "Give a new folder as --output, or that of your study."
        )
    if PARTICIPANTS in entries:
        new_rows(root / PARTICIPANTS, "participant_id", [])  # raises if it cannot take a row
    for path in root.glob(f"{SOURCES}/ses-*/export.json"):
        session_ids = re.findall(r'"id":\s*("[^"]*")', read_text(path, None, "cp1252"))
        if msgspec.json.encode(session_id).decode() in session_ids:
            ses = path.parent.name
            raise DyadlinkError(
                f"This session is in {root} already, as {ses}, and nothing is ever overwritten. "
                f"To export it anew, delete every folder named {ses} there, and the sub- folders "
                "that this leaves empty."
            )


def _checked_label(option: str, prefix: str, typed: str) -> str:
    label = typed.strip().removeprefix(prefix)
    if not re.fullmatch(f"[A-Za-z0-9]{{1,{MAX_LABEL}}}", label):
        raise DyadlinkError(
            f"--{option} gives the label {quote(typed)}. Give 1 to {MAX_LABEL} letters from A to Z "
            "and digits, which is all that BIDS allows."
        )
    return label


def _existing_labels(root: Path, *patterns: str) -> dict[str, str]:
    """The labels of the sub- or ses- folders that match, by their lower case."""
    found = (path.name.partition("-")[2] for pattern in patterns for path in root.glob(pattern))
    return {label.lower(): label for label in found}


def _as_label(name: str) -> str:
    """What BIDS allows of a name. It may be empty."""
    return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))[:MAX_LABEL]


def _first_free(label: str, taken: set[str]) -> str:
    """The label, with a number added if its lower case is taken."""
    stem = label[: MAX_LABEL - NUMBER_CHARS]
    # Without the n, the second "dyad1" would be "dyad12".
    numbered = (f"{stem}n{number}" for number in itertools.count(2))
    candidates = itertools.chain([label], numbered)
    return next(candidate for candidate in candidates if candidate.lower() not in taken)
