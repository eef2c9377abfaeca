"""Causal artifact rejection and spatial filtering on the grid. Rejected data become NaN."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.preprocessing.amplitude_baseline import (
    SPAN_SAMPLES,
    AmplitudeBaseline,
)
from dyadlink.analysis_online.preprocessing.resample import batches
from dyadlink.analysis_online.preprocessing.spatial import SpatialFilter
from dyadlink.signals import GRID_SFREQ, Flags, Floats, GridBlock

# How often a channel is rejected is averaged with this time constant. With the two thresholds,
# `long_rejected` begins after five seconds of being rejected, and ends after five of being used.
REJECTION_MEMORY_S = 3.0
LONG_REJECTED_BEGINS = 0.8
LONG_REJECTED_ENDS = 0.2
# A spatial filter can cancel a channel, as an average reference does when only one is left. Then
# less than this fraction of its range remains, which is rounding error.
CANCELLED_FRACTION = 1e-9


class _SpanCheck(NamedTuple):
    """What the latest span of each channel is like before the spatial filters. All (channels,)."""

    ranges: Floats  # peak to peak
    is_finite: Flags
    excess: Floats  # above 1 for an artifact, and 0 where not finite


class ArtifactRejector:
    """Rejects channels whose peak-to-peak range is far above their baseline, batch by batch.

    If there are spatial filters, what counts is the range after them. So a blink that they remove
    costs nothing, and an electrode's pop costs one channel.

    Args:
        types: The MNE type of each input channel.
        n_kept: The output is the first so many channels. The rest only serve the `steps`.
        steps: The spatial filters, in order.
        artifact_ratio: See `AmplitudeBaseline`.
        stride: See `resample.batches`.

    `long_rejected` marks the input channels that have been rejected for some seconds.
    """

    def __init__(
        self,
        types: Sequence[str],
        n_kept: int,
        steps: Sequence[SpatialFilter],
        artifact_ratio: float | None,
        stride: int,
    ) -> None:
        n_channels = len(types)
        self._n_kept = n_kept
        self._steps = steps
        self._stride = stride
        self._baseline_before = AmplitudeBaseline(types, artifact_ratio)
        self._baseline_after = AmplitudeBaseline(types, artifact_ratio)
        self._span: Floats = np.zeros((n_channels, 0))  # the latest input, up to `SPAN_SAMPLES`
        self._samples_since_baseline = 0
        self._next_index: int | None = None
        self._last_filtered = np.zeros((n_channels, 1))  # each channel's last good output sample
        self._rejection_rate = np.zeros(n_channels)  # 0 to 1
        self.long_rejected: Flags = np.zeros(n_channels, dtype=bool)

    def push(self, block: GridBlock) -> GridBlock:
        """Returns the kept channels of a block, filtered and with NaN for what is rejected."""
        follows_gap = block.index != self._next_index
        if follows_gap:
            self._span = self._span[:, :0]
            self._samples_since_baseline = 0
        self._next_index = block.stop
        cleaned = [
            self._clean(block.data[:, start - block.index : stop - block.index])
            for start, stop in batches(block.index, block.stop, self._stride)
        ]
        return GridBlock(block.signal, block.index, np.hstack(cleaned, dtype=np.float32))

    @property
    def rejected_share(self) -> float:
        """The share of the input that was rejected, with a memory of `REJECTION_MEMORY_S`."""
        return float(self._rejection_rate.mean())

    def _clean(self, batch: Floats) -> Floats:
        """Cleans (channels, samples), by the span that ends with them."""
        n_samples = batch.shape[1]
        self._span = np.hstack([self._span[:, n_samples - SPAN_SAMPLES :], batch])
        self._samples_since_baseline += n_samples
        updates_baseline = self._samples_since_baseline >= SPAN_SAMPLES
        self._samples_since_baseline %= SPAN_SAMPLES

        ranges = np.ptp(self._span, axis=1)
        is_finite = np.isfinite(ranges)
        excess = self._baseline_before.excess(np.where(is_finite, ranges, 0))
        if updates_baseline:
            self._baseline_before.update(ranges, is_finite)
        if self._steps:
            check = _SpanCheck(ranges, is_finite, excess)
            output, good = self._filter_spatially(n_samples, check, updates_baseline)
        else:
            output = batch
            good = is_finite & (excess <= 1)
        # What spoils most channels is in the rest too, only less.
        if 2 * np.count_nonzero(good) < np.count_nonzero(is_finite):
            good[:] = False
        self._update_long_rejected(good, n_samples)
        return np.where(good[: self._n_kept, None], output[: self._n_kept], np.nan)

    def _filter_spatially(
        self, n_samples: int, check: _SpanCheck, updates_baseline: bool
    ) -> tuple[Floats, Flags]:
        """Returns the span's last `n_samples` after the spatial filters, and the good channels.

        While an artifact remains after the filters, the input channels with the worst ones are
        dropped: 1, then 2, 4 and so on.
        """
        # Only changes are filtered, and added to where each channel had got to. Electrodes' offsets
        # would otherwise make a step in every channel whenever one leaves or joins the mix.
        before_batch = max(0, self._span.shape[1] - n_samples - 1)
        changes = self._span - self._span[:, [before_batch]]
        has_artifact = check.excess > 1
        worst_first = np.argsort(-check.excess, kind="stable")[: np.count_nonzero(has_artifact)]
        # What a noisy channel spreads would come to pass for the baseline of the others.
        good = check.is_finite & ~(self._baseline_before.noisy & has_artifact)

        n_dropped = 0
        while True:
            filtered = np.where(good[:, None], changes, 0)
            for step in self._steps:
                filtered = step.apply(filtered, good)
            filtered_ranges = np.ptp(filtered, axis=1)
            is_spoiled = good & (self._baseline_after.excess(filtered_ranges) > 1)
            if not is_spoiled.any() or n_dropped >= len(worst_first):
                break
            n_dropped = max(1, 2 * n_dropped)
            good[worst_first[:n_dropped]] = False

        is_cancelled = filtered_ranges < CANCELLED_FRACTION * check.ranges
        if updates_baseline:
            self._baseline_after.update(filtered_ranges, good & ~is_cancelled)
        # A sole reference channel cancels itself, and is as it should be.
        is_cancelled[self._n_kept :] = False
        good &= ~is_spoiled & ~is_cancelled
        output = self._last_filtered + filtered[:, -n_samples:]
        self._last_filtered[good] = output[good, -1:]
        return output, good

    def _update_long_rejected(self, good: Flags, n_samples: int) -> None:
        gain = n_samples / GRID_SFREQ / REJECTION_MEMORY_S
        self._rejection_rate += (~good - self._rejection_rate) * gain
        thresholds = np.where(self.long_rejected, LONG_REJECTED_ENDS, LONG_REJECTED_BEGINS)
        self.long_rejected = self._rejection_rate > thresholds
