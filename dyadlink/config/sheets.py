"""Reads a table as a spreadsheet saves it: as text with any usual separator, or as a workbook."""

import csv
import difflib
import io
import itertools
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from python_calamine import CalamineError, CalamineWorkbook

from dyadlink.config.text_files import MAX_FILE_MB, read_text
from dyadlink.config.workbook_formulas import UNCOMPUTED, valueless_cells
from dyadlink.errors import DyadlinkError
from dyadlink.text import as_it_looks, fold, list_names, quote

WORKBOOKS = (".xlsx", ".xls", ".ods")
SUFFIXES = (".tsv", ".csv", ".txt", *WORKBOOKS)
SEPARATORS = "\t;,|"
# Also any run of spaces and tabs, for tables that are aligned by eye.
SEPARATORS_AND_SPACES = f"{SEPARATORS} "
# One name can occur in a title, or in a line that was split at the wrong separator.
MIN_NAMES_IN_HEADER = 2
# A column this similar to a known one is taken for a misspelling. "offset" and "offset_s" are
# that similar, and "age" and "montage" are not.
MISSPELLING_SIMILARITY = 0.75
EMPTY = ("", "n/a", "na", "#n/a")
# What a spreadsheet writes for a formula that failed. It begins as a comment does.
FORMULA_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


class SheetLine(NamedTuple):
    """A row's line number, from 1, and its cells in order."""

    line: int
    cells: list[str]


class SheetRow(NamedTuple):
    """A row under the header. `cells` has those that are filled, by their column's name."""

    line: int
    cells: dict[str, str]


class _Split(NamedTuple):
    """One way to read a file: split at a `separator`, or with None the workbook's sheet `name`.

    `quoted` are the lines that begin with a # in quotes.
    """

    separator: str | None
    lines: list[SheetLine]
    name: str = ""
    quoted: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Sheet:
    """A table's header, and the lines under it that are neither empty nor comments.

    `headings` are as typed. `columns` are the same in lower case, with _ between words.
    `comments` are the lines under it that begin with #, and `quoted` the numbers of those whose #
    is in quotes. `remarks` say what else the file holds that may have been meant.
    """

    path: Path
    header_line: int
    headings: list[str]
    columns: list[str]
    body: list[SheetLine]
    comments: list[SheetLine] = field(default_factory=list)
    quoted: frozenset[int] = frozenset()
    remarks: list[str] = field(default_factory=list)

    def where(self, line: int) -> str:
        """Returns the subject of a message about a line."""
        return f"Line {line} of {self.path}"

    def require(self, columns: Collection[str]) -> None:
        for name in columns:
            if name not in self.columns:
                raise DyadlinkError(f"{self.where(self.header_line)} has no column {name}. Add it.")

    def refuse_misspelt(self, known: Collection[str], exempt: Collection[str] = ()) -> None:
        """Keeps a misspelt optional column, but for the `exempt`, from passing for the user's."""
        unused = [name for name in known if name not in self.columns and name not in exempt]
        for name in self.columns:
            if not name or name in known or name.startswith("note"):
                continue
            if similar := difflib.get_close_matches(name, unused, 1, MISSPELLING_SIMILARITY):
                raise DyadlinkError(
                    f"{self.where(self.header_line)} has the column {quote(name)}. Did you mean "
                    f"{quote(similar[0])}? If it is one of your own, put note_ before its name."
                )

    def rows(self, known: Collection[str], verbatim: Collection[str] = ()) -> list[SheetRow]:
        """Returns the rows that fill a `known` column, with only those columns.

        A cell that says n/a is empty, but in the `verbatim` columns: NA may be a name.
        """
        for name in known:
            if self.columns.count(name) > 1:
                raise DyadlinkError(
                    f"{self.where(self.header_line)} has the column {name} twice. Remove one."
                )
        rows = []
        for line, cells in self.body:
            filled = {
                column: cell
                for column, cell in zip(self.columns, cells, strict=False)
                if column in known and cell and (column in verbatim or fold(cell) not in EMPTY)
            }
            for column, cell in filled.items():
                if cell == UNCOMPUTED:
                    raise DyadlinkError(
                        f"{self.where(line)} has a formula under {column} that was never computed. "
                        "Open the workbook in a spreadsheet, recalculate it and save it."
                    )
            if filled:
                rows.append(SheetRow(line, filled))
        return rows

    def commented_rows(self, required: Collection[str]) -> list[int]:
        """Returns the lines of the comments that fill these columns, as a row named #1 does."""
        return [
            line
            for line, cells in self.comments
            if set(required) <= set(itertools.compress(self.columns, cells))
        ]

    def with_hash_names(self, required: Collection[str]) -> "Sheet":
        """Takes such comments for rows if their # is in quotes, or if there is no other row."""
        lines = set(self.commented_rows(required))
        if self.body:
            lines &= self.quoted
        names = {_first_cell(cells) for line, cells in self.comments if line in lines}
        rows = [row for row in self.comments if _first_cell(row.cells) in names]
        comments = [row for row in self.comments if row not in rows]
        _refuse_long_rows(self.path, rows, len(self.columns))
        return replace(self, body=sorted(self.body + rows), comments=comments)

    def number(self, row: SheetRow, column: str) -> float | None:
        """Returns a cell's number, or None if it is empty or NaN. Refuses any other text."""
        if fold(row.cells.get(column, "nan")) == "nan":
            return None
        number = parse_number(row.cells[column])
        if number is None:
            raise DyadlinkError(
                f"{self.where(row.line)} has {column} {quote(row.cells[column])}. Give a number, "
                "such as 1.5."
            )
        return number


def parse_number(text: str) -> float | None:
    """Returns the finite number in `text`, or None. A comma is a decimal one."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if not NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def read_sheet(
    path: Path,
    required: Collection[str],
    max_mb: int | None = MAX_FILE_MB,
    has_comments: bool = True,
) -> Sheet:
    """Returns the table whose header is found by the `required` columns, or refuses the file."""
    sheet = find_sheet(path, required, max_mb=max_mb, has_comments=has_comments)
    if sheet is None:
        raise DyadlinkError(
            f"{path} has no header with the columns {', '.join(required)}. Add one."
        )
    return sheet


def find_sheet(
    path: Path,
    names: Collection[str],
    synonyms: Mapping[str, str] | None = None,
    separators: str = SEPARATORS,
    max_mb: int | None = MAX_FILE_MB,
    has_comments: bool = True,
) -> Sheet | None:
    """Returns the table under the first row, on any sheet, that has two of the column `names`.

    If there is only one name, one is enough. `synonyms` gives the name for other headings.
    Unless it `has_comments`, a row may begin with #.
    """
    splits = _splits(path, separators, max_mb)
    for split in splits:
        header = _find_header(split, names, synonyms)
        if header is None:
            continue
        line, headings = header
        # Tables that were joined repeat their header.
        below = [row for row in split.lines if row.line > line and row.cells != headings]
        body = _body(path, _Split(split.separator, below), len(headings), has_comments)
        filled = _with_content(below, has_comments=False)
        comments = [row for row in filled if has_comments and _is_comment(row.cells)]
        remarks = []
        later_sheets = splits if split.separator is None else ()
        if others := [one.name for one in later_sheets if _find_header(one, names, synonyms)]:
            remarks.append(
                f"Of {path.name}, only the sheet {quote(split.name)} is read, and not "
                f"{list_names(others)}, with the same columns. Put the one to use first."
            )
        columns = _columns(headings, synonyms)
        return Sheet(path, line, headings, columns, body, comments, split.quoted, remarks)
    return None


def _find_header(
    split: _Split, names: Collection[str], synonyms: Mapping[str, str] | None
) -> SheetLine | None:
    n_needed = min(MIN_NAMES_IN_HEADER, len(names))
    headers = (
        row
        for row in split.lines
        if len(set(_columns(row.cells, synonyms)).intersection(names)) >= n_needed
    )
    header = next(headers, None)
    if header and _is_comment(header.cells):  # it may be an earlier one, or describe the real one
        return next((row for row in headers if not _is_comment(row.cells)), header)
    return header


def read_headless(path: Path, separators: str = SEPARATORS) -> list[SheetLine]:
    """Returns the lines of a table that has no header, but for empty ones and comments.

    It is split at the first of the `separators` that divides most of its lines.
    """
    candidates = [_with_content(split.lines) for split in _splits(path, separators, MAX_FILE_MB)]
    for lines in candidates:
        n_divided = sum(len(row.cells) > 1 for row in lines)
        if n_divided > len(lines) / 2:
            return lines
    return candidates[0] if candidates else []


def _columns(headings: list[str], synonyms: Mapping[str, str] | None) -> list[str]:
    """NumPy, among others, writes a header as a comment."""
    typed = [re.sub(r"[\s-]+", "_", fold(heading).lstrip("# ")) for heading in headings]
    return [(synonyms or {}).get(name, name) for name in typed]


def _splits(path: Path, separators: str, max_mb: int | None) -> Iterator[_Split]:
    if path.suffix.lower() in WORKBOOKS:
        return iter(_read_workbook(path, max_mb or MAX_FILE_MB))
    text = read_text(path, max_mb, code_page="cp1252")
    return (_split_text(path, text, separator) for separator in separators)


def _split_text(path: Path, text: str, separator: str) -> _Split:
    if separator == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    lines = []
    first_line = 1
    try:
        for row in reader:
            lines.append(SheetLine(first_line, row))
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise DyadlinkError(f"{path} is not a table ({error}). Save it as CSV.") from None
    # A spreadsheet quotes a cell that holds the separator, whatever its user meant.
    pattern = re.compile(f'"#[^"{re.escape(separator)}]*"')
    quoted = [line for line, typed in enumerate(text.split("\n"), 1) if pattern.match(typed)]
    return _Split(separator, lines, quoted=frozenset(quoted))


def _read_workbook(path: Path, max_mb: int) -> list[_Split]:
    try:
        if path.stat().st_size > max_mb * 10**6:
            raise DyadlinkError(
                f"{path} is larger than the limit of {max_mb} MB. Is it the right file?"
            )
        # Calamine 0.12 warns unless told whether to load the ranges of merged cells. They are not
        # used here, and older versions lack the argument.
        with (
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),
            CalamineWorkbook.from_path(path) as book,
        ):
            sheets = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
            }
        faults = valueless_cells(path)
    except (CalamineError, OSError) as error:
        raise DyadlinkError(f"{path} cannot be read ({error}). Save it as CSV.") from None
    return [
        _Split(None, _workbook_lines(rows, faults.get(name, {})), name)
        for name, rows in sheets.items()
    ]


def _workbook_lines(
    rows: Sequence[Sequence[object]], faults: Mapping[tuple[int, int], str]
) -> list[SheetLine]:
    """`faults` has the text of the cells that have no value, by line and column."""
    lines = {line: _as_typed(row) for line, row in enumerate(rows, 1)}
    n_columns = max(map(len, rows), default=0)
    for (line, column), text in faults.items():
        if column < n_columns:
            lines.setdefault(line, [""] * n_columns)[column] = text
    return [SheetLine(*item) for item in sorted(lines.items())]


def _as_typed(values: Sequence[object]) -> list[str]:
    """Returns the cells' text. A workbook stores a typed 1 as 1.0."""
    return [
        str(int(value) if isinstance(value, float) and value.is_integer() else value)
        for value in values
    ]


def _with_content(lines: list[SheetLine], has_comments: bool = True) -> list[SheetLine]:
    """Returns the lines that are neither empty nor comments, which begin with #, as they look."""
    tidied = [SheetLine(line, [as_it_looks(cell) for cell in cells]) for line, cells in lines]
    filled = [row for row in tidied if any(row.cells)]
    return [row for row in filled if not (has_comments and _is_comment(row.cells))]


def _first_cell(cells: list[str]) -> str:
    return next(filter(None, cells))


def _is_comment(cells: list[str]) -> bool:
    first, *others = filter(None, cells)
    return first.startswith("#") and not (others and FORMULA_ERROR.fullmatch(first))


def _body(path: Path, split: _Split, n_columns: int, has_comments: bool) -> list[SheetLine]:
    for line, cells in split.lines:
        if split.separator and any(_holds_rows(cell, split.separator, n_columns) for cell in cells):
            raise DyadlinkError(
                f"Line {line} of {path} opens a quote that takes in the rows below it. Remove the "
                "quote, or close it."
            )
    body = _with_content(split.lines, has_comments)
    _refuse_long_rows(path, body, n_columns)
    return body


def _refuse_long_rows(path: Path, rows: list[SheetLine], n_columns: int) -> None:
    for line, cells in rows:
        if any(cells[n_columns:]):
            raise DyadlinkError(
                f"Line {line} of {path} has more cells than the header. Put quotes around a cell "
                "that holds the separator."
            )


def _holds_rows(cell: str, separator: str, n_columns: int) -> bool:
    """Whether a cell of several lines has a row's worth of separators, as a note does not."""
    _, line_end, below = cell.partition("\n")
    # A note may hold commas, but nobody types a tab into a cell.
    n_needed = min(n_columns - 1, 1) if separator == "\t" else n_columns - 1
    return bool(line_end) and below.count(separator) >= n_needed
