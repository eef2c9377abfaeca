"""Writes tab-separated tables: the format of a cell, and a file that grows by rows."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.paths import cannot_write

MISSING = "n/a"
DECIMALS = 6
NUMBER_FORMAT = f".{DECIMALS}f"
# A spreadsheet runs a cell that begins with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@")
NEEDS_QUOTES = frozenset('\t\r\n"')
# The same names come in every window. This many hold a session's channels and participants.
CACHED_NAMES = 4096


class Verbatim(str):
    """Text that is written as it is: a number in its own format, or cells formatted in advance."""


class TableFile:
    """A new TSV file, to which rows are appended.

    The rows that have been added are in the file even if the program is killed. A full disk leaves
    no half row, which would join with a later one into a wrong value.
    """

    def __init__(self, path: Path, columns: Iterable[str]) -> None:
        self._folder = path.parent
        with explaining_write_errors(self._folder):
            self._file = DurableFile(path)
        self._unwritten_header = [format_row(columns)]
        # If the disk is full now, the header is written with the first rows that fit.
        with contextlib.suppress(DyadlinkError):
            self.add([])

    def add(self, rows: Iterable[Iterable[object]]) -> None:
        """Appends rows of values, as `format_row` spells them."""
        lines = self._unwritten_header + [format_row(row) for row in rows]
        if not lines:
            return
        text = "\n".join(lines) + "\n"
        with explaining_write_errors(self._folder):
            self._file.append(text.encode(), sync=False)
        self._unwritten_header = []

    def sync(self) -> None:
        """Forces the rows onto the disk, so that they survive a power cut."""
        with explaining_write_errors(self._folder):
            self._file.sync()

    def close(self) -> None:
        with explaining_write_errors(self._folder), contextlib.closing(self._file):
            self.add([])


@contextlib.contextmanager
def explaining_write_errors(folder: Path) -> Iterator[None]:
    """Turns an `OSError` into a message for the user about writing to `folder`."""
    try:
        yield
    except OSError as error:
        raise cannot_write(folder, error) from None


def format_row(values: Iterable[object], number_format: str = NUMBER_FORMAT) -> str:
    """Returns one line of a table, without its line break.

    NaN is written as "n/a", and a truth value as "true" or "false". Text is escaped, so that it
    stays one cell and no spreadsheet runs it.
    """
    cells: list[str] = []
    for value in values:
        # The two commonest kinds are spared a call: a live table has thousands a second.
        if type(value) is float:
            cells.append(MISSING if math.isnan(value) else format(value, number_format))
        elif type(value) is Verbatim:
            cells.append(value)
        else:
            cells.append(_format_cell(value, number_format))
    return "\t".join(cells)


def unescape(cell: str) -> str:
    """Returns the text that a cell stands for, once a CSV reader has removed its quotes."""
    if cell.startswith("'") and _is_formula(cell[1:]):
        return cell[1:]
    return cell


def json_number(value: float) -> float | None:
    """Returns a number for a JSON file: rounded as in the tables, and None for NaN."""
    if math.isnan(value):
        return None
    return round(float(value), DECIMALS)


def _format_cell(value: object, number_format: str) -> str:
    if isinstance(value, str):
        return _escape(value)
    if isinstance(value, (float, np.floating)):
        return MISSING if math.isnan(value) else format(value, number_format)
    if isinstance(value, (bool, np.bool_)):
        return str(value).lower()
    if isinstance(value, (int, np.integer)):
        return str(value)
    return _escape(str(value))


@functools.lru_cache(CACHED_NAMES)
def _escape(text: str) -> str:
    if _is_formula(text):
        text = f"'{text}"
    if NEEDS_QUOTES.isdisjoint(text):
        return text
    return '"' + text.replace('"', '""') + '"'


def _is_formula(text: str) -> bool:
    """It looks behind apostrophes too, so that no two texts are escaped to the same cell."""
    return text.lstrip("'").lstrip().startswith(FORMULA_STARTS)
