"""What an operator wants to see move: the sound's levels, and each stream's count on disk."""

import math
from collections import deque
from collections.abc import Iterable, Mapping

import numpy as np

from dyadlink.signals import Floats

# Longer than the time between two statuses, so that no peak goes unseen.
HOLD_S = 0.3
SILENT_DB = -120.0
# A live microphone in a quiet room is far above this; an input with nothing on it is below.
DEAD_DB, DEAD_S = -90.0, 5.0
# The recorder writes twice a second, and a sample clock may hold samples back for a moment.
STALLED_S = 2.0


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


class Progress:
    """Watches the counts of samples on disk, which every fault on their way there stops."""

    def __init__(self) -> None:
        self._grew: dict[str, tuple[int, float]] = {}

    def stalled(self, names: Iterable[str], counts: Mapping[str, int], now_s: float) -> list[str]:
        for name in names:
            count = counts.get(name, 0)
            if name not in self._grew or count != self._grew[name][0]:
                self._grew[name] = (count, now_s)
        return [name for name, (_, at_s) in self._grew.items() if now_s - at_s > STALLED_S]
