"""Reads electrode names and positions: one of MNE's montages, or a lab's own file."""

import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np

from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError, brief_cause
from dyadlink.text import fold, lookup, quote, suggest

# MNE 1.13 calls standard_1020 and its variants colin27_1020. Sites may have either version.
RENAMED = (("standard_", "colin27_"), ("colin27_", "standard_"))
SEPARATORS = {".csv": ",", ".tsv": "\t"}
# A position further from the centre of the head is not in metres.
MAX_RADIUS_M = 0.5


def read_montage(montage: str | Path, key: str = "montage") -> mne.channels.DigMontage:
    """Returns the montage in a file, or MNE's of that name. Errors name the session-file `key`."""
    if isinstance(montage, Path):
        positions = _read_file(montage)
        _check_in_metres(positions, montage)
        return positions
    known = mne.channels.get_builtin_montages()
    other_spellings = [fold(montage).replace(old, new) for old, new in RENAMED]
    for spelling in (montage, *other_spellings):
        if name := lookup(spelling, known):
            return mne.channels.make_standard_montage(name)
    raise DyadlinkError(
        f"{key} is {quote(montage)}, which is none of MNE's montages. {suggest(montage, known)}"
    )


def _read_file(path: Path) -> mne.channels.DigMontage:
    suffix = path.suffix.lower()
    text = None if suffix == ".fif" else read_text(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            if text is None:
                return mne.channels.read_dig_fif(path, verbose="error")
            return _read_tidied(text, suffix)
    except Exception as error:  # each of MNE's readers fails in its own way
        cause = brief_cause(error) or type(error).__name__
        raise DyadlinkError(
            f"MNE cannot read the montage {path} ({cause}). Give a file that "
            "mne.channels.read_custom_montage reads."
        ) from None


def _read_tidied(text: str, suffix: str) -> mne.channels.DigMontage:
    """Has MNE read a tidied copy: it takes a byte-order mark or an empty line for data."""
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    if suffix in SEPARATORS:
        lines = _with_separator(lines, SEPARATORS[suffix])
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"montage{suffix}")
        copy.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return mne.channels.read_custom_montage(copy)


def _with_separator(lines: list[str], wanted: str) -> list[str]:
    """A spreadsheet may use any separator, and with some of them a decimal comma."""
    used = next((separator for separator in "\t;," if separator in lines[0]), "\t")
    if used != ",":
        lines = [line.replace(",", ".") for line in lines]
    return [line.replace(used, wanted) for line in lines]


def _check_in_metres(montage: mne.channels.DigMontage, path: Path) -> None:
    for name, position in montage.get_positions()["ch_pos"].items():
        radius_m = np.linalg.norm(position)
        if np.isinf(position).any() or radius_m > MAX_RADIUS_M:
            raise DyadlinkError(
                f"The montage {path} puts {quote(name)} {radius_m:g} m from the middle of the "
                "head. Give its positions in metres."
            )
