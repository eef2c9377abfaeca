"""Learns how much of each voice the other microphones pick up, whatever their gains.

While one microphone is loud, another's level relative to it is lowest when the first one's wearer
speaks alone. That lowest cluster of ratios is the crosstalk.
"""

import math

import numpy as np

from dyadlink.signals import Flags, Floats

RATIOS_DB = np.arange(-100, 101)
# Blocks of 125 ms. Fewer do not make a cluster.
MIN_BLOCKS = 2.5
# Old ratios fade over 15 s of that voice, so that a moved microphone or a new gain is followed.
KEEP = math.exp(-1 / 120)
CLUSTER_DB = 10
# The crosstalk's own scatter is allowed for by taking the top of its cluster, and then some.
CLUSTER_TOP = 0.8
MARGIN_DB = 3.0
# Until both have spoken, the noise floors stand in for the gains. They differ this much for other
# reasons too.
NOISE_DOUBT_DB = 8.0
TINY = 1e-30


class Crosstalk:
    """Arrays of pairs are (the microphone that picks up, the one whose voice it is)."""

    def __init__(self, n_microphones: int) -> None:
        self._counts = np.zeros((n_microphones, n_microphones, len(RATIOS_DB)))
        self._others = ~np.eye(n_microphones, dtype=bool)
        self._power_ratios: Floats = np.zeros((n_microphones, n_microphones))

    def most(self, levels: Floats) -> Floats:
        """The most that the other voices account for in each of (microphones, samples)."""
        return np.asarray(np.sqrt(self._power_ratios @ np.square(levels)))

    def learn(self, levels: Floats, loud: Flags, speaking: Flags, noise: Floats) -> None:
        """Takes one block's values for each microphone. A level is NaN in a gap."""
        if len(levels) < 2:
            return
        self._counts *= np.where(speaking, KEEP, 1.0)[:, None]
        levels_db = 20 * np.log10(levels + TINY)
        into, source = np.nonzero(self._others & loud & np.isfinite(levels)[:, None])
        ratios_db = np.rint(levels_db[into] - levels_db[source]).astype(int)
        bins = np.clip(ratios_db - RATIOS_DB[0], 0, len(RATIOS_DB) - 1)
        self._counts[into, source, bins] += 1

        below = self._counts.cumsum(axis=2)
        is_seen = below[:, :, -1] >= MIN_BLOCKS
        lowest_db = RATIOS_DB[(below >= MIN_BLOCKS).argmax(axis=2)]
        width_db = np.clip(-(lowest_db + lowest_db.T) / 2, 0, CLUSTER_DB)
        width_db[~is_seen.T] = CLUSTER_DB
        cluster = (below * ((lowest_db + width_db)[:, :, None] >= RATIOS_DB)).max(axis=2)
        top_db = RATIOS_DB[(below >= CLUSTER_TOP * cluster[:, :, None]).argmax(axis=2)] + MARGIN_DB
        # There and back, gains cancel and crosstalk loses. If it does not, one voice made both.
        are_two = is_seen & is_seen.T & (top_db + top_db.T < 0)
        guess_db = np.minimum(_balance_db(noise) - MARGIN_DB, np.where(is_seen, top_db, np.inf))
        self._power_ratios = self._others * 10 ** (np.where(are_two, top_db, guess_db) / 10)


def _balance_db(noise: Floats) -> Floats:
    """How much louder each microphone is than each other, as far as their noise shows."""
    tells = (noise > 0) & np.isfinite(noise)
    noise_db = 20 * np.log10(np.where(tells, noise, 1))
    apart_db = (noise_db[:, None] - noise_db) * (tells[:, None] & tells)
    return np.asarray(apart_db - np.clip(apart_db, -NOISE_DOUBT_DB, NOISE_DOUBT_DB))
