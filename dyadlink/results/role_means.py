"""Writes `roles.tsv`: the means of the blocks whose markers give each participant a role."""

from pathlib import Path

import numpy as np

from dyadlink.analysis_online.plan import AnalysisPlan
from dyadlink.analysis_online.summary.means import Mean
from dyadlink.config.protocol import REST, Label
from dyadlink.results.tsv import MISSING, TableFile, cells, number
from dyadlink.signals import Floats

FILE = "roles.tsv"
NAMES = ("over", "name", "block", "measure", "source", "source_role", "target", "target_role")
COLUMNS = (*NAMES, "band", "value", "chance", "share_significant", "above_rest", "windows")
# Bounds what a lab's own markers, each with new roles, can make a site hold.
MAX_SUMS = 100_000


class RoleMeans:
    """The file is made at the first such block. Practice counts in no mean but its own."""

    def __init__(self, folder: Path, plan: AnalysisPlan) -> None:
        self._path = folder / FILE
        self._plan = plan
        self._table: TableFile | None = None
        # By measure and its two roles: (totals, windows with a value; the first three scores).
        self._sums: dict[tuple[int, str, str], Floats] = {}

    def add(self, mean: Mean) -> None:
        """The session's comes last, and brings the means over all blocks."""
        if mean.over == "session":
            self._write([self._row_of_roles(*key) for key in sorted(self._sums)])
        if mean.block is None or not (label := Label.read(mean.name)).roles:
            return
        sums = np.zeros((2, 3, len(self._plan.measures)))
        if "scores" in mean.vectors:
            sums[1] = np.broadcast_to(mean.score_counts, mean.vectors["scores"].shape)[:3]
            sums[0] = np.nan_to_num(mean.vectors["scores"][:3]) * sums[1]
        over = ("practice" if label.is_practice else "block", label.name, str(mean.block.number))
        rows = []
        for at, measure in enumerate(self._plan.measures):
            if measure.is_regional:
                continue
            key = (at, label.roles.get(measure.source, ""), label.roles.get(measure.target, ""))
            rows.append(self._row(over, *key, sums[..., at]))
            if not label.is_practice and (key in self._sums or len(self._sums) < MAX_SUMS):
                self._sums[key] = sums[..., at] + self._sums.get(key, 0.0)
        self._write(rows)

    def close(self) -> None:
        if self._table:
            self._table.close()

    def _row_of_roles(self, at: int, source_role: str, target_role: str) -> str:
        own = self._sums[at, source_role, target_role]
        rest = self._sums.get((at, REST, REST))
        above = np.nan if rest is None else _means(own)[0] - _means(rest)[0]
        return self._row(("roles", "all", MISSING), at, source_role, target_role, own, above)

    def _row(
        self,
        over: tuple[str, str, str],
        at: int,
        source_role: str,
        target_role: str,
        sums: Floats,
        above_rest: float = np.nan,
    ) -> str:
        measure, source, target, band, *_ = self._plan.measures[at]
        names = (measure, source, source_role or MISSING, target, target_role or MISSING, band)
        scores = map(number, [*_means(sums), above_rest])
        return "\t".join([cells([*over, *names]), *scores, f"{sums[1, 0]:.0f}"])

    def _write(self, rows: list[str]) -> None:
        if rows:
            self._table = self._table or TableFile(self._path, COLUMNS)
            self._table.add(rows)


def _means(sums: Floats) -> Floats:
    return np.asarray(sums[0] / np.where(sums[1], sums[1], np.nan))
