"""Writes the averages across windows to `results/`. docs/results.md describes the files."""

import contextlib
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from dyadlink.analysis_online.plan import LAGS_S, AnalysisPlan
from dyadlink.analysis_online.summary.array_layout import ArrayLayout, Kind
from dyadlink.analysis_online.summary.means import Mean
from dyadlink.errors import DyadlinkError
from dyadlink.file_names import file_name
from dyadlink.recording.disk.spare_copies import SpareCopies
from dyadlink.results.role_means import RoleMeans
from dyadlink.results.tsv import MISSING, TableFile, Verbatim, explaining_write_errors, json_number
from dyadlink.signals import Floats

FORMAT_VERSION = 1
NAME_COLUMNS = ("over", "name", "block", "measure", "source", "target", "band")
# The stored names of the fields of `MeanScores`.
SCORE_COLUMNS = ("value", "chance", "share_significant", "left_out")
MEANS_TABLE = "means.tsv"
MEANS_COLUMNS = (
    *NAME_COLUMNS,
    *("source_region", "target_region"),
    *SCORE_COLUMNS,
    *("windows", "start", "end", "replaces"),
)
# The file and the columns of each kind of array that goes into a table.
DETAIL_TABLES: dict[Kind, tuple[str, tuple[str, ...]]] = {
    "channels": ("channel-means.tsv", (*NAME_COLUMNS, "participant", "channel", "value")),
    "lags": ("lag-means.tsv", (*NAME_COLUMNS, "lag", "value")),
}
# The channel pairs are too many for a table, and go into a .npz file for each mean.
PAIRS_FOLDER = "pair-means"


class MeanFiles:
    """The files of a session's means. Each mean is written when it is added, and not kept."""

    def __init__(self, folder: Path, plan: AnalysisPlan, arrays: ArrayLayout) -> None:
        self._measures = plan.measures
        self._arrays = arrays
        self._roles = RoleMeans(folder, plan)
        self._open(folder)

    def _open(self, folder: Path) -> None:
        self._folder = folder
        with contextlib.ExitStack() as stack:
            self._table = TableFile(folder / MEANS_TABLE, MEANS_COLUMNS)
            stack.callback(self._table.close)
            self._detail_tables: dict[Kind, TableFile] = {}
            for kind, (name, columns) in DETAIL_TABLES.items():
                if self._arrays.size(kind):
                    self._detail_tables[kind] = TableFile(folder / name, columns)
                    stack.callback(self._detail_tables[kind].close)
            stack.callback(self._roles.close)
            self._pair_files = SpareCopies(folder)
            stack.callback(self._pair_files.close)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with explaining_write_errors(self._folder):
            self._stack.close()

    def continue_in(self, folder: Path) -> None:
        """Closes the files, and writes the further means to another folder."""
        with contextlib.suppress(DyadlinkError):  # what that disk has refused is reported already
            self.close()
        self._roles.continue_in(folder)
        self._open(folder)

    def add(self, mean: Mean) -> None:
        self._roles.add(mean)
        self._table.add(self._score_rows(mean))
        if not mean.details:
            return
        for kind, table in self._detail_tables.items():
            table.add(self._detail_rows(mean, kind))
        if self._arrays.size("pairs"):
            self._write_pairs(mean)

    def _score_rows(self, mean: Mean) -> Iterator[tuple[object, ...]]:
        over = _identifying_cells(mean)
        start_s = mean.block.start_s if mean.block else math.nan
        end_s = mean.block.end_s if mean.block else math.nan
        replaces = (mean.block.replaces if mean.block else None) or MISSING
        for measure, *scores in zip(self._measures, *mean.scores, strict=True):
            names = [name or MISSING for name in measure]
            yield (*over, *names, *scores, mean.n_windows, float(start_s), float(end_s), replaces)

    def _detail_rows(self, mean: Mean, kind: Kind) -> Iterator[tuple[object, ...]]:
        over = _identifying_cells(mean)
        for array in self._arrays.slices[kind]:
            values = mean.details[kind][array.first : array.stop].tolist()
            for labels, value in zip(array.element_labels(), values, strict=True):
                if kind == "lags":
                    band, lag_s = labels
                    # As text, a negative lag would be escaped like a formula.
                    labels = (band, Verbatim(lag_s))
                yield (*over, *array.comparison, *labels, value)

    def _write_pairs(self, mean: Mean) -> None:
        stored: dict[str, Any] = {"format_version": FORMAT_VERSION, "windows": mean.n_windows}
        for array in self._arrays.slices["pairs"]:
            measure, source, target = (file_name(name) for name in array.comparison)
            values = array.view(mean.details["pairs"])
            stored[f"{measure} {source} {target}"] = values.astype(np.float32)
            stored["bands"] = array.axes["band"]
            stored[f"channels {source}"] = array.axes["source_channel"]
            stored[f"channels {target}"] = array.axes["target_channel"]
        content = io.BytesIO()
        np.savez(content, **stored)
        path = self._folder / PAIRS_FOLDER / _pairs_file_name(mean)
        with explaining_write_errors(self._folder):
            self._pair_files.write(path, content.getvalue())


def _identifying_cells(mean: Mean) -> tuple[object, ...]:
    """Returns the cells of the columns `over`, `name` and `block`."""
    number = mean.block.number if mean.block else MISSING
    return mean.over, mean.name, number


def _pairs_file_name(mean: Mean) -> str:
    if mean.block:
        return f"block-{mean.block.number}-{file_name(mean.name)}.npz"
    if mean.over == "state":
        return f"state-{file_name(mean.name)}.npz"
    return "session.npz"


def summarise(session: Mean, plan: AnalysisPlan, arrays: ArrayLayout) -> dict[str, Any]:
    """Returns the session's means for `summary.json`, by measure, source, target and band."""
    summary: dict[str, Any] = {}
    if not session.n_windows:
        return summary

    def entry(*keys: str) -> dict[str, Any]:
        nested = summary
        for key in keys:
            nested = nested.setdefault(key, {})
        return nested

    for measure, *scores in zip(plan.measures, *session.scores, strict=True):
        if measure.is_regional:
            continue
        for name, score in zip(SCORE_COLUMNS, scores, strict=True):
            entry(*measure.comparison, measure.band)[name] = json_number(score)

    if session.details:
        for array in arrays.slices["lags"]:
            by_band = array.view(session.details["lags"])
            for band, by_lag in zip(array.axes["band"], by_band, strict=True):
                entry(*array.comparison, band)["peak_lag_s"] = _peak_lag_s(by_lag)
    return summary


def _peak_lag_s(by_lag: Floats) -> float | None:
    if np.isnan(by_lag).all():
        return None
    return float(LAGS_S[np.nanargmax(by_lag)])
