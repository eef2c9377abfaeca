"""Detects flat and saturated channels, and gross artifacts, by each channel's usual range."""

from collections.abc import Sequence

import numpy as np

from dyadlink.analysis_online.hop_ring import HopRing
from dyadlink.signals import BRAIN_TYPES, Flags, Floats

# A coarse converter repeats a value for a few milliseconds, but a live channel never for this long.
FLAT_S = 0.06
MIN_FLAT_SAMPLES = 6
# A channel that rests at its highest or lowest value for this fraction of the time is saturated.
SATURATED_FRACTION = 0.2
MIN_SATURATED_SAMPLES = 3

# A span is a quarter of a second of grid samples: it holds a blink, but little of a slow drift.
SPAN_SAMPLES = 32
# The baseline is the median range of the last 30 s, so an artifact of up to 15 s does not move it.
BASELINE_SPANS = 120
# Until a channel has 2 s of its own, it is only compared with the others.
MIN_BASELINE_SPANS = 8
# A channel's baseline is capped at this many times the median of its type, so that one that has
# been noisy from the start is found too. Fewer channels than this have no useful median.
MAX_RATIO_TO_TYPE = 2.0
MIN_CHANNELS_OF_TYPE = 4
# A cap that comes off is no new baseline: its median EEG channel rises so many times, from a range
# that a head gives to one that none does. That limit is about five times the assessment's RMS.
CAP_OFF_RATIO = 10.0
MAX_EEG_RANGE_V = 250e-6


def flat_or_saturated(samples: Floats, period_s: float) -> Flags:
    """Returns (channels,) for (channels, samples) as they left the amplifier."""
    repeats = samples[:, 1:] == samples[:, :-1]
    flat_repeats = max(MIN_FLAT_SAMPLES, round(FLAT_S / period_s)) - 1
    saturated_repeats = max(MIN_SATURATED_SAMPLES, SATURATED_FRACTION * samples.shape[1])
    # Most channels have too few repeats for either, and need no closer look.
    n_repeats = repeats.sum(axis=1, dtype=np.int32)
    suspects = np.flatnonzero(n_repeats >= min(flat_repeats, saturated_repeats))
    found = np.zeros(len(samples), dtype=bool)
    if len(suspects):
        is_flat = _has_run(repeats[suspects], flat_repeats)
        is_saturated = _rests_at_extremes(samples[suspects], repeats[suspects], saturated_repeats)
        found[suspects] = is_flat | is_saturated
    return found


def _has_run(flags: Flags, length: int) -> Flags:
    """Returns whether each row has `length` true values in a row."""
    cumulative = np.pad(flags.cumsum(axis=1, dtype=np.int32), [(0, 0), (1, 0)])
    in_window = cumulative[:, length:] - cumulative[:, :-length]
    return np.asarray((in_window == length).any(axis=1))


def _rests_at_extremes(samples: Floats, repeats: Flags, min_repeats: float) -> Flags:
    """Returns whether each channel repeats its highest or lowest value at least so often."""
    lowest = samples.min(axis=1, keepdims=True)
    highest = samples.max(axis=1, keepdims=True)
    at_extreme = ((samples == lowest) | (samples == highest))[:, 1:]
    # Two equal samples can lie on either side of a peak. Three cannot.
    has_three_equal = (repeats[:, 1:] & repeats[:, :-1]).any(axis=1)
    return np.asarray(has_three_equal & ((repeats & at_extreme).sum(axis=1) >= min_repeats))


class AmplitudeBaseline:
    """Each channel's usual peak-to-peak range in a span, as a running median.

    A range of `ratio` times that is an artifact; with None, nothing is. `types` are the channels'
    MNE types. `noisy` is (channels,), and marks those that have an artifact most of the time.
    """

    def __init__(self, types: Sequence[str], ratio: float | None) -> None:
        n_channels = len(types)
        self._ratio = ratio
        self._rows_by_type = [np.flatnonzero(np.array(types) == kind) for kind in BRAIN_TYPES]
        self._is_eeg = np.array(types) == "eeg"
        self._usual_eeg_range = np.inf  # of the median channel
        self._ranges = HopRing((n_channels, BASELINE_SPANS), np.float32, axis=1, fill=np.nan)
        self._limits = np.full(n_channels, np.inf)  # in the channels' units
        self.noisy = np.zeros(n_channels, dtype=bool)

    def excess(self, ranges: Floats) -> Floats:
        """Returns (channels,) ranges as multiples of their limits: above 1 is an artifact."""
        return np.asarray(ranges / self._limits)

    def update(self, ranges: Floats, valid: Flags) -> None:
        """Takes the ranges of one span. Artifacts count too, or a lasting change would stay one."""
        if self._ratio is None or self._is_cap_off(ranges[valid & self._is_eeg]):
            return
        self._ranges.push(np.where(valid, ranges, np.nan))
        history = self._ranges.unordered
        n_spans = np.count_nonzero(~np.isnan(history), axis=1)
        # NaN sorts last. This is much quicker than np.nanmedian.
        medians = np.sort(history, axis=1)[np.arange(len(history)), n_spans // 2]

        has_baseline = (n_spans >= MIN_BASELINE_SPANS) & (medians > 0)
        baselines = np.where(has_baseline, medians, np.inf)
        for rows in self._rows_by_type:
            of_type = medians[rows]
            live = of_type[of_type > 0]
            if len(live) >= MIN_CHANNELS_OF_TYPE:
                baselines[rows] = np.minimum(baselines[rows], MAX_RATIO_TO_TYPE * np.median(live))
        self._limits = self._ratio * baselines.astype(float)
        self.noisy = medians > self._limits
        if len(of_eeg := medians[has_baseline & self._is_eeg]):
            self._usual_eeg_range = float(np.median(of_eeg))

    def _is_cap_off(self, eeg_ranges: Floats) -> bool:
        if self._usual_eeg_range > MAX_EEG_RANGE_V:
            return False
        limit = max(MAX_EEG_RANGE_V, CAP_OFF_RATIO * self._usual_eeg_range)
        return bool(2 * np.count_nonzero(eeg_ranges > limit) > len(eeg_ranges))
