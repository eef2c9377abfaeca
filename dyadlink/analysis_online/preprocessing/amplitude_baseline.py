"""Finds flat and saturated channels, and gross artifacts, without knowing any unit."""

from collections.abc import Sequence

import numpy as np

from dyadlink.signals import BRAIN_TYPES, Flags, Floats

# A coarse converter repeats a value for a few milliseconds, but a live channel never for this long.
FLAT_S = 0.06
MIN_FLAT_SAMPLES = 6
# A channel that rests at its highest or lowest value for this share of the time is clipped.
CLIPPED_SHARE = 0.2

# Ranges are taken over a quarter of a second, which holds a blink but little of a slow drift.
SPAN = 32
# The usual range is the median of the last 30 s, so an artifact of up to 15 s does not move it.
REMEMBERED_SPANS = 120
MIN_SPANS = 8
# What is usual for a channel counts up to this many times the median of its type, so that one
# that has been noisy from the start is found too. Fewer channels than this have no useful median.
MAX_OVER_TYPE = 2.0
MIN_OF_TYPE = 4


def flat_or_saturated(samples: Floats, period_s: float) -> Flags:
    """Which of (channels, samples), as they left the amplifier, are flat or saturated."""
    repeats = samples[:, 1:] == samples[:, :-1]
    flat_run = max(MIN_FLAT_SAMPLES, round(FLAT_S / period_s)) - 1
    clipped = max(MIN_FLAT_SAMPLES // 2, CLIPPED_SHARE * samples.shape[1])
    found = np.zeros(len(samples), dtype=bool)
    suspects = np.flatnonzero(repeats.sum(axis=1, dtype=np.int32) >= min(flat_run, clipped))
    if len(suspects):
        samples = samples[suspects]
        repeats = repeats[suspects]
        totals = np.pad(repeats.cumsum(axis=1, dtype=np.int32), [(0, 0), (1, 0)])
        is_flat = (totals[:, flat_run:] - totals[:, :-flat_run] == flat_run).any(axis=1)
        lowest = samples.min(axis=1, keepdims=True)
        highest = samples.max(axis=1, keepdims=True)
        at_edge = ((samples == lowest) | (samples == highest))[:, 1:]
        # Two equal samples can lie on either side of a peak. Three cannot.
        rests = (repeats[:, 1:] & repeats[:, :-1]).any(axis=1)
        found[suspects] = is_flat | (rests & ((repeats & at_edge).sum(axis=1) >= clipped))
    return found


class AmplitudeBaseline:
    """Learns each channel's usual range. `ratio` times that is an artifact; None means never.

    `noisy` are the channels that have an artifact most of the time.
    """

    def __init__(self, types: Sequence[str], ratio: float | None) -> None:
        self._ratio = ratio
        self._groups = [np.flatnonzero(np.array(types) == kind) for kind in BRAIN_TYPES]
        self._past = np.full((len(types), REMEMBERED_SPANS), np.nan, dtype=np.float32)
        self._count = 0
        self._limits = np.full(len(types), np.inf)
        self.noisy = np.zeros(len(types), dtype=bool)

    def excess(self, ranges: Floats) -> Floats:
        """Over 1 for an artifact."""
        return np.asarray(ranges / self._limits)

    def learn(self, ranges: Floats, known: Flags) -> None:
        """Takes the ranges of one span. Artifacts count too, or a lasting change would stay one."""
        if self._ratio is None:
            return
        self._past[:, self._count % REMEMBERED_SPANS] = np.where(known, ranges, np.nan)
        self._count += 1
        counts = np.count_nonzero(~np.isnan(self._past), axis=1)
        # NaN sorts last.
        medians = np.sort(self._past, axis=1)[np.arange(len(counts)), counts // 2]
        usual = np.where((counts >= MIN_SPANS) & (medians > 0), medians, np.inf)
        for rows in self._groups:
            if len(alive := medians[rows][medians[rows] > 0]) >= MIN_OF_TYPE:
                usual[rows] = np.minimum(usual[rows], MAX_OVER_TYPE * np.median(alive))
        self._limits = self._ratio * usual.astype(float)
        self.noisy = medians > self._limits
