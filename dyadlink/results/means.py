"""Writes the means in `results/`. A block's go to disk when it ends, and are then forgotten."""

import contextlib
from pathlib import Path
from typing import Any, Self

import numpy as np

from dyadlink.analysis_online.plan import LAGS_S, AnalysisPlan
from dyadlink.analysis_online.summary.array_layout import ArrayLayout, Kind
from dyadlink.analysis_online.summary.means import Mean
from dyadlink.file_names import file_name
from dyadlink.results.role_means import RoleMeans
from dyadlink.results.tsv import MISSING, TableFile, cells, explained, known, number

FORMAT_VERSION = 1
NAMES = ("over", "name", "block", "measure", "source", "target", "band")
SCORES = ("value", "chance", "share_significant", "left_out")
COLUMNS = (*NAMES, "source_region", "target_region", *SCORES, "windows", "start", "end")
DETAILS: dict[Kind, tuple[str, tuple[str, ...]]] = {
    "channels": ("channel-means.tsv", (*NAMES, "participant", "channel", "value")),
    "lags": ("lag-means.tsv", (*NAMES, "lag", "value")),
}
PAIRS = "pair-means"


class MeanFiles:
    def __init__(self, folder: Path, plan: AnalysisPlan, details: ArrayLayout) -> None:
        self._folder = folder
        self._details = details
        self._labels = [cells(text or MISSING for text in measure) for measure in plan.measures]
        self._detail_labels = {kind: self._label(kind) for kind in DETAILS if details.size(kind)}
        with contextlib.ExitStack() as stack:

            def table(name: str, columns: tuple[str, ...]) -> TableFile:
                return stack.enter_context(contextlib.closing(TableFile(folder / name, columns)))

            self._table = table("means.tsv", COLUMNS)
            self._detail_tables = {kind: table(*DETAILS[kind]) for kind in self._detail_labels}
            self._roles = stack.enter_context(contextlib.closing(RoleMeans(folder, plan)))
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def add(self, mean: Mean) -> None:
        self._roles.add(mean)
        block = mean.block
        over = cells([mean.over, mean.name, str(block.number) if block else MISSING])
        span = (block.start_s, mean.end_s or 0.0) if block else (np.nan, np.nan)
        extent = "\t".join([str(mean.windows), *map(number, span)])
        scores = mean.vectors.get("scores", np.full((len(SCORES), len(self._labels)), np.nan))
        self._table.add(
            [
                "\t".join([over, label, *map(number, own), extent])
                for label, own in zip(self._labels, scores.T.tolist(), strict=True)
            ]
        )
        for kind, table in self._detail_tables.items():
            if kind in mean.vectors:
                rows = zip(self._detail_labels[kind], mean.vectors[kind].tolist(), strict=True)
                table.add([f"{over}\t{label}\t{number(value)}" for label, value in rows])
        if "pairs" in mean.vectors and self._details.size("pairs"):
            self._write_pairs(mean)

    def _label(self, kind: Kind) -> list[str]:
        # A lag is a number, whose minus must stay as it is.
        return [
            f"{cells((*part.link, *cell[:-1]))}\t{cell[-1] if kind == 'lags' else cells(cell[-1:])}"
            for part in self._details.parts[kind]
            for cell in part.cells()
        ]

    def _write_pairs(self, mean: Mean) -> None:
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "windows": mean.windows}
        for part in self._details.parts["pairs"]:
            measure, source, target = map(file_name, part.link)
            arrays[f"{measure} {source} {target}"] = part.of(mean.vectors["pairs"]).astype("f4")
            arrays["bands"] = part.axes["band"]
            arrays[f"channels {source}"] = part.axes["source_channel"]
            arrays[f"channels {target}"] = part.axes["target_channel"]
        stem = f"block-{mean.block.number}" if mean.block else mean.over
        stem += "" if mean.over == "session" else f"-{file_name(mean.name)}"
        with explained(self._folder):
            (self._folder / PAIRS).mkdir(exist_ok=True)
            with (self._folder / PAIRS / f"{stem}.npz").open("xb") as file:
                np.savez(file, **arrays)


def summarise(session: Mean, plan: AnalysisPlan, details: ArrayLayout) -> dict[str, Any]:
    """The session's means for `summary.json`, by measure, source, target and band."""
    summary: dict[str, Any] = {}

    def entry(*keys: str) -> dict[str, Any]:
        found = summary
        for key in keys:
            found = found.setdefault(key, {})
        return found

    if "scores" in session.vectors:
        for measure, scores in zip(plan.measures, session.vectors["scores"].T, strict=True):
            if not measure.is_regional:
                entry(*measure[:4]).update(zip(SCORES, map(known, scores), strict=True))
    for part in details.parts["lags"] if "lags" in session.vectors else ():
        for band, by_lag in zip(part.axes["band"], part.of(session.vectors["lags"]), strict=True):
            peak_s = None if np.isnan(by_lag).all() else float(LAGS_S[np.nanargmax(by_lag)])
            entry(*part.link, band)["peak_lag_s"] = peak_s
    return summary
