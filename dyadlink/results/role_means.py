"""Writes `roles.tsv`: the means of the blocks whose markers give each participant a role."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.plan import AnalysisPlan
from dyadlink.analysis_online.summary.accumulators import NanMean
from dyadlink.analysis_online.summary.blocks import N_REPEATABLE, MarkedBlock
from dyadlink.analysis_online.summary.means import Mean, MeanScores
from dyadlink.config.protocol import REST, Label
from dyadlink.results.tsv import MISSING, TableFile
from dyadlink.signals import Floats

FILE = "roles.tsv"
COLUMNS = (
    *("over", "name", "block"),
    *("measure", "source", "source_role", "target", "target_role", "band"),
    *("value", "chance", "share_significant", "above_rest", "windows"),
)
# Limits the memory that a lab's own markers can take, if each brings new roles.
MAX_ROLE_KEYS = 100_000


class _RoleKey(NamedTuple):
    """One measure while its two participants have these roles. "" is no role."""

    measure_index: int
    source_role: str
    target_role: str


class RoleMeans:
    """A row for each block and measure, and at the end one for each measure and pair of roles.

    Practice counts in no mean but its own, nor does a block that a repeat has replaced. The file is
    created at the first block with roles.
    """

    def __init__(self, folder: Path, plan: AnalysisPlan) -> None:
        self._path = folder / FILE
        self._measures = plan.measures
        self._table: TableFile | None = None
        # Each is across all windows with those roles, and has the fields of `MeanScores`.
        self._by_roles: dict[_RoleKey, NanMean] = {}
        # By number, the blocks that a repeat may yet replace: the arguments of `_accumulate`.
        self._undecided: dict[int, list[tuple[_RoleKey, Floats, Floats]]] = {}

    def add(self, mean: Mean) -> None:
        """Takes each mean of a session. The session's own comes last."""
        if mean.block:
            self._undecided.pop(mean.block.replaces or 0, None)
            self._accumulate_up_to(mean.block.number - N_REPEATABLE)
            self._add_block(mean, mean.block)
        elif mean.over == "session":
            self._accumulate_up_to(math.inf)
            self._write([self._row_of_roles(key) for key in sorted(self._by_roles)])

    def close(self) -> None:
        """Closes the file. After `continue_in` there is another."""
        table = self._table
        self._table = None
        if table:
            table.close()

    def continue_in(self, folder: Path) -> None:
        """Writes the further rows there. The means across blocks go on. Call `close` first."""
        self._path = folder / FILE

    def _add_block(self, mean: Mean, block: MarkedBlock) -> None:
        label = Label.read(block.name)
        if not label.roles:
            return
        over = "practice" if label.is_practice else "block"
        scores = np.array(mean.scores)  # (the fields of MeanScores, measures)
        counts = np.array(mean.counts)
        rows = []
        for index, measure in enumerate(self._measures):
            if measure.is_regional:
                continue
            source_role = label.roles.get(measure.source, "")
            target_role = label.roles.get(measure.target, "")
            key = _RoleKey(index, source_role, target_role)
            cells = self._cells(key, scores[:, index], counts[:, index])
            rows.append((over, label.name, block.number, *cells))
            if not label.is_practice:
                own = self._undecided.setdefault(block.number, [])
                own.append((key, scores[:, index], counts[:, index]))
        self._write(rows)

    def _accumulate_up_to(self, last_number: float) -> None:
        for number in [number for number in self._undecided if number <= last_number]:
            for key, scores, counts in self._undecided.pop(number):
                self._accumulate(key, scores, counts)

    def _accumulate(self, key: _RoleKey, scores: Floats, counts: Floats) -> None:
        if key not in self._by_roles:
            if len(self._by_roles) >= MAX_ROLE_KEYS:
                return
            self._by_roles[key] = NanMean(scores.shape)
        self._by_roles[key].add_mean(scores, counts)

    def _row_of_roles(self, key: _RoleKey) -> tuple[object, ...]:
        running = self._by_roles[key]
        at_rest = self._by_roles.get(_RoleKey(key.measure_index, REST, REST))
        rest_value = MeanScores(*at_rest.mean()).value if at_rest else math.nan
        cells = self._cells(key, running.mean(), running.counts(), rest_value)
        return ("roles", "all", MISSING, *cells)

    def _cells(
        self, key: _RoleKey, scores: Floats, counts: Floats, rest_value: Floats | float = math.nan
    ) -> tuple[object, ...]:
        """Returns a row's cells from `measure` on. The arrays have the fields of `MeanScores`."""
        measure = self._measures[key.measure_index]
        mean = MeanScores(*scores)
        n_windows = int(MeanScores(*counts).value)
        return (
            measure.measure,
            measure.source,
            key.source_role or MISSING,
            measure.target,
            key.target_role or MISSING,
            measure.band,
            mean.value,
            mean.chance,
            mean.fraction_significant,
            mean.value - rest_value,
            n_windows,
        )

    def _write(self, rows: list[tuple[object, ...]]) -> None:
        if not rows:
            return
        if self._table is None:
            self._table = TableFile(self._path, COLUMNS)
        self._table.add(rows)
