"""Reads a table as a spreadsheet saves it."""

import csv
import difflib
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from python_calamine import CalamineError, CalamineWorkbook

from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.text import as_it_looks, fold, quote

WORKBOOKS = (".xlsx", ".xls", ".ods")
SUFFIXES = (".tsv", ".csv", ".txt", *WORKBOOKS)
MAX_WORKBOOK_BYTES = 1_000_000
# As alike as offset is to offset_s, and more than age is to montage.
MISSPELT = 0.75
EMPTY = ("", "n/a", "na", "#n/a")


class SheetRow(NamedTuple):
    """`cells` has those that are filled, by their column."""

    line: int
    cells: dict[str, str]


def read_sheet(path: Path, known: Collection[str], required: Collection[str]) -> list[SheetRow]:
    """The header is the first row that has a required column. Unknown columns are passed over."""
    for rows in _workbook(path) if path.suffix.lower() in WORKBOOKS else _splittings(path):
        for at, (line, row) in enumerate(rows):
            header = [re.sub(r"[\s-]+", "_", fold(cell)) for cell in row]
            if len({*header} & {*required}) > 1:
                _check_header(f"Line {line} of {path}", header, known, required)
                return _body(path, header, rows[at + 1 :], known)
    raise DyadlinkError(f"{path} has no header with the columns {', '.join(required)}. Add one.")


def _splittings(path: Path) -> list[list[tuple[int, list[str]]]]:
    """By each separator. Only the true one gives a header."""
    text = read_text(path, code_page="cp1252")
    tables = []
    for separator in "\t;,|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            tables.append([(reader.line_num, row) for row in reader])
        except csv.Error as error:
            raise DyadlinkError(f"{path} is no table ({error}). Save it as CSV.") from None
    return tables


def _workbook(path: Path) -> list[list[tuple[int, list[str]]]]:
    try:
        if path.stat().st_size > MAX_WORKBOOK_BYTES:
            raise DyadlinkError(f"{path} is larger than the limit of 1 MB. Is it the right file?")
        with CalamineWorkbook.from_path(path) as book:
            sheets = [book.get_sheet_by_name(name).to_python(False) for name in book.sheet_names]
    except (CalamineError, OSError) as error:
        raise DyadlinkError(f"{path} cannot be read ({error}). Save it as CSV.") from None
    return [[(at, list(map(_typed, row))) for at, row in enumerate(rows, 1)] for rows in sheets]


def _typed(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _check_header(
    where: str, header: list[str], known: Collection[str], required: Collection[str]
) -> None:
    unused = [name for name in known if name not in header]
    for name in header:
        if name in known and header.count(name) > 1:
            raise DyadlinkError(f"{where} has the column {name} twice. Take one out.")
        # A misspelt offset_s must not pass for one of the user's own columns.
        is_own = not name or name in known or name.startswith("note")
        if not is_own and (near := difflib.get_close_matches(name, unused, 1, MISSPELT)):
            raise DyadlinkError(
                f"{where} has the column {quote(name)}. Did you mean {quote(near[0])}? If it is "
                "one of your own, put note_ before its name."
            )
    if missing := [name for name in required if name not in header]:
        raise DyadlinkError(f"{where} has no column {missing[0]}. Add it.")


def _body(
    path: Path, header: list[str], rows: list[tuple[int, list[str]]], known: Collection[str]
) -> list[SheetRow]:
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
        named = zip(header, cells, strict=False)
        if filled := {key: cell for key, cell in named if key in known and fold(cell) not in EMPTY}:
            body.append(SheetRow(line, filled))
    return body
