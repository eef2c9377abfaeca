"""Keeps an exported stream's times right in xdf-Matlab, which dejitters every sampled stream.

Its `load_xdf` replaces the timestamps between two long gaps by a straight line against the sample
number. A shorter gap would be smeared along that line, so the export fills it with samples.
"""

import numpy as np

from dyadlink.signals import Block, Floats, Layout

# `load_xdf` begins a new line at a step that is longer than both of these.
BREAK_S = 1.0
BREAK_PERIODS = 500
# The line through a run of samples is computed from so many of them.
N_LINE_POINTS = 1000


class GapFiller:
    """Follows one stream's blocks, in the order of time, and fills the gaps that are no break."""

    def __init__(self, layout: Layout) -> None:
        self._break_s = max(BREAK_S, BREAK_PERIODS / layout.sfreq)
        self._is_stim = np.array([channel.type == "stim" for channel in layout.channels])
        self._last: Block | None = None
        self._n_samples = 0
        # For each run between breaks: the number and time of each block's first and last sample.
        self._runs: list[list[tuple[int, float]]] = []

    def add(self, block: Block, period_s: float) -> list[Block]:
        """Returns the block, after the samples that are missing before it at this true period.

        Those are NaN, except in a trigger channel, which keeps its level.
        """
        if not len(block):
            return []
        blocks = [block]
        last = self._last
        if last is None or block.times_s[0] - last.times_s[0] > self._break_s:
            self._runs.append([])
        elif (n_missing := round((block.times_s[0] - last.times_s[0]) / period_s) - 1) > 0:
            times_s = np.linspace(last.times_s[0], block.times_s[0], n_missing + 2)[1:-1]
            sample = np.where(self._is_stim[:, None], last.data, np.nan)
            blocks.insert(0, Block(sample.repeat(n_missing, axis=1), times_s))
        for one in blocks:
            self._runs[-1].append((self._n_samples, float(one.times_s[0])))
            self._n_samples += len(one)
            self._runs[-1].append((self._n_samples - 1, float(one.times_s[-1])))
        self._last = block[-1:]
        return blocks

    @property
    def dejitter_error_s(self) -> float:
        """The most by which `load_xdf` will move a timestamp, as no clock is quite a line."""
        return max((_distance_from_line_s(np.array(run)) for run in self._runs), default=0.0)


def _distance_from_line_s(knots: Floats) -> float:
    """`knots` is (knots, 2): sample numbers that do not decrease, and their times."""
    numbers, times_s = (knots - knots[0]).T
    if not numbers[-1]:
        return 0.0
    even = np.linspace(0, numbers[-1], N_LINE_POINTS)
    line = np.polynomial.Polynomial.fit(even, np.interp(even, numbers, times_s), 1)
    return float(np.abs(line(numbers) - times_s).max())
