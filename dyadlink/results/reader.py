"""Reads results folders back, a window at a time, also those that a crash cut short."""

import csv
import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TextIO, TypeVar

import msgspec

from dyadlink.analysis_online.window import Scores
from dyadlink.assessment import findings
from dyadlink.errors import refuse_newer
from dyadlink.results.tsv import MISSING, unescape
from dyadlink.results.writer import (
    ASSESSMENT,
    COLUMNS,
    DESCRIPTION,
    FORMAT_VERSION,
    MAIN_TABLE,
    SUMMARY,
)

# Both are far more than we write. After a power cut, a file can end in megabytes of zeros.
MAX_LINE_CHARACTERS = 4096
MAX_JSON_BYTES = 2**24
# Every score lies between 0 and 1, but for rounding.
MAX_SCORE = 1.001
# How close to a multiple of a step a window must end, as a fraction of that step.
TIME_ROUNDING = 1e-6

# Where the cells are in a row of the main table.
_COLUMNS = list(COLUMNS[MAIN_TABLE])
_TIME = _COLUMNS.index("time")
_SERIES = slice(_COLUMNS.index("measure"), _COLUMNS.index("band") + 1)
_SCORES = slice(_COLUMNS.index("plv"), _COLUMNS.index("left_out") + 1)
_STATE = _COLUMNS.index("state")


class Series(NamedTuple):
    """Names one time series of `synchrony.tsv`."""

    measure: str
    source: str
    target: str
    band: str


class StoredWindow(NamedTuple):
    """One window's rows of `synchrony.tsv`. `state` is its dialogue state, or "" for none."""

    end_s: float
    state: str
    scores: dict[Series, Scores[float]]


class _Versioned(msgspec.Struct):
    """The one key that every version of our JSON files has."""

    format_version: int


StructT = TypeVar("StructT", bound=msgspec.Struct)


class Band(msgspec.Struct):
    """An entry of `bands` in `synchrony.json`."""

    edges_hz: tuple[float, float]


class ResultsDescription(_Versioned):
    """`synchrony.json`. A run's has its `session_id` and `site`, unless 0.1.0 wrote it.

    `replay_of` is the id of the session whose recordings were replayed.
    """

    window_s: float
    hop_s: float
    bands: dict[str, Band]
    session_id: str = ""
    site: str = ""
    replay_of: str = ""


class TrfScore(msgspec.Struct):
    """How well a TRF predicted `seconds` of data. `r_error` is the standard error of `r`."""

    r: float | None
    seconds: float
    r_error: float | None = None


class StreamCount(msgspec.Struct):
    """How many samples a site recorded of an amplifier, an audio track or the markers."""

    name: str
    samples: int


class Health(msgspec.Struct):
    """The part `health` of `summary.json`. A replay's has no `site`."""

    site: str = ""
    complete: bool = True
    problems: list[str] = []
    streams: list[StreamCount] = []


class Summary(_Versioned):
    """What the report reads of `summary.json`. The means and TRFs begin at `means_from_s`."""

    session: str
    seconds: float
    health: Health
    session_id: str = ""
    means_from_s: float = 0.0
    trf: dict[str, dict[str, TrfScore]] = {}  # by participant and TRF
    suppression: dict[str, dict[str, dict[str, float | None]]] = {}  # by participant and feature


class StoredResults:
    """One results folder. What cannot be read is skipped, with a sentence about it in `notes`."""

    def __init__(self, folder: Path, name: str = "") -> None:
        self.folder = folder
        # Most folders are called "results", and a whole path would say too much on a page that is
        # shared. So the default name is the path's last two parts.
        below_root = folder.resolve().parts[1:]
        self.name = name or "/".join(below_root[-2:])
        self.notes: list[str] = []

    @cached_property
    def description(self) -> ResultsDescription | None:
        return self._read_json(DESCRIPTION, ResultsDescription)

    @cached_property
    def summary(self) -> Summary | None:
        """None for a run that did not end."""
        return self._read_json(SUMMARY, Summary)

    @cached_property
    def assessment(self) -> findings.Assessment | None:
        """Only a replay stores one, and that of 0.1.0 did not."""
        return self._read_json(ASSESSMENT, findings.Assessment, findings.FORMAT_VERSION)

    @property
    def replay_of(self) -> str:
        """The id of the session of which these are a replay, or an empty string."""
        return self.description.replay_of if self.description else ""

    @property
    def session_id(self) -> str:
        """Empty for a replay of plain files, and for a run whose results do not state it."""
        if self.description:
            return self.description.session_id or self.description.replay_of
        return self.summary.session_id if self.summary else ""

    @property
    def site(self) -> str:
        """The site that wrote them during the session, or an empty string."""
        if self.description and self.description.site:
            return self.description.site
        return self.summary.health.site if self.summary else ""

    def windows(self, every_s: float) -> Iterator[StoredWindow]:
        """Yields the windows that end on a multiple of `every_s`, in time order."""
        last_end_s = -math.inf
        n_damaged = 0
        series_by_cells: dict[tuple[str, ...], Series] = {}  # saves unescaping every row
        for time, rows in itertools.groupby(self._rows(), key=lambda row: row[_TIME]):
            try:
                end_s = _parse_time(time, after_s=last_end_s)
                n_steps = end_s / every_s
                if abs(n_steps - round(n_steps)) > TIME_ROUNDING:
                    continue
                window = _parse_window(end_s, rows, series_by_cells)
            except ValueError:
                n_damaged += 1
                continue
            last_end_s = end_s
            yield window
        if n_damaged:
            self._note_damage(MAIN_TABLE, f"{n_damaged:,} of its windows are")

    def _rows(self) -> Iterator[list[str]]:
        """Yields the main table's complete rows."""
        n_damaged = 0
        try:
            with (self.folder / MAIN_TABLE).open(encoding="utf-8-sig", errors="replace") as file:
                rows = filter(None, csv.reader(_complete_lines(file), delimiter="\t"))
                header = next(rows, _COLUMNS)
                if header[: len(_COLUMNS)] != _COLUMNS:
                    self._note_damage(MAIN_TABLE, "its columns are")
                    return
                for row in rows:
                    # Zeros in the middle can join the start of one row to the end of another.
                    if len(row) >= len(_COLUMNS) and "\0" not in "".join(row):
                        yield row
                    else:
                        n_damaged += 1
        except OSError as error:
            self._note_unreadable(MAIN_TABLE, error)
        except csv.Error:
            self._note_damage(MAIN_TABLE, "its last part is")
        if n_damaged:
            self._note_damage(MAIN_TABLE, f"{n_damaged:,} of its rows are")

    def _read_json(
        self, file_name: str, struct: type[StructT], newest: int = FORMAT_VERSION
    ) -> StructT | None:
        """Returns None if the file is absent or damaged. One of a newer format is refused."""
        path = self.folder / file_name
        try:
            with path.open("rb") as file:
                text = file.read(MAX_JSON_BYTES).decode("utf-8-sig")
            version = msgspec.json.decode(text, type=_Versioned).format_version
            refuse_newer(path, version, newest)
            return msgspec.json.decode(text, type=struct)
        except FileNotFoundError:
            return None
        except OSError as error:
            self._note_unreadable(file_name, error)
        except (msgspec.DecodeError, ValueError, RecursionError):
            self._note_damage(file_name, "it is")
        return None

    def _note_damage(self, file_name: str, what_is: str) -> None:
        self.notes.append(
            f"{self.name}/{file_name} is damaged or was changed, so {what_is} omitted."
        )

    def _note_unreadable(self, file_name: str, error: OSError) -> None:
        self.notes.append(f"Cannot read {self.name}/{file_name}: {error.strerror}.")


def _complete_lines(file: TextIO) -> Iterator[str]:
    """Yields the lines that have an end.

    No name contains a line break, so a line with no end is the only damage that a crash can leave.
    """
    while line := file.readline(MAX_LINE_CHARACTERS):
        if line.endswith("\n"):
            yield line


def _parse_time(cell: str, after_s: float) -> float:
    time_s = float(cell)
    if not after_s < time_s < math.inf:
        raise ValueError(cell)
    return time_s


def _parse_window(
    end_s: float, rows: Iterable[list[str]], series_by_cells: dict[tuple[str, ...], Series]
) -> StoredWindow:
    """Raises `ValueError` if a score is not one. It adds new series to `series_by_cells`."""
    scores = {}
    state_cell = MISSING
    for row in rows:
        cells = tuple(row[_SERIES])
        if cells not in series_by_cells:
            series_by_cells[cells] = Series(*map(unescape, cells))
        scores[series_by_cells[cells]] = Scores(*map(_parse_score, row[_SCORES]))
        state_cell = row[_STATE]
    state = "" if state_cell == MISSING else unescape(state_cell)
    return StoredWindow(end_s, state, scores)


def _parse_score(cell: str) -> float:
    if cell == MISSING:
        return math.nan
    score = float(cell)
    if not 0 <= score <= MAX_SCORE:
        raise ValueError(cell)
    return score


def merged_windows(results: Sequence[StoredResults], every_s: float) -> Iterator[StoredWindow]:
    """Yields each window of one session once, from the results of several sites or runs.

    Each series' scores come from the first of `results` in which they are most complete.
    """
    streams = [one.windows(every_s) for one in results]
    in_time_order = heapq.merge(*streams, key=lambda window: window.end_s)
    for end_s, versions in itertools.groupby(in_time_order, key=lambda window: window.end_s):
        first, *others = versions
        state = first.state
        best = first.scores
        for other in others:
            state = state or other.state
            for series, scores in other.scores.items():
                if series not in best or _incompleteness(scores) < _incompleteness(best[series]):
                    best[series] = scores
        yield StoredWindow(end_s, state, best)


def _incompleteness(scores: Scores[float]) -> tuple[bool, bool, float]:
    """A sort key: no value is worst, then no chance level, then more rejected data."""
    return math.isnan(scores.value), math.isnan(scores.chance), scores.left_out
