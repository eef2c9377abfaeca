"""Tab-separated tables that grow a few rows at a time."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.paths import cannot_write

MISSING = "n/a"


class TableFile:
    """Whatever has been added is in the file, should the program be killed.

    A full disk leaves no half row, with which a later one would make a value that never was.
    """

    def __init__(self, path: Path, columns: Iterable[str]) -> None:
        self._path = path
        with explained(path.parent):
            self._file = DurableFile(path)
        self._header = ["\t".join(columns)]
        with contextlib.suppress(DyadlinkError):  # it comes with the first rows then
            self.add([])

    def add(self, rows: list[str]) -> None:
        if lines := self._header + rows:
            with explained(self._path.parent):
                self._file.append(("\n".join(lines) + "\n").encode(), sync=False)
            self._header = []

    def sync(self) -> None:
        with explained(self._path.parent):
            self._file.sync()

    def close(self) -> None:
        with explained(self._path.parent), contextlib.closing(self._file):
            self.add([])


@contextlib.contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(folder, error) from None


def cells(texts: Iterable[str]) -> str:
    """Names as table cells. A spreadsheet would run one that begins like a formula."""
    return "\t".join(map(_cell, texts))


def text_of(cell: str) -> str:
    """The name that a cell stands for, once a reader has taken off its quotes."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell[1:]) else cell


def number(value: float) -> str:
    return MISSING if math.isnan(value) else f"{value:.6f}"


def known(value: float) -> float | None:
    """As JSON has it."""
    return None if math.isnan(value) else round(float(value), 6)


def _is_formula(text: str) -> bool:
    """Also behind apostrophes, so that no two names get the same cell."""
    return text.lstrip("'").lstrip().startswith(tuple("=+-@"))


def _cell(text: str) -> str:
    text = f"'{text}" if _is_formula(text) else text
    return '"' + text.replace('"', '""') + '"' if set(text) & set('\t\r\n"') else text
