"""Writes `results/`: the tables of every window as they grow, then the summary and the TRFs."""

import contextlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np

from dyadlink.analysis_online.plan import AnalysisPlan, Measure
from dyadlink.analysis_online.preprocessing.filters import delay_s
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.analysis_online.trf.model import FittedTrf
from dyadlink.analysis_online.window import split_by_measure
from dyadlink.config import Analysis
from dyadlink.recording.disk.durable import write_whole
from dyadlink.results.trf_files import write_trfs
from dyadlink.results.tsv import MISSING, TableFile, cells, explained, known, number
from dyadlink.signals import GridLayout, SessionMarker

FORMAT_VERSION = 1
NAMES = ("time", "measure", "source", "target", "band")
SCORES = ("chance", "p", "left_out", "state")
# Readers of synchrony.tsv take a measure, source, target and band for one series of PLVs, so
# regions and the optional measures have tables of their own.
COLUMNS = {
    "synchrony.tsv": (*NAMES, "plv", *SCORES),
    "optional.tsv": (*NAMES, "value", *SCORES),
    "regions.tsv": (*NAMES, "source_region", "target_region", "value", *SCORES),
}

Trfs = Mapping[str, Mapping[str, FittedTrf]]


class ResultsWriter:
    """A replay of recordings gives their `session_id`. A run's results lie beside its own."""

    def __init__(
        self,
        folder: Path,
        analysis: Analysis,
        layout: GridLayout,
        plan: AnalysisPlan,
        session_id: str = "",
    ) -> None:
        self.folder = folder
        self._analysis = analysis
        self._layout = layout
        self._labels: dict[str, dict[int, str]] = {"synchrony.tsv": {}}
        for at, measure in enumerate(plan.measures):
            name, label = self._place(measure)
            self._labels.setdefault(name, {})[at] = label
        self._windows = 0
        self._missing = np.zeros(len(plan.measures))
        replayed = {"replay_of": session_id} if session_id else {}
        self._description = self._describe_tables() | replayed
        self._write_json("synchrony.json", self._description)
        with contextlib.ExitStack() as stack:
            self._tables = {
                name: stack.enter_context(
                    contextlib.closing(TableFile(folder / name, COLUMNS[name]))
                )
                for name in self._labels
            }
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def sync(self) -> None:
        for table in self._tables.values():
            table.sync()

    def add(self, readouts: list[WindowScores]) -> None:
        rows: dict[str, list[str]] = {name: [] for name in self._tables}
        for readout in readouts:
            self._windows += 1
            self._missing += np.isnan(readout.scores.value)
            state = cells([readout.state or MISSING])
            scores = ["\t".join(map(number, own)) for own in split_by_measure(readout.scores)]
            time = str(readout.end_s)
            for name, labels in self._labels.items():
                rows[name] += [f"{time}\t{labels[at]}\t{scores[at]}\t{state}" for at in labels]
        for name, table in self._tables.items():
            table.add(rows[name])

    def finish(
        self,
        name: str,
        seconds: float,
        trfs: Trfs,
        means: Mapping[str, object],
        health: Mapping[str, object],
    ) -> None:
        missing = self._missing[list(self._labels["synchrony.tsv"])]
        share = missing.mean() / self._windows if self._windows and len(missing) else math.nan
        if not self.folder.exists():  # it was deleted; the tables are put back as they close
            self._write_json("synchrony.json", self._description)
        with explained(self.folder):
            scores = write_trfs(self.folder, trfs, self._layout, self._analysis.trf)
        summary = {"format_version": FORMAT_VERSION, "session": name, "seconds": seconds}
        health = {"windows": self._windows, "share_missing": known(share), **health}
        self._write_json("summary.json", {**summary, **means, **scores, "health": health})

    def _place(self, measure: Measure) -> tuple[str, str]:
        """Its table, and the cells that name it there."""
        if measure.is_regional:
            return "regions.tsv", cells(text or MISSING for text in measure)
        is_optional = measure.measure in self._analysis.measures
        return "optional.tsv" if is_optional else "synchrony.tsv", cells(measure[:4])

    def _describe_tables(self) -> dict[str, object]:
        return {
            "format_version": FORMAT_VERSION,
            "time": "the end of the window, in seconds from the session's start",
            "p": "holds for one window and band; overlapping windows are not independent",
            "window_s": self._analysis.window_s,
            "hop_s": self._analysis.hop_s,
            "bands": {
                name: {"edges_hz": band, "filter_delay_s": round(delay_s(band), 3)}
                for name, band in self._analysis.bands.items()
            },
        }

    def _write_json(self, name: str, content: Mapping[str, object]) -> None:
        text = json.dumps(content, indent=2, allow_nan=False) + "\n"
        with explained(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            write_whole(self.folder / name, text.encode())


def write_markers(folder: Path, markers: list[SessionMarker]) -> None:
    """For a replay, which has no recording of its own to hold them."""
    if markers:
        columns = ("time", "text", "site", "source")
        with contextlib.closing(TableFile(folder / "markers.tsv", columns)) as table:
            table.add([f"{m.time_s:.6f}\t{cells([m.text, m.site, m.source])}" for m in markers])
