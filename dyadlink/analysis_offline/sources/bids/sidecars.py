"""Finds a BIDS recording's sidecars, and applies them to it.

`mne_bids.read_raw_bids` would pass over a table that it cannot split, and over a bad channel whose
row it cannot match. It also fails on tables that a study does not need, such as participants.tsv.
"""

import json
from pathlib import Path
from typing import NamedTuple

import mne

from dyadlink.analysis_offline.sources.bids.channels import apply_channels
from dyadlink.analysis_offline.sources.bids.electrodes import apply_electrodes
from dyadlink.analysis_offline.sources.bids.events import apply_events
from dyadlink.config.sheets import EMPTY, SUFFIXES, parse_number
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.dataset import AlignedMarker
from dyadlink.text import fold, quote

# The tables that are read, by the last word of their names.
TABLES = ("channels", "events", "electrodes")
# A sidecar may lie beside the recording, or in the folder of the session, subject or study.
N_LEVELS = 4
OUR_SPACE = "space-captrak"


class _Sidecars(NamedTuple):
    """Those that there are, beside the recording or inherited from a folder above it."""

    channels: Path | None
    events: Path | None
    electrodes: Path | None
    coordsystem: Path | None
    description: Path | None


def sidecar_files(recording: Path) -> list[Path]:
    """Returns the files on which the result of `apply_sidecars` depends."""
    sidecars = _find_sidecars(recording)
    return [*filter(None, sidecars), *_unread_tables(recording.parent, sidecars)]


def apply_sidecars(raw: mne.io.BaseRaw, recording: Path, markers: list[AlignedMarker]) -> list[str]:
    """Gives `raw` its types, bad channels and spans, positions and mains. Returns warnings.

    `markers` are those that were exported.
    """
    sidecars = _find_sidecars(recording)
    warnings = [
        f"{path} is not read. If it has your changes, save it in place of the exported table."
        for path in _unread_tables(recording.parent, sidecars)
    ]
    if sidecars.channels:
        warnings += apply_channels(raw, sidecars.channels)
    else:
        warnings.append(
            f"{recording} has no channels.tsv, so which channels are EEG and which are bad is "
            "guessed from the data file."
        )
    if sidecars.events:
        warnings += apply_events(raw, sidecars.events, markers)
    if sidecars.electrodes:
        warnings += apply_electrodes(raw, sidecars.electrodes)
    if mains := _read_field(sidecars.description, "PowerLineFrequency"):
        line_freq = parse_number(fold(mains).removesuffix("hz").strip())
        if line_freq is None or line_freq <= 0:
            raise DyadlinkError(
                f"{sidecars.description} has PowerLineFrequency {quote(mains)}. Give 50 or 60."
            )
        raw.info["line_freq"] = line_freq
    return warnings


def _find_sidecars(recording: Path) -> _Sidecars:
    """Takes a path such as sub-01/ses-a/eeg/sub-01_ses-a_task-talk_eeg.vhdr."""
    channels, events, electrodes = (_find(recording, f"{table}.tsv") for table in TABLES)
    coordsystem = _find(recording, "coordsystem.json")
    description = _find(recording, f"{recording.parent.name}.json")
    return _Sidecars(channels, events, electrodes, coordsystem, description)


def _find(recording: Path, ending: str) -> Path | None:
    """Returns the nearest file whose name says nothing that the recording's does not.

    A name may also have any space-, of which the export's is preferred.
    """
    own_words = _words(recording)
    for folder in recording.parents[:N_LEVELS]:
        found = []
        for path in sorted(folder.iterdir()) if folder.is_dir() else []:
            *words, last_word = _words(path)
            applies = all(word in own_words or word.startswith("space-") for word in words)
            if last_word == ending and applies:
                found.append(path)
        if found:
            return max(found, key=lambda path: (OUR_SPACE in _words(path), len(_words(path))))
    return None


def _words(path: Path) -> list[str]:
    return fold(path.name).split("_")


def _unread_tables(folder: Path, sidecars: _Sidecars) -> list[Path]:
    """A spreadsheet saves under another extension or name, and leaves the table as it was."""
    return [
        path
        for path in sorted(folder.glob("[!.~]*"))  # not the lock files of open tables
        if path.suffix.lower() in SUFFIXES
        and any(table in fold(path.name) for table in TABLES)
        and path not in sidecars
    ]


def _read_field(path: Path | None, key: str) -> str | None:
    """Returns a value of a JSON object as text, or None if it is missing or n/a."""
    if path is None:
        return None
    try:  # as pairs, since a key that was typed in may be there already
        pairs = json.loads(read_text(path, code_page="cp1252"), object_pairs_hook=tuple)
    except json.JSONDecodeError as error:
        raise DyadlinkError(
            f"Line {error.lineno} of {path} is not JSON ({error.msg}). Correct it."
        ) from None
    if not isinstance(pairs, tuple):
        raise DyadlinkError(f"{path} holds no JSON object. Put its keys between {{ and }}.")
    texts = {str(value) for name, value in pairs if fold(name) == fold(key) and value is not None}
    filled = [text for text in texts if fold(text) not in EMPTY]
    if len(filled) > 1:
        raise DyadlinkError(f"{path} has {key} twice. Remove one.")
    return filled[0] if filled else None
