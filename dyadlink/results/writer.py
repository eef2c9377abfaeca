"""Writes `results/`: the tables of the windows as they come, and at the end the summary and TRFs.

docs/results.md describes the files. `means.py` writes the averages into the same folder.
"""

import contextlib
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from dyadlink.analysis_online.plan import AnalysisPlan, Measure
from dyadlink.analysis_online.preprocessing.filters import delay_s
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.assessment.findings import Assessment
from dyadlink.config import Analysis
from dyadlink.recording.disk.durable import write_whole
from dyadlink.results.trf_files import TrfsByParticipant, write_trfs
from dyadlink.results.tsv import (
    MISSING,
    TableFile,
    Verbatim,
    explaining_write_errors,
    format_row,
    json_number,
)
from dyadlink.runtime.json_text import encode_json
from dyadlink.signals import GridLayout, SessionMarker

FORMAT_VERSION = 1
DESCRIPTION = "synchrony.json"
SUMMARY = "summary.json"
ASSESSMENT = "assessment.json"
# Readers of synchrony.tsv take each measure, source, target and band to be one series of PLVs. So
# the regions and the optional measures have tables of their own.
MAIN_TABLE = "synchrony.tsv"
OPTIONAL_TABLE = "optional.tsv"
REGIONS_TABLE = "regions.tsv"
_FIRST_COLUMNS = ("time", "measure", "source", "target", "band")
_LAST_COLUMNS = ("chance", "p", "left_out", "state")
COLUMNS = {
    MAIN_TABLE: (*_FIRST_COLUMNS, "plv", *_LAST_COLUMNS),
    OPTIONAL_TABLE: (*_FIRST_COLUMNS, "value", *_LAST_COLUMNS),
    REGIONS_TABLE: (*_FIRST_COLUMNS, "source_region", "target_region", "value", *_LAST_COLUMNS),
}


class ResultsWriter:
    """The files of one run's or one replay's windows. One thread at a time may use it.

    `session_id` is that of the session's recordings; plain files have none. `site` is the site that
    writes during the session, and is empty for a replay.
    """

    def __init__(
        self,
        folder: Path,
        analysis: Analysis,
        layout: GridLayout,
        plan: AnalysisPlan,
        session_id: str = "",
        site: str = "",
    ) -> None:
        self.folder = folder
        self._analysis = analysis
        self._layout = layout
        self._session_id = session_id
        self._n_windows = 0
        self._n_missing = np.zeros(len(plan.measures))  # (measures,) windows with no value

        # For each table: the cells that name each of its measures, by the measure's index. They
        # are formatted once, since every window repeats them.
        self._names: dict[str, dict[int, Verbatim]] = {MAIN_TABLE: {}}
        for index, measure in enumerate(plan.measures):
            table, cells = _table_and_cells(measure, analysis)
            self._names.setdefault(table, {})[index] = Verbatim(format_row(cells))

        self._written_s = dict.fromkeys(self._names, -math.inf)  # each table's last window's end
        self._description = _describe_tables(analysis, session_id, site)
        self._write_json(DESCRIPTION, self._description)
        self._tables: dict[str, TableFile] = {}
        with contextlib.ExitStack() as stack:
            for table in self._names:
                self._tables[table] = TableFile(folder / table, COLUMNS[table])
                stack.callback(self._tables[table].close)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def sync(self) -> None:
        """Forces the tables onto the disk."""
        for table in self._tables.values():
            table.sync()

    def add(self, windows: Sequence[WindowScores]) -> None:
        """Appends a row for each window and measure.

        After an error it may be given the same windows again, and no table gets one twice.
        """
        for table, file in self._tables.items():
            new = [window for window in windows if window.end_s > self._written_s[table]]
            file.add([row for window in new for row in self._rows(window, table)])
            for window in new:
                self._count_written(window, table)

    def finish(
        self,
        session_name: str,
        seconds: float,
        trfs: TrfsByParticipant,
        means: Mapping[str, object],
        health: Mapping[str, object],
    ) -> None:
        """Writes the TRFs and `summary.json`, of which `means` and `health` are parts."""
        # The folder may have been moved or deleted. The tables restore themselves when closed.
        if not (self.folder / DESCRIPTION).exists():
            self._write_json(DESCRIPTION, self._description)
        with explaining_write_errors(self.folder):
            trf_scores = write_trfs(self.folder, trfs, self._layout, self._analysis.trf)
        summary = {
            "format_version": FORMAT_VERSION,
            "session": session_name,
            "session_id": self._session_id,
            "seconds": seconds,
            **means,
            **trf_scores,
            "health": {
                "windows": self._n_windows,
                "share_missing": json_number(self._fraction_missing()),
                **health,
            },
        }
        self._write_json(SUMMARY, summary)

    def _rows(self, window: WindowScores, table: str) -> list[tuple[object, ...]]:
        time = Verbatim(window.end_s)  # exact: a multiple of 1/128 s can have seven decimals
        state = Verbatim(format_row([window.state or MISSING]))
        scores = np.transpose(window.scores).tolist()  # (measures, the fields of Scores)
        return [(time, name, *scores[index], state) for index, name in self._names[table].items()]

    def _count_written(self, window: WindowScores, table: str) -> None:
        self._written_s[table] = window.end_s
        if table == MAIN_TABLE:
            self._n_windows += 1
            self._n_missing += np.isnan(window.scores.value)

    def _fraction_missing(self) -> float:
        """Returns the fraction of the main table's rows that have no value."""
        indices = list(self._names[MAIN_TABLE])
        if not self._n_windows or not indices:
            return math.nan
        return float(self._n_missing[indices].mean() / self._n_windows)

    def _write_json(self, name: str, content: Mapping[str, object]) -> None:
        text = json.dumps(content, indent=2, allow_nan=False) + "\n"
        with explaining_write_errors(self.folder):
            write_whole(self.folder / name, text.encode())


def _table_and_cells(measure: Measure, analysis: Analysis) -> tuple[str, tuple[str, ...]]:
    """Returns the table that a measure goes into, and the cells that name it there."""
    if measure.is_regional:
        return REGIONS_TABLE, tuple(name or MISSING for name in measure)
    table = OPTIONAL_TABLE if measure.measure in analysis.measures else MAIN_TABLE
    return table, (*measure.comparison, measure.band)


def _describe_tables(analysis: Analysis, session_id: str, site: str) -> dict[str, object]:
    """Returns the content of `synchrony.json`."""
    description: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "session_id": session_id,
        "time": "the end of the window, in seconds from the session's start",
        "p": "holds for one window and band; overlapping windows are not independent",
        "window_s": analysis.window_s,
        "hop_s": analysis.hop_s,
        "bands": {
            name: {"edges_hz": edges_hz, "filter_delay_s": round(delay_s(edges_hz), 3)}
            for name, edges_hz in analysis.bands.items()
        },
    }
    if site:
        description["site"] = site
    elif session_id:
        description["replay_of"] = session_id
    return description


def write_assessment(folder: Path, assessment: Assessment) -> None:
    """Writes a replay's `assessment.json`: what report.json has, and each signal's stretches."""
    content = assessment.stored() | {"qualities": assessment.qualities}
    with explaining_write_errors(folder):
        write_whole(folder / ASSESSMENT, msgspec.json.format(encode_json(content)) + b"\n")


def write_markers(folder: Path, markers: list[SessionMarker]) -> None:
    """Writes `markers.tsv`, for a replay, which has no recording of its own to hold the markers."""
    if not markers:
        return
    columns = ("time", "text", "site", "source")
    rows = [(float(marker.time_s), marker.text, marker.site, marker.source) for marker in markers]
    with contextlib.closing(TableFile(folder / "markers.tsv", columns)) as table:
        table.add(rows)
