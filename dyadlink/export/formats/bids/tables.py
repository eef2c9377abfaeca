"""Writes BIDS tables. MNE-BIDS knows no quoting, so unsafe characters are percent-encoded."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.results.tsv import MISSING

UNSAFE = re.compile(
    r'[\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff"]'  # ends a cell or a row for some reader
    r"|%(?=[0-9A-Fa-f]{2})"  # would be taken for percent-encoding
    r"|\A[=@]|\A[+-](?!\d+(\.\d+)?\Z)"  # a formula to a spreadsheet
    r"|\A\s|\s\Z|(?<=\An)/(?=a\Z)|(?<=\d),(?=\d)|\A,(?=\d)"  # MNE-BIDS strips, drops or changes
    r"|\\(?=1)|\[(?=Comment\])"  # means something in a BrainVision header
)
BYTE_ORDERS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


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
    raw = path.read_bytes()
    # Labels are ASCII, which is alike in UTF-8 and in every code page.
    encoding = BYTE_ORDERS.get(raw[:2], "latin-1")
    text = raw.removeprefix(codecs.BOM_UTF8).decode(encoding, "replace").lstrip("\ufeff")
    first_ending = re.search(r"\r\n|\r|\n", text)
    ending = first_ending[0] if first_ending else "\n"
    names, *rows = map(_split_line, re.split("[\r\n]+", text))
    if names[0] != column:
        raise DyadlinkError(
            f"{path} does not begin with the column {column}, so no row can be added to it. "
            "Save it with that column first and with tabs between the columns."
        )
    listed = {row[0] for row in rows}
    other_cells = [MISSING] * (len(names) - 1)
    added = "".join("\t".join([key, *other_cells]) + ending for key in keys if key not in listed)
    if added and not text.endswith(("\r", "\n")):
        added = ending + added
    return added.encode(encoding)


def _split_line(line: str) -> list[str]:
    return [text.strip('" ') for text in line.split("\t")]


def add_rows(path: Path, column: str, keys: list[str], undo: contextlib.ExitStack) -> None:
    """Appends a row for each missing key, and pushes on `undo` how to take that back."""
    if added := new_rows(path, column, keys):
        with path.open("ab") as file:
            undo.callback(os.truncate, path, file.tell())
            file.write(added)
            file.flush()
            os.fsync(file.fileno())
