"""Which sub- and ses- labels a session gets in a study's folder."""

import itertools
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from dyadlink.errors import DyadlinkError
from dyadlink.export.formats.bids.tables import new_rows
from dyadlink.text import quote

DESCRIPTION = "dataset_description.json"
PARTICIPANTS = "participants.tsv"
SOURCES = "sourcedata/dyadlink"
TASK = "conversation"
# A path holds two labels twice each, and Windows allows it 260 characters.
MAX_LABEL = 24
# BIDS keeps this for MEG recordings of nobody.
EMPTY_ROOM = "emptyroom"
# What file managers leave in an empty folder.
LITTER = ("thumbs.db", "desktop.ini")


@dataclass(frozen=True)
class RequestedLabels:
    """What the user asked for. `subjects` has labels by participant."""

    subjects: dict[str, str] = field(default_factory=dict)
    session: str | None = None
    task: str = TASK
    line_freq: float | None = None


@dataclass(frozen=True)
class BidsLabels:
    """`subjects` has labels by participant, and `notes` what the user must know of some."""

    subjects: dict[str, str]
    session: str
    task: str
    notes: dict[str, str]


def wishes(
    subjects: list[str], session: str | None, task: str | None, line_freq: float | None
) -> RequestedLabels:
    """From the options as they were typed."""
    labels: dict[str, str] = {}
    for pair in subjects:
        name, _, label = pair.rpartition("=")
        name = unicodedata.normalize("NFC", name.strip())
        if not name or name in labels:
            raise DyadlinkError(
                f"--subject is {quote(pair)}. Give it once for a participant, as in p1=07."
            )
        labels[name] = _checked("subject", "sub-", label)
    if len({EMPTY_ROOM, *(label.lower() for label in labels.values())}) <= len(labels):
        raise DyadlinkError(f"Give each --subject a label of their own, and not {EMPTY_ROOM}.")
    if line_freq not in (None, 50, 60):
        raise DyadlinkError(f"--line-freq is {line_freq:g}. Give 50 or 60.")
    return RequestedLabels(
        labels,
        None if session is None else _checked("session", "ses-", session),
        TASK if task is None else _checked("task", "task-", task),
        line_freq,
    )


def choose_labels(
    root: Path, session: str, session_id: str, names: list[str], wished: RequestedLabels
) -> BidsLabels:
    """Labels that differ from all in `root`, also where letter case does not count."""
    if unknown := [name for name in wished.subjects if name not in names]:
        raise DyadlinkError(
            f"--subject names {quote(unknown[0])}, who is not in this session. Give one of "
            f"{', '.join(map(quote, names))}."
        )
    try:
        _check_folder(root, session_id)
        people = _labels(root, "sub-*")
        sessions = _labels(root, "sub-*/ses-*", "stimuli/ses-*", f"{SOURCES}/ses-*")
    except OSError as error:
        raise DyadlinkError(
            f"Cannot read {error.filename}: {error.strerror}. Choose another --output."
        ) from None
    if wished.session and wished.session.lower() in sessions:
        raise DyadlinkError(
            f"{root} has a ses-{sessions[wished.session.lower()]} already, and a label stands for "
            "one session of one group. Give another --session."
        )
    ses = wished.session or _free([_label(session) or "session"], set(sessions))
    given = {name: people.get(label.lower(), label) for name, label in wished.subjects.items()}
    taken = {EMPTY_ROOM, *people, *(label.lower() for label in given.values())}
    notes = {}
    # A name that is a label already comes first, so that it stays as it is.
    for name in sorted((n for n in names if n not in given), key=lambda n: _label(n) != n):
        plain = _label(name) or "participant"
        # Most studies call somebody p1 in every session, and two people must not become one.
        is_known = plain.lower() in people
        given[name] = _free([plain, *([plain[:8] + ses[-12:]] if is_known else [])], taken)
        taken.add(given[name].lower())
        if is_known:
            notes[name] = (
                f"{root} has a sub-{people[plain.lower()]} already, so {name} is taken for someone "
                f"else and is sub-{given[name]}. --subject NAME=LABEL says who is who."
            )
    return BidsLabels(given, ses, wished.task, notes)


def _check_folder(root: Path, session_id: str) -> None:
    there = [path.name for path in root.iterdir()] if root.exists() else []
    seen = sorted(name for name in there if name[0] != "." and name.lower() not in LITTER)
    if seen and DESCRIPTION not in there:
        raise DyadlinkError(
            f"{root} holds {quote(seen[0])} but no {DESCRIPTION}, so it is no BIDS data set. Give "
            "a new folder as --output, or that of your study."
        )
    if PARTICIPANTS in there:
        new_rows(root / PARTICIPANTS, "participant_id", [])
    for path in root.glob(f"{SOURCES}/ses-*/export.json"):
        if msgspec.json.encode(session_id) in re.findall(rb'"id":\s*("[^"]*")', path.read_bytes()):
            ses = path.parent.name
            raise DyadlinkError(
                f"This session is in {root} already, as {ses}, and nothing is ever overwritten. "
                f"To export it anew, delete every folder named {ses} there, and the sub- folders "
                "that this leaves empty."
            )


def _checked(option: str, prefix: str, typed: str) -> str:
    label = typed.strip().removeprefix(prefix)
    if not re.fullmatch(f"[A-Za-z0-9]{{1,{MAX_LABEL}}}", label):
        raise DyadlinkError(
            f"--{option} gives the label {quote(typed)}. Give 1 to {MAX_LABEL} letters from A to Z "
            "and digits, which is all that BIDS allows."
        )
    return label


def _labels(root: Path, *patterns: str) -> dict[str, str]:
    """By their lower case."""
    found = (path.name[4:] for pattern in patterns for path in root.glob(pattern))
    return {label.lower(): label for label in found}


def _label(name: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))[:MAX_LABEL]


def _free(labels: list[str], taken: set[str]) -> str:
    # Without the n, the second "dyad1" would be "dyad12".
    numbered = (f"{labels[-1][: MAX_LABEL - 4]}n{number}" for number in itertools.count(2))
    return next(label for label in itertools.chain(labels, numbered) if label.lower() not in taken)
