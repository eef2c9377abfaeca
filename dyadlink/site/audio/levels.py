"""The level of each recorded sound, for the operator's meters."""

import math
from collections import deque

import numpy as np

from dyadlink.signals import Floats

# Longer than the time between two statuses, so that no peak goes unseen.
HOLD_S = 0.3
SILENT_DB = -120.0
# A live microphone in a quiet room is far above this; an input with nothing on it is below.
DEAD_DB = -90.0
DEAD_S = 5.0


class Levels:
    def __init__(self) -> None:
        self._peaks: dict[str, deque[tuple[float, float]]] = {}
        self._alive_s: dict[str, float] = {}

    def hear(self, track: str, samples: Floats, now_s: float) -> None:
        peak = float(np.abs(samples).max(initial=0.0))
        level_db = 20 * math.log10(peak) if 1e-6 < peak < math.inf else SILENT_DB
        peaks = self._peaks.setdefault(track, deque())
        peaks.append((now_s, level_db))
        while now_s - peaks[0][0] > HOLD_S:
            peaks.popleft()
        if level_db > DEAD_DB or track not in self._alive_s:
            self._alive_s[track] = now_s

    def peaks_db(self, now_s: float) -> dict[str, float]:
        """In dB of full scale. A track that has stopped coming is silent."""
        return {
            track: round(
                max((db for at_s, db in peaks if now_s - at_s <= HOLD_S), default=SILENT_DB), 1
            )
            for track, peaks in self._peaks.items()
        }

    def is_dead(self, track: str, now_s: float) -> bool:
        return now_s - self._alive_s.get(track, now_s) > DEAD_S
