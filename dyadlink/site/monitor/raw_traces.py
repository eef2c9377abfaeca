"""The traces that the monitor shows of this site's own amplifiers."""

import math

import numpy as np

from dyadlink.analysis_online.preprocessing.resample import MAX_STEP_PERIODS, split_at_gaps
from dyadlink.signals import GRID_SFREQ, Block, GridBlock, Signal, join

# Samples are collected for this long, which keeps the messages to the monitor few.
BATCH_S = 0.125


class RawTraces:
    """Decimates an amplifier to the grid with no filter: a point is the next sample from its time.

    The grid's own resampler removes the mains, which is what an operator looks for in a trace. Here
    anything above 64 Hz aliases, and so keeps its amplitude. `rows` has each signal's channels
    among the amplifier's.
    """

    def __init__(self, sfreq: float, rows: dict[Signal, list[int]]) -> None:
        self._period_s = 1 / sfreq
        self._rows = rows
        self._chunks: list[Block] = []

    def add(self, chunk: Block) -> None:
        """Takes all of the amplifier's channels, in session time."""
        if len(chunk):
            self._chunks.append(chunk)

    def drain(self) -> list[GridBlock]:
        """Removes and returns the points of the samples so far, once there is a batch of them."""
        if sum(map(len, self._chunks)) * self._period_s < BATCH_S:
            return []
        segments = split_at_gaps(join(self._chunks), self._period_s)
        self._chunks = []
        return [block for segment in segments for block in self._decimate(segment)]

    def _decimate(self, segment: Block) -> list[GridBlock]:
        # It reaches back to the sample before, so that no point falls between two batches.
        first = math.ceil((segment.times_s[0] - MAX_STEP_PERIODS * self._period_s) * GRID_SFREQ)
        stop = math.floor(segment.times_s[-1] * GRID_SFREQ) + 1
        if stop <= first:
            return []
        samples = np.searchsorted(segment.times_s, np.arange(first, stop) / GRID_SFREQ)
        points = segment.data[:, samples.clip(max=len(segment) - 1)]
        return [GridBlock(signal, first, points[rows]) for signal, rows in self._rows.items()]
