"""Reads a table as a spreadsheet saves it: as text with any usual separator, or as a workbook."""

import csv
import difflib
import io
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple, TypeAlias

from python_calamine import CalamineError, CalamineWorkbook

from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.text import as_it_looks, fold, quote

WORKBOOKS = (".xlsx", ".xls", ".ods")
SUFFIXES = (".tsv", ".csv", ".txt", *WORKBOOKS)
SEPARATORS = "\t;,|"
MAX_WORKBOOK_BYTES = 1_000_000
# One required name can occur in a title, or in a line that was split at the wrong separator.
MIN_REQUIRED_IN_HEADER = 2
# A column this similar to a known one is taken for a misspelling. "offset" and "offset_s" are
# that similar, and "age" and "montage" are not.
MISSPELLING_SIMILARITY = 0.75
EMPTY = ("", "n/a", "na", "#n/a")

# Each row's line number, and its cells.
_NumberedRows: TypeAlias = list[tuple[int, list[str]]]


class SheetRow(NamedTuple):
    """A row under the header. `cells` has those that are filled, by their column's name."""

    line: int
    cells: dict[str, str]


def read_sheet(path: Path, known: Collection[str], required: Collection[str]) -> list[SheetRow]:
    """Returns the rows under the header, with only the `known` columns.

    The header is the first row, on any sheet, that names at least two `required` columns.
    """
    candidates = _read_workbook(path) if path.suffix.lower() in WORKBOOKS else _split_text(path)
    for rows in candidates:
        for index, (line, row) in enumerate(rows):
            header = [re.sub(r"[\s-]+", "_", fold(cell)) for cell in row]
            if len(set(header).intersection(required)) >= MIN_REQUIRED_IN_HEADER:
                _check_header(f"Line {line} of {path}", header, known, required)
                return _read_body(path, header, rows[index + 1 :], known)
    raise DyadlinkError(f"{path} has no header with the columns {', '.join(required)}. Add one.")


def _split_text(path: Path) -> list[_NumberedRows]:
    """Returns the file as split at each separator. Only the true one yields a header."""
    text = read_text(path, code_page="cp1252")
    candidates = []
    for separator in SEPARATORS:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            candidates.append([(reader.line_num, row) for row in reader])
        except csv.Error as error:
            raise DyadlinkError(f"{path} is not a table ({error}). Save it as CSV.") from None
    return candidates


def _read_workbook(path: Path) -> list[_NumberedRows]:
    """Returns each sheet."""
    try:
        if path.stat().st_size > MAX_WORKBOOK_BYTES:
            raise DyadlinkError(f"{path} is larger than the limit of 1 MB. Is it the right file?")
        # Calamine 0.12 warns unless told whether to load the ranges of merged cells. They are not
        # used here, and older versions lack the argument.
        with (
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),
            CalamineWorkbook.from_path(path) as book,
        ):
            sheets = [
                book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
            ]
    except (CalamineError, OSError) as error:
        raise DyadlinkError(f"{path} cannot be read ({error}). Save it as CSV.") from None
    return [
        [(line, [_as_typed(value) for value in row]) for line, row in enumerate(rows, 1)]
        for rows in sheets
    ]


def _as_typed(value: object) -> str:
    """Returns a cell's text. A workbook stores a typed 1 as 1.0."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def _check_header(
    where: str, header: list[str], known: Collection[str], required: Collection[str]
) -> None:
    unused = [name for name in known if name not in header]
    for name in header:
        if name in known and header.count(name) > 1:
            raise DyadlinkError(f"{where} has the column {name} twice. Remove one.")
        if not name or name in known or name.startswith("note"):
            continue
        # A misspelt offset_s must not pass for one of the user's own columns.
        if similar := difflib.get_close_matches(name, unused, 1, MISSPELLING_SIMILARITY):
            raise DyadlinkError(
                f"{where} has the column {quote(name)}. Did you mean {quote(similar[0])}? If it is "
                "one of your own, put note_ before its name."
            )
    for name in required:
        if name not in header:
            raise DyadlinkError(f"{where} has no column {name}. Add it.")


def _read_body(
    path: Path, header: list[str], rows: _NumberedRows, known: Collection[str]
) -> list[SheetRow]:
    """Skips empty rows, and comments, which begin with #."""
    body = []
    for line, row in rows:
        cells = [as_it_looks(cell) for cell in row]
        if "".join(cells).startswith("#"):
            continue
        if any(cells[len(header) :]):
            raise DyadlinkError(
                f"Line {line} of {path} has more cells than the header. Put quotes around a cell "
                "that holds the separator."
            )
        filled = {
            column: cell
            for column, cell in zip(header, cells, strict=False)
            if column in known and fold(cell) not in EMPTY
        }
        if filled:
            body.append(SheetRow(line, filled))
    return body
