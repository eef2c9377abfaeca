"""Electrode names and positions: one of MNE's montages, or a lab's own file."""

import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np

from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold, lookup, quote, suggest

# MNE 1.13 calls standard_1020 and its kin colin27_1020. Sites may have either version.
RENAMED = (("standard_", "colin27_"), ("colin27_", "standard_"))
SEPARATORS = {".csv": ",", ".tsv": "\t"}
MAX_RADIUS_M = 0.5


def read_montage(montage: str | Path, key: str = "montage") -> mne.channels.DigMontage:
    if isinstance(montage, Path):
        return _plausible(_from_file(montage), montage)
    known = mne.channels.get_builtin_montages()
    spellings = (fold(montage).replace(*pair) for pair in RENAMED)
    name = next(filter(None, (lookup(one, known) for one in (montage, *spellings))), None)
    if name is None:
        raise DyadlinkError(
            f"{key} is {quote(montage)}, which is none of MNE's montages. {suggest(montage, known)}"
        )
    return mne.channels.make_standard_montage(name)


def _from_file(path: Path) -> mne.channels.DigMontage:
    suffix = path.suffix.lower()
    text = None if suffix == ".fif" else read_text(path)
    try:
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            warnings.simplefilter("error", RuntimeWarning)
            if text is None:
                return mne.channels.read_dig_fif(path, verbose="error")
            # MNE takes a byte-order mark or an empty line for part of the table.
            clean = Path(folder, f"montage{suffix}")
            lines = [line for line in text.splitlines() if line.strip(" \t,;")]
            lines = _table(lines, SEPARATORS[suffix]) if suffix in SEPARATORS else lines
            clean.write_text("\n".join(lines) + "\n", encoding="utf-8")
            return mne.channels.read_custom_montage(clean)
    except Exception as error:  # each of MNE's readers fails in its own way
        cause = " ".join(str(error).split())[:100].rstrip(".") or type(error).__name__
        raise DyadlinkError(
            f"MNE cannot read the montage {path} ({cause}). Give a file that "
            "mne.channels.read_custom_montage reads."
        ) from None


def _table(lines: list[str], wanted: str) -> list[str]:
    """A spreadsheet may use any separator, and with some of them a decimal comma."""
    used = max("\t;,", key=lambda separator: separator in lines[0])
    if used == ",":
        return [line.replace(used, wanted) for line in lines]
    return [line.replace(",", ".").replace(used, wanted) for line in lines]


def _plausible(montage: mne.channels.DigMontage, path: Path) -> mne.channels.DigMontage:
    for name, position in montage.get_positions()["ch_pos"].items():
        if np.isinf(position).any() or np.linalg.norm(position) > MAX_RADIUS_M:
            raise DyadlinkError(
                f"The montage {path} puts {quote(name)} {np.linalg.norm(position):g} m from the "
                "middle of the head. Give its positions in metres."
            )
    return montage
