"""Finds samples that no amplifier can have measured, as in a damaged packet. They count as NaN."""

from collections.abc import Sequence

import numpy as np

from dyadlink.signals import Channel, Flags, Floats

# In SI units, beyond the range of any EEG amplifier or MEG sensor.
MAX_RANGES = {"eeg": 10.0, "mag": 1e-3, "grad": 0.1}
# Sound samples in a wrong unit go beyond that too. So an impossible one is also so many of its
# channel's usual steps from the channel's median, which is more than a converter's range holds.
MAX_STEPS = 1e6
# Or it is larger than any converter's count, and than any value in the smallest unit.
MAX_IN_ANY_UNIT = 1e12
# A first look takes one step in so many. Half of all are small if a sample is impossible.
STRIDE = 16
SMALL_STEPS_SHARE = 0.25


class PossibleValues:
    """What these channels can have. Those that are no EEG or MEG can have anything."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._limits = np.array([MAX_RANGES.get(one.type, np.inf) for one in channels])

    def or_nan(self, data: Floats) -> Floats:
        """Returns (channels, samples) with NaN for the impossible ones. `data` is not changed."""
        if not data.size:
            return data
        rows = np.flatnonzero(self._may_have_any(data))
        if not len(rows):
            return data
        is_impossible = np.zeros(data.shape, bool)
        for row in rows:
            is_impossible[row] = _is_impossible(data[row].astype(float), self._limits[row])
        return np.where(is_impossible, np.nan, data) if is_impossible.any() else data

    def _may_have_any(self, data: Floats) -> Flags:
        """Returns (channels,). It spares sound channels the medians, also in a wrong unit."""
        highest = np.fmax.reduce(data, axis=1).astype(float)
        lowest = np.fmin.reduce(data, axis=1).astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            ranges = highest - lowest
            is_wide = ranges > self._limits
            if is_wide.any():
                steps = abs(data[:, 1::STRIDE] - data[:, :-1:STRIDE])
                is_small = steps < ranges[:, None] / MAX_STEPS
                is_wide &= is_small.mean(axis=1) > SMALL_STEPS_SHARE
        is_huge = np.maximum(highest, -lowest) >= MAX_IN_ANY_UNIT
        return np.asarray((is_wide | is_huge) & np.isfinite(self._limits))


def _is_impossible(samples: Floats, limit: float) -> Flags:
    """Takes and returns (samples,). One that mostly stands still may have trigger codes."""
    is_finite = np.isfinite(samples)
    is_impossible = is_finite & (abs(samples) >= MAX_IN_ANY_UNIT)
    others = samples[is_finite & ~is_impossible]
    if len(others) > 1 and (step := float(np.median(abs(np.diff(others))))):
        is_far = abs(samples - np.median(others)) > max(limit, MAX_STEPS * step)
        is_impossible |= is_finite & is_far
    return np.asarray(is_impossible)
