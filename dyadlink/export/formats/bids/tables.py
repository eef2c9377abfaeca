"""Writes BIDS tables. MNE-BIDS knows no quoting, so unsafe characters are percent-encoded."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from dyadlink.config.text_files import encode_as_appended, read_text
from dyadlink.errors import DyadlinkError
from dyadlink.results.tsv import MISSING
from dyadlink.text import fold

UNSAFE = re.compile(
    r'[\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff"]'  # ends a cell or a row for some reader
    r"|%(?=[0-9A-Fa-f]{2})"  # would be taken for percent-encoding
    r"|\A[=@]|\A[+-](?!\d+(\.\d+)?\Z)"  # a formula to a spreadsheet
    r"|\A\s|\s\Z|(?<=\An)/(?=a\Z)|(?<=\d),(?=\d)|\A,(?=\d)"  # MNE-BIDS strips, drops or changes
    r"|\\(?=1)|\[(?=Comment\])"  # means something in a BrainVision header
)


def cell(text: str) -> str:
    """Makes a text safe for a cell. `urllib.parse.unquote` returns the original."""

    def percent_encoded(match: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in match[0].encode())

    return UNSAFE.sub(percent_encoded, text)


def write_table(path: Path, columns: Iterable[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Writes a new table. Texts must have gone through `cell`, and an empty one becomes n/a."""
    names = list(columns)
    with path.open("x", encoding="utf-8", newline="") as file:
        file.write("\t".join(names) + "\n")
        for row in rows:
            file.write("\t".join(str(row.get(name, "")) or MISSING for name in names) + "\n")


def new_rows(path: Path, column: str, keys: list[str]) -> bytes:
    """The bytes that add the missing `keys` to a user's table, in its encoding and line ending."""
    text = read_text(path, max_mb=None, code_page="cp1252")
    # Split as MNE-BIDS does, which knows no other separator and no quoting.
    names, *rows = map(_split_line, text.lstrip("\n").split("\n"))
    if names[0] != column:
        raise DyadlinkError(
            f"{path} does not begin with the column {column}, so no row can be added to it. "
            "Save it with that column first and with tabs between the columns."
        )
    # A row that was typed with spaces for tabs lists its person all the same.
    listed = {row[0].partition(" ")[0] for row in rows}
    other_cells = [MISSING] * (len(names) - 1)
    missing = [key for key in keys if fold(key) not in listed]
    return encode_as_appended(path, ["\t".join([key, *other_cells]) for key in missing])


def _split_line(line: str) -> list[str]:
    return [fold(text).strip('" ') for text in line.split("\t")]


def add_rows(path: Path, column: str, keys: list[str], undo: contextlib.ExitStack) -> None:
    """Appends a row for each missing key, and pushes on `undo` how to take that back."""
    if added := new_rows(path, column, keys):
        with path.open("ab") as file:
            undo.callback(os.truncate, path, file.tell())
            file.write(added)
            file.flush()
            os.fsync(file.fileno())
