"""The level of each recorded audio track, for the operator's meters."""

import math
from collections import deque

import numpy as np

from dyadlink.assessment.sound import DEAD_DB, DEAD_S
from dyadlink.signals import Floats

# How long a peak is held: longer than the time between two statuses, so that none goes unseen.
HOLD_S = 0.3
# The meters' floor, and the same as an amplitude.
SILENT_DB = -120.0
SILENT_PEAK = 1e-6


class Levels:
    """A peak meter for each track, in dB of full scale. It belongs to one thread."""

    def __init__(self) -> None:
        # By track: the recent (time, level), and when it was last above DEAD_DB.
        self._peaks: dict[str, deque[tuple[float, float]]] = {}
        self._alive_s: dict[str, float] = {}

    def add(self, track: str, samples: Floats, now_s: float) -> None:
        peak = float(np.abs(samples).max(initial=0.0))
        level_db = 20 * math.log10(peak) if SILENT_PEAK < peak < math.inf else SILENT_DB
        peaks = self._peaks.setdefault(track, deque())
        peaks.append((now_s, level_db))
        while now_s - peaks[0][0] > HOLD_S:
            peaks.popleft()
        if level_db > DEAD_DB or track not in self._alive_s:
            self._alive_s[track] = now_s

    def peaks_db(self, now_s: float) -> dict[str, float]:
        """Returns each track's recent peak. A track that has stopped coming is silent."""
        levels_db = {}
        for track, peaks in self._peaks.items():
            recent_db = [level_db for at_s, level_db in peaks if now_s - at_s <= HOLD_S]
            levels_db[track] = round(max(recent_db, default=SILENT_DB), 1)
        return levels_db

    def is_dead(self, track: str, now_s: float) -> bool:
        """Whether it has been as quiet as an input with nothing on it, for `DEAD_S`."""
        return now_s - self._alive_s.get(track, now_s) > DEAD_S
