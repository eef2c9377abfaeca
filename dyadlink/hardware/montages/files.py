"""Reads a lab's own file of electrode positions, and checks which way its axes point."""

import itertools
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.config.sheets import (
    SEPARATORS_AND_SPACES,
    WORKBOOKS,
    SheetLine,
    parse_number,
    read_headless,
)
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError, brief_cause
from dyadlink.hardware.montages.builtin import TEN_FIVE, builtin_montage
from dyadlink.hardware.montages.labels import are_socket_labels
from dyadlink.hardware.montages.tables import has_header, is_title, read_table
from dyadlink.signals import Floats
from dyadlink.text import counted, fold, quote

TABLES = (".csv", ".tsv", ".txt", ".xyz", ".ced", *WORKBOOKS)
# The formats of fixed columns, in which MNE reads a faulty number as NaN. Which of the columns are
# text (t) and which numbers (n).
COLUMNS = {
    ".sfp": "tnnn",
    ".csd": "tnnnnnnn",
    ".elp": "ttnnn",
    **dict.fromkeys((".loc", ".locs", ".eloc"), "nnnt"),
}
FIDUCIALS = {
    "nasion": ("nz", "nas", "nasion", "fidnz"),
    "lpa": ("lpa", "fidt9", "leftear"),
    "rpa": ("rpa", "fidt10", "rightear"),
}
# A position further from the centre of the head is not in metres.
MAX_RADIUS_M = 0.5
# From x to the nose and y to the left (CTF, EEGLAB) to x to the right and y to the nose (MNE).
FROM_NOSE_FIRST = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
# The axes are checked on at least so many electrodes with standard names.
MIN_NAMED = 4
# Seen from above, three in four of those lie within this of their usual direction on any head.
MAX_DEGREES_OFF = 30.0
# An electrode this near the vertex has no direction from above.
NEAR_VERTEX_M = 0.04


class MontageFile(NamedTuple):
    """A file's montage, noun phrases on what was guessed, and sentences on what looks wrong."""

    montage: mne.channels.DigMontage
    guesses: list[str]
    remarks: list[str]


def read_montage_file(path: Path) -> MontageFile:
    """Returns the positions in metres, with fiducials or else with x to the right ear."""
    suffix = path.suffix.lower()
    if suffix in TABLES or (suffix == ".sfp" and has_header(path)):
        positions, guesses, is_nose_first = read_table(path)
    else:
        montage = _read_with_mne(path)
        content = montage.get_positions()
        _check_in_metres(content["ch_pos"], path)
        if content["nasion"] is not None or suffix == ".fif":
            return MontageFile(montage, [], [])
        positions = content["ch_pos"]
        guesses = []
        is_nose_first = False

    if fiducials := _fiducials(positions):
        return MontageFile(mne.channels.make_dig_montage(positions, **fiducials), guesses, [])
    turned = {name: FROM_NOSE_FIRST @ position for name, position in positions.items()}
    if is_nose_first:
        positions = turned
    elif not _fit_their_names(positions) and _fit_their_names(turned):
        positions = turned
        guesses.append(f"the axes of {path.name}, x to the nose and y to the left")
    remarks = []
    if not _fit_their_names(positions):
        remarks.append(
            f"The electrodes in {path.name} do not lie where their names say. Check that x points "
            "to the right ear, y to the nose and z up, or add the rows Nz, LPA and RPA."
        )
    montage = mne.channels.make_dig_montage(positions, coord_frame="head")
    return MontageFile(montage, guesses, remarks)


def _read_with_mne(path: Path) -> mne.channels.DigMontage:
    """Has MNE read a tidied copy: it takes a byte-order mark or an empty line for data."""
    suffix = path.suffix.lower()
    lines = [] if suffix == ".fif" else _tidied_lines(path)
    try:
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            warnings.simplefilter("error", RuntimeWarning)
            if suffix == ".fif":
                return mne.channels.read_dig_fif(path, verbose="error")
            copy = Path(folder, f"montage{suffix}")
            copy.write_text("\n".join(lines) + "\n", encoding="utf-8")
            return mne.channels.read_custom_montage(copy)
    except Exception as error:  # each of MNE's readers fails in its own way
        cause = brief_cause(error) or type(error).__name__
        raise DyadlinkError(
            f"MNE cannot read the montage {path} ({cause}). Give a table with the columns name, "
            "x, y and z, or a file that mne.channels.read_custom_montage reads."
        ) from None


def _tidied_lines(path: Path) -> list[str]:
    columns = COLUMNS.get(path.suffix.lower())
    if columns is None:
        return [line for line in read_text(path).splitlines() if line.strip(" \t,;")]
    try:
        return _in_columns(path, columns, " ")
    except DyadlinkError as error:
        try:  # a spreadsheet has saved it
            return _in_columns(path, columns, SEPARATORS_AND_SPACES)
        except DyadlinkError:
            raise error from None


def _in_columns(path: Path, columns: str, separators: str) -> list[str]:
    """Returns the lines of electrodes, with each number as Python writes it."""
    lines = [row for row in read_headless(path, separators) if not row.cells[0].startswith("//")]
    if not lines:
        raise DyadlinkError(f"{path} has no electrode. Give a file with their positions.")
    body = list(itertools.dropwhile(is_title, lines)) or lines
    return [" ".join(_checked_cells(path, row, columns)) for row in body]


def _checked_cells(path: Path, row: SheetLine, columns: str) -> list[str]:
    cells = list(
        itertools.takewhile(lambda cell: not cell.startswith("#"), filter(None, row.cells))
    )
    if columns.endswith("t"):  # what follows the name cannot be a part of a number
        del cells[len(columns) :]
    if len(cells) != len(columns):
        raise DyadlinkError(
            f"Line {row.line} of {path} has {counted(len(cells), 'value')}, and each line of "
            f"a {path.suffix} file has {len(columns)}. Correct it."
        )
    checked = []
    for cell, kind in zip(cells, columns, strict=True):
        value = parse_number(cell) if kind == "n" else cell
        if value is None:
            raise DyadlinkError(f"Line {row.line} of {path} has {quote(cell)}. Give a number.")
        checked.append(str(value))
    return checked


def _check_in_metres(positions: Mapping[str, Floats], path: Path) -> None:
    for name, position in positions.items():
        radius_m = np.linalg.norm(position)
        if np.isinf(position).any() or radius_m > MAX_RADIUS_M:
            raise DyadlinkError(
                f"The montage {path} puts {quote(name)} {radius_m:g} m from the middle of the "
                "head. Give its positions in metres."
            )


def _fiducials(positions: Mapping[str, Floats]) -> dict[str, Floats]:
    """Returns the nasion and both ears, by MNE's names, or nothing if one is missing."""
    found = {
        fiducial: position
        for fiducial, names in FIDUCIALS.items()
        for name, position in positions.items()
        if fold(name) in names and position.any()
    }
    return found if len(found) == len(FIDUCIALS) else {}


def _fit_their_names(positions: Mapping[str, Floats]) -> bool:
    """Whether the electrodes with standard names lie in their usual directions, seen from above.

    It is true if there are too few to tell.
    """
    if are_socket_labels(list(positions)):
        return True
    template = builtin_montage(TEN_FIVE).get_positions()["ch_pos"]
    usual = {fold(name): complex(*(one - template["Cz"])[:2]) for name, one in template.items()}
    degrees_off = []
    for name, position in positions.items():
        direction = usual.get(fold(name), 0)
        if abs(direction) > NEAR_VERTEX_M and np.nan_to_num(position).any():
            degrees_off.append(abs(np.angle(complex(*position[:2]) / direction, deg=True)))
    return len(degrees_off) < MIN_NAMED or bool(np.percentile(degrees_off, 75) < MAX_DEGREES_OFF)
