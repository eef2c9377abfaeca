"""Estimates how much of each voice the other microphones pick up, whatever their gains.

While one microphone is loud, another's level relative to it is lowest when the first one's wearer
speaks alone. So a histogram of those level ratios is kept for each pair of microphones, and its
lowest cluster is the crosstalk.
"""

import math

import numpy as np

from dyadlink.signals import Flags, Floats

# The histogram's bins.
RATIOS_DB = np.arange(-100, 101)
# In the detector's blocks of 125 ms. Fewer do not make a cluster.
MIN_BLOCKS = 2.5
# Old ratios fade in 120 blocks (15 s) of that voice, so a moved microphone or new gain is tracked.
FORGETTING_FACTOR = math.exp(-1 / 120)
# The cluster extends at most this far above its lowest ratio.
MAX_CLUSTER_WIDTH_DB = 10
# The crosstalk's own scatter is allowed for by taking this quantile of its cluster, plus a margin.
CLUSTER_QUANTILE = 0.8
MARGIN_DB = 3.0
# Until both have spoken, the noise floors stand in for the gains. They differ by up to this much
# for other reasons too.
NOISE_UNCERTAINTY_DB = 8.0
# Keeps the logarithm of digital silence finite.
_TINY = 1e-30


class Crosstalk:
    """The crosstalk between microphones, as an upper bound on each one's pick-up of each voice.

    An array of pairs is (the microphone that picks up, the microphone whose wearer speaks).
    """

    def __init__(self, n_microphones: int) -> None:
        self._histograms = np.zeros((n_microphones, n_microphones, len(RATIOS_DB)))  # in blocks
        self._is_other = ~np.eye(n_microphones, dtype=bool)
        self._power_ratios: Floats = np.zeros((n_microphones, n_microphones))

    def upper_bound(self, levels: Floats) -> Floats:
        """Returns the most that the other voices account for in each of (microphones, samples)."""
        return np.asarray(np.sqrt(self._power_ratios @ np.square(levels)))

    def update(self, levels: Floats, is_loud: Flags, speaking: Flags, noise: Floats) -> None:
        """Takes one block's values, each as (microphones,). A level is NaN in a gap."""
        if len(levels) < 2:
            return
        self._count_ratios(levels, is_loud, speaking)
        top_db, has_cluster = self._lowest_clusters()
        # There and back, the gains cancel and crosstalk loses. If it does not, then one voice made
        # both clusters.
        is_measured = has_cluster & has_cluster.T & (top_db + top_db.T < 0)
        from_noise_db = _gain_differences_db(noise) - MARGIN_DB
        guess_db = np.minimum(from_noise_db, np.where(has_cluster, top_db, np.inf))
        ratios_db = np.where(is_measured, top_db, guess_db)
        self._power_ratios = self._is_other * 10 ** (ratios_db / 10)

    def _count_ratios(self, levels: Floats, is_loud: Flags, speaking: Flags) -> None:
        """Adds each microphone's level, relative to each loud one, to the histograms."""
        self._histograms *= np.where(speaking, FORGETTING_FACTOR, 1.0)[:, None]
        levels_db = 20 * np.log10(levels + _TINY)
        has_level = np.isfinite(levels)
        picking_up, source = np.nonzero(self._is_other & is_loud & has_level[:, None])
        ratios_db = np.rint(levels_db[picking_up] - levels_db[source]).astype(int)
        bins = np.clip(ratios_db - RATIOS_DB[0], 0, len(RATIOS_DB) - 1)
        self._histograms[picking_up, source, bins] += 1

    def _lowest_clusters(self) -> tuple[Floats, Flags]:
        """Returns for each pair the top of its lowest cluster in dB, and whether it has one."""
        cumulative = self._histograms.cumsum(axis=2)
        has_cluster = cumulative[:, :, -1] >= MIN_BLOCKS
        bottom_db = RATIOS_DB[(cumulative >= MIN_BLOCKS).argmax(axis=2)]
        # A cluster ends at most halfway to the ratio at which the other wearer speaks alone.
        width_db = np.clip(-(bottom_db + bottom_db.T) / 2, 0, MAX_CLUSTER_WIDTH_DB)
        width_db[~has_cluster.T] = MAX_CLUSTER_WIDTH_DB
        is_in_cluster = (bottom_db + width_db)[:, :, None] >= RATIOS_DB
        n_in_cluster = (cumulative * is_in_cluster).max(axis=2, keepdims=True)
        quantile_db = RATIOS_DB[(cumulative >= CLUSTER_QUANTILE * n_in_cluster).argmax(axis=2)]
        return quantile_db + MARGIN_DB, has_cluster


def _gain_differences_db(noise: Floats) -> Floats:
    """Returns how much louder each microphone is than each other, as far as their noise shows."""
    has_noise = (noise > 0) & np.isfinite(noise)
    noise_db = 20 * np.log10(np.where(has_noise, noise, 1))
    differences_db = (noise_db[:, None] - noise_db) * (has_noise[:, None] & has_noise)
    uncertain_db = np.clip(differences_db, -NOISE_UNCERTAINTY_DB, NOISE_UNCERTAINTY_DB)
    return np.asarray(differences_db - uncertain_db)
