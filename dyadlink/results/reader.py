"""Reads results folders back, also those that a crash cut short, a window at a time."""

import csv
import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec

from dyadlink.analysis_online.window import Scores
from dyadlink.errors import refuse_newer
from dyadlink.results.tsv import MISSING, unescape
from dyadlink.results.writer import COLUMNS, FORMAT_VERSION

Stored = TypeVar("Stored", bound="_Versioned")

TABLE = "synchrony.tsv"
DESCRIPTION = "synchrony.json"
SUMMARY = "summary.json"
# Far more than any row of ours. After a power cut a file can end in megabytes of zeros.
MAX_LINE = 4096
MAX_JSON_BYTES = 2**24


class Series(NamedTuple):
    measure: str
    source: str
    target: str
    band: str


class StoredWindow(NamedTuple):
    """`state` is empty if there is none."""

    end_s: float
    state: str
    scores: dict[Series, Scores[float]]


class _Versioned(msgspec.Struct):
    format_version: int


class Band(msgspec.Struct):
    edges_hz: tuple[float, float]


class ResultsDescription(_Versioned):
    window_s: float
    hop_s: float
    bands: dict[str, Band]
    replay_of: str = ""


class TrfScore(msgspec.Struct):
    r: float | None
    seconds: float
    r_error: float | None = None


class Health(msgspec.Struct):
    """A replay's has no `site`."""

    site: str = ""
    complete: bool = True
    problems: list[str] = []


class Summary(_Versioned):
    session: str
    seconds: float
    health: Health
    means_from_s: float = 0.0
    trf: dict[str, dict[str, TrfScore]] = {}
    suppression: dict[str, dict[str, dict[str, float | None]]] = {}


class StoredResults:
    """What cannot be read is passed over, and `notes` say so."""

    def __init__(self, folder: Path, name: str = "") -> None:
        self.folder = folder
        # Most are called "results", and a whole path would say too much on a page that is shared.
        self.name = name or "/".join(folder.resolve().parts[1:][-2:])
        self.notes: list[str] = []

    @cached_property
    def description(self) -> ResultsDescription | None:
        return self._read(DESCRIPTION, ResultsDescription)

    @cached_property
    def summary(self) -> Summary | None:
        """A run that did not end has none."""
        return self._read(SUMMARY, Summary)

    def windows(self, every_s: float) -> Iterator[StoredWindow]:
        """Those that end on a multiple of `every_s`, in order."""
        path = self.folder / TABLE
        last_s = -math.inf
        n_bad = 0
        names: dict[tuple[str, ...], Series] = {}
        for time, rows in itertools.groupby(self._rows(path), key=lambda row: row[0]):
            try:
                if not last_s < (end_s := float(time)) < math.inf:
                    raise ValueError
                if abs(end_s / every_s - round(end_s / every_s)) > 1e-6:
                    continue
                scores = {}
                for row in rows:
                    if (key := tuple(row[1:5])) not in names:
                        names[key] = Series(*map(unescape, key))
                    scores[names[key]] = Scores(*map(_number, row[5:9]))
            except ValueError:
                n_bad += 1
                continue
            last_s = end_s
            yield StoredWindow(end_s, "" if row[9] == MISSING else unescape(row[9]), scores)
        if n_bad:
            self._changed(path, f"{n_bad:,} of its windows are")

    def _rows(self, path: Path) -> Iterator[list[str]]:
        columns = list(COLUMNS[TABLE])
        n_bad = 0
        try:
            with path.open(encoding="utf-8-sig", errors="replace") as file:
                # No name has a line break, so a line with no end is all that a crash can leave.
                lines = (s for s in iter(lambda: file.readline(MAX_LINE), "") if s[-1] == "\n")
                rows = filter(None, csv.reader(lines, delimiter="\t"))
                if next(rows, columns)[: len(columns)] != columns:
                    return self._changed(path, "its columns are")
                for row in rows:
                    # Zeros in the middle can join the start of one row to the end of another.
                    if len(row) >= len(columns) and "\0" not in "".join(row):
                        yield row
                    else:
                        n_bad += 1
        except OSError as error:
            self.notes.append(f"Cannot read {self._short(path)}: {error.strerror}.")
        except csv.Error:
            self._changed(path, "its last part is")
        if n_bad:
            self._changed(path, f"{n_bad:,} of its rows are")

    def _read(self, name: str, kind: type[Stored]) -> Stored | None:
        path = self.folder / name
        try:
            with path.open("rb") as file:
                text = file.read(MAX_JSON_BYTES).decode("utf-8-sig")
            written = msgspec.json.decode(text, type=_Versioned).format_version
            refuse_newer(path, written, FORMAT_VERSION)
            return msgspec.json.decode(text, type=kind)
        except FileNotFoundError:
            return None
        except OSError as error:
            self.notes.append(f"Cannot read {self._short(path)}: {error.strerror}.")
        except (msgspec.DecodeError, ValueError, RecursionError):
            self._changed(path, "it is")
        return None

    def _changed(self, path: Path, what: str) -> None:
        self.notes.append(f"{self._short(path)} is damaged or was changed, so {what} left out.")

    def _short(self, path: Path) -> str:
        return f"{self.name}/{path.name}"


def merged_windows(results: Sequence[StoredResults], every_s: float) -> Iterator[StoredWindow]:
    """One session's windows, each once. A value comes from the first that had the most data."""
    every = heapq.merge(*(one.windows(every_s) for one in results), key=lambda w: w.end_s)
    for end_s, group in itertools.groupby(every, key=lambda window: window.end_s):
        first, *others = group
        state = first.state
        best = first.scores
        for other in others:
            state = state or other.state
            for series, scores in other.scores.items():
                if (held := best.get(series)) is None or _lack(scores) < _lack(held):
                    best[series] = scores
        yield StoredWindow(end_s, state, best)


def _lack(scores: Scores[float]) -> tuple[bool, bool, float]:
    return math.isnan(scores.value), math.isnan(scores.chance), scores.left_out


def _number(text: str) -> float:
    if text == MISSING:
        return math.nan
    if not 0 <= (value := float(text)) <= 1.001:
        raise ValueError(text)
    return value
