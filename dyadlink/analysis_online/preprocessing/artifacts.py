"""Cleans one brain on the grid, from its past alone. What is left out becomes NaN."""

from collections.abc import Sequence

import numpy as np

from dyadlink.analysis_online.preprocessing.amplitude_baseline import SPAN, AmplitudeBaseline
from dyadlink.analysis_online.preprocessing.resample import batches
from dyadlink.analysis_online.preprocessing.spatial import SpatialFilter
from dyadlink.signals import GRID_SFREQ, Flags, Floats, GridBlock

# `lasting` begins after five seconds of being left out, and ends after five of being used.
TROUBLE_MEMORY_S = 3.0
TROUBLE_BEGINS = 0.8
TROUBLE_ENDS = 0.2
# What a step leaves of a channel that it cancels, as when only one is left for an average.
ROUNDING = 1e-9


class ArtifactRejector:
    """Takes channels of these `types`, and gives the first `n_kept`. The rest serve the `steps`.

    `lasting` says which of the channels that it takes have been left out for some seconds.
    """

    def __init__(
        self,
        types: Sequence[str],
        n_kept: int,
        steps: Sequence[SpatialFilter],
        artifact_ratio: float | None,
        stride: int,
    ) -> None:
        self._n_kept = n_kept
        self._steps = steps
        self._stride = stride
        self._before = AmplitudeBaseline(types, artifact_ratio)
        self._after = AmplitudeBaseline(types, artifact_ratio)
        self._recent: Floats = np.zeros((len(types), 0))
        self._last = np.zeros((len(types), 1))
        self._stop: int | None = None
        self._unlearned = 0
        self._trouble = np.zeros(len(types))
        self.long_rejected: Flags = np.zeros(len(types), dtype=bool)

    def push(self, block: GridBlock) -> GridBlock:
        if block.index != self._stop:
            self._recent = self._recent[:, :0]
            self._unlearned = 0
        self._stop = block.stop
        cleaned = [
            self._clean(block.data[:, start - block.index : stop - block.index])
            for start, stop in batches(block.index, block.stop, self._stride)
        ]
        return GridBlock(block.signal, block.index, np.hstack(cleaned, dtype=np.float32))

    def _clean(self, batch: Floats) -> Floats:
        length = batch.shape[1]
        self._recent = recent = np.hstack([self._recent[:, length - SPAN :], batch])
        self._unlearned += length
        learns = self._unlearned >= SPAN
        self._unlearned %= SPAN

        ranges = np.ptp(recent, axis=1)
        whole = ranges < np.inf
        excess = np.where(whole, self._before.excess(np.where(whole, ranges, 0)), 0)
        if learns:
            self._before.learn(ranges, whole)
        if self._steps:
            batch, good = self._mix(length, whole, ranges, excess, learns)
        else:
            good = whole & (excess <= 1)
        # What spoils most channels is in the rest too, only less.
        good &= 2 * np.count_nonzero(good) >= np.count_nonzero(whole)
        self._follow_trouble(good, length)
        return np.where(good[: self._n_kept, None], batch[: self._n_kept], np.nan)

    def _mix(
        self, length: int, whole: Flags, ranges: Floats, excess: Floats, learns: bool
    ) -> tuple[Floats, Flags]:
        """Applies the steps, without as few of the channels with an artifact as will do.

        So a blink that the filter removes costs nothing, and an electrode's pop costs one channel.
        """
        # Only changes are mixed, and added to where each channel had got to. Electrodes' offsets
        # would otherwise make a step in every channel whenever one leaves or joins the mix.
        changes = self._recent - self._recent[:, [max(0, self._recent.shape[1] - length - 1)]]
        worst_first = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 1)]
        # What a noisy channel spreads would come to pass for usual in the others.
        good = whole & ~(self._before.noisy & (excess > 1))
        dropped = 0
        while True:
            mixed = np.where(good[:, None], changes, 0)
            for step in self._steps:
                mixed = step.apply(mixed, good)
            left = np.ptp(mixed, axis=1)
            spoiled = good & (self._after.excess(left) > 1)
            if not spoiled.any() or dropped >= len(worst_first):
                break
            dropped = max(1, 2 * dropped)
            good[worst_first[:dropped]] = False
        cancelled = left < ROUNDING * ranges
        if learns:
            self._after.learn(left, good & ~cancelled)
        # A sole reference channel cancels itself, and is as it should be.
        cancelled[self._n_kept :] = False
        good &= ~spoiled & ~cancelled
        batch = self._last + mixed[:, -length:]
        self._last[good] = batch[good, -1:]
        return batch, good

    def _follow_trouble(self, good: Flags, length: int) -> None:
        self._trouble += (~good - self._trouble) * (length / GRID_SFREQ / TROUBLE_MEMORY_S)
        self.long_rejected = self._trouble > np.where(
            self.long_rejected, TROUBLE_ENDS, TROUBLE_BEGINS
        )
