"""What a measure would be by chance: the same measure with one side shifted in time."""

import math

import numpy as np

from dyadlink.analysis_online.connectivity.plv import MIN_SHARE
from dyadlink.analysis_online.preprocessing.filters import hops_for
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Floats

# Each side is shifted in turn, so that there are twice as many surrogates. If only one were, any
# window in which that side happened to be more regular than lately would seem coupled. With 58,
# p <= 0.05 has a true rate of 2 in 59, which leaves room for surrogates not being independent.
SHIFTS = 29
# With fewer, no p could reach 0.05.
MIN_SURROGATES = 19
# A band forgets its phase in about the inverse of its width. Shifts that are closer than that give
# one surrogate twice. The limits are for wide bands, and for the memory that narrow ones take.
FORGETS_IN_S = (0.5, 2.0)
STEP_RATIO = 1.5
# Both sides of a surrogate have masks of their own, so it is let off with less than a value needs.
MIN_SHIFTED_SHARE = 0.8 * MIN_SHARE
# Samples a second for each hertz of the widest band. More add nothing to a mean over a window.
SAMPLES_PER_HZ = 6


def shifts(analysis: Analysis) -> np.ndarray:
    """In hops: no shift, and then `SHIFTS` that are all longer than a window."""
    narrowest_hz = min(high - low for low, high in analysis.bands.values())
    forgets_s = float(np.clip(1 / narrowest_hz, *FORGETS_IN_S))
    first = analysis.window_hops + hops_for(forgets_s, analysis.hop)
    step = hops_for(STEP_RATIO * forgets_s, analysis.hop)
    return np.concatenate([[0], first + step * np.arange(SHIFTS)])


def stride(analysis: Analysis) -> int:
    """The test takes every so many samples, of the window and of its surrogates alike."""
    widest_hz = max(high - low for low, high in analysis.bands.values())
    most = max(1, math.floor(GRID_SFREQ / (SAMPLES_PER_HZ * widest_hz)))
    return max(n for n in range(1, most + 1) if analysis.hop % n == 0)


def surrogate_test(values: Floats, spreads: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The chance level and p, from (2 sides shifted, ..., shifts) with NaN for what is unknown.

    `shares` says how much of a window each value had. `spreads` is in proportion to how large it
    would be by chance, given that share and whatever else is known of its two windows. Every
    surrogate is brought to the spread of the unshifted window.
    """
    spreads = np.where(shares >= MIN_SHIFTED_SHARE, spreads, np.nan)
    levels = values[..., 1:] * (spreads[..., :1] / spreads[..., 1:])
    known = ~np.isnan(levels)
    count = known.sum(axis=(0, -1))
    count = np.where(count >= MIN_SURROGATES, count, np.nan)
    exceeding = (levels >= values[..., :1]).sum(axis=(0, -1))
    return np.where(known, levels, 0).sum(axis=(0, -1)) / count, (exceeding + 1) / (count + 1)
