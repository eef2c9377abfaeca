"""Averages a session's stored windows over time, by block and by dialogue state.

Its memory does not depend on the session's length.
"""

from collections.abc import Iterator

import numpy as np

from dyadlink.analysis_online.summary.accumulators import BinnedMean, NanMean
from dyadlink.analysis_online.summary.blocks import MARGIN_S, MarkedBlock, replaced_numbers
from dyadlink.report.timelines import N_BINS
from dyadlink.results.reader import Series, StoredWindow
from dyadlink.signals import Floats

# The most rows that a table of means gives to blocks. With more blocks, those of one name share a
# row. With more names, the further ones have none.
MAX_BLOCK_ROWS = 24
# The rows of every mean here. Its columns are the series, at the indices in `WindowMeans.series`.
VALUE = 0
CHANCE = 1
N_ROWS = 2


class WindowMeans:
    """The mean value and chance level of each series, from windows that end `every_s` apart.

    `session`, and each entry of `by_block` and `by_state`, is (2, series): `VALUE` and `CHANCE`.
    The keys of `by_block` are the titles of the report's rows.
    """

    def __init__(self, blocks: list[MarkedBlock], window_s: float, every_s: float) -> None:
        self.blocks = blocks
        self.window_s = window_s
        self.every_s = every_s
        self.end_s = 0.0  # of the last window
        self.series: dict[Series, int] = {}
        self.session = NanMean((N_ROWS, 0))
        self.by_state: dict[str, NanMean] = {}
        self._titles = _row_titles(blocks)
        self.by_block = {title: NanMean((N_ROWS, 0)) for title in self._titles.values()}
        self._over_time = BinnedMean(N_BINS, (N_ROWS, 0))
        self._block_index = 0  # of the first block that has not ended

    @property
    def bin_width_s(self) -> float:
        """The time that one point of `over_time` covers."""
        return self._over_time.bin_width * self.every_s

    @property
    def n_omitted_blocks(self) -> int:
        """How many blocks are in no entry of `by_block`."""
        return len(self.blocks) - len(self._titles)

    def add(self, window: StoredWindow) -> None:
        """Takes the windows in time order."""
        self._add_new_series(window)
        columns = [self.series[series] for series in window.scores]
        values = np.full((N_ROWS, len(self.series)), np.nan)
        values[VALUE, columns] = [scores.value for scores in window.scores.values()]
        values[CHANCE, columns] = [scores.chance for scores in window.scores.values()]

        step = max(0, round(window.end_s / self.every_s))
        self._over_time.add(step, values)
        for running in self._means_of(window):
            running.add(values)
        self.end_s = window.end_s

    def over_time(self) -> tuple[Floats, Floats]:
        """Returns the middle of each bin's windows in seconds, and means as (bins, 2, series)."""
        means = self._over_time.means()
        ends_s = (np.arange(len(means)) + 0.5) * self.bin_width_s - self.every_s / 2
        return ends_s - self.window_s / 2, means

    def _add_new_series(self, window: StoredWindow) -> None:
        """A series can first appear in a later window, as in the results of another run."""
        n_before = len(self.series)
        for series in window.scores:
            self.series.setdefault(series, len(self.series))
        if len(self.series) > n_before:
            self._over_time.widen(len(self.series))
            for running in (self.session, *self.by_state.values(), *self.by_block.values()):
                running.widen(len(self.series))

    def _means_of(self, window: StoredWindow) -> Iterator[NanMean]:
        """Yields the means that a window counts in."""
        yield self.session
        if window.state:
            if window.state not in self.by_state:
                self.by_state[window.state] = NanMean((N_ROWS, len(self.series)))
            yield self.by_state[window.state]
        block = self._block_around(window)
        if block and block.number in self._titles:
            yield self.by_block[self._titles[block.number]]

    def _block_around(self, window: StoredWindow) -> MarkedBlock | None:
        """Returns the block that holds the whole window, if there is one."""
        while self._block_index < len(self.blocks):
            block = self.blocks[self._block_index]
            if block.end_s >= window.end_s - MARGIN_S:
                is_inside = block.contains(window.end_s - self.window_s, window.end_s)
                return block if is_inside else None
            self._block_index += 1
        return None


def _row_titles(blocks: list[MarkedBlock]) -> dict[int, str]:
    """Returns the title of each block's row, by the block's number. Some may have none."""
    if len(blocks) <= MAX_BLOCK_ROWS:
        titles = {block.number: f"Block {block.number}: {block.name}" for block in blocks}
        for block in blocks:
            if block.replaces:
                titles[block.replaces] += f" (replaced by block {block.number})"
        return titles
    replaced = replaced_numbers(blocks)
    blocks = [block for block in blocks if block.number not in replaced]
    names = list(dict.fromkeys(block.name for block in blocks))[:MAX_BLOCK_ROWS]
    return {block.number: f"All blocks: {block.name}" for block in blocks if block.name in names}
