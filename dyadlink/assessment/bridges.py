"""Finds EEG electrodes that gel or a wrong lead has joined, by their electrical distance.

That is the RMS of two channels' difference, which no reference changes.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dyadlink.assessment.amplifier_noise import MANY_CHANNELS
from dyadlink.signals import Phasors

# Of the median channel's distance to its nearest. Sound neighbours in a dense cap have twice this.
BRIDGED_RATIO = 0.08
# A bridge lasts, so one second in so many is enough to look at.
EVERY_S = 4
# A channel is bridged if it is so in this share of those seconds, and in so many at least.
BRIDGED_SHARE = 0.2
MIN_BRIDGED_LOOKS = 3


class BridgeFinder:
    """Counts the seconds in which each channel has the signal of another."""

    def __init__(self) -> None:
        self._n_looks = 0
        self._n_bridged: Counter[str] = Counter()

    def add(self, names: Sequence[str], band: Phasors) -> None:
        """Takes the good EEG channels, and one second's (channels, bins) spectrum of them."""
        if len(names) < MANY_CHANNELS:
            return
        parts = np.hstack([band.real, band.imag])
        parts -= parts.mean(axis=0)
        products = parts @ parts.T
        powers = products.diagonal().copy()
        np.fill_diagonal(products, -np.inf)
        nearest = powers + (powers - 2 * products).min(axis=1)  # squared distances
        is_bridged = nearest < BRIDGED_RATIO**2 * np.median(nearest)
        self._n_looks += 1
        self._n_bridged.update(names[row] for row in np.flatnonzero(is_bridged).tolist())

    def bridged(self) -> tuple[str, ...]:
        least = max(MIN_BRIDGED_LOOKS, BRIDGED_SHARE * self._n_looks)
        return tuple(name for name, count in self._n_bridged.items() if count >= least)
