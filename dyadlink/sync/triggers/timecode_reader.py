"""Finds timecode trains in a trigger channel, on any bit and wherever its blocks are cut."""

from typing import NamedTuple

import numpy as np

from dyadlink.config.amplifiers_common import TRIGGER_BITS
from dyadlink.signals import Floats
from dyadlink.sync.triggers.decoder import EdgeDetector
from dyadlink.sync.triggers.timecode import TrainPayload, decode

# Far longer than any interval within a train, even one written by a computer that stalls.
QUIET_S = 0.5
# A train has 44 or 50 edges. Fewer than this cannot be told from another part of it.
MIN_EDGES = 20
# A line that never rests must not fill the memory.
MAX_EDGES = 200


class SeenTrain(NamedTuple):
    """A burst of rising edges on one bit. `code` is None if they are no whole train.

    An edge's time lies midway between its first high sample and the one before.
    """

    bit: int
    edges_s: Floats
    code: TrainPayload | None


class TrainReader:
    """Collects each bit's rising edges into bursts, and decodes a burst once the bit is quiet."""

    def __init__(self, sfreq: float, bit: int | None = None) -> None:
        self._period_s = 1 / sfreq
        self._bits = range(TRIGGER_BITS) if bit is None else range(bit, bit + 1)
        self._lines = EdgeDetector(sfreq, sum(1 << bit for bit in self._bits))
        self._bursts: dict[int, list[float]] = {}  # the times of the edges, by bit

    def add(self, values: Floats, times_s: Floats) -> list[SeenTrain]:
        """Adds the channel's next samples, and returns the trains that have ended."""
        if not len(values):
            return []
        changes = self._lines.add(values, times_s)
        trains = []
        for at in np.flatnonzero(changes.risen):
            risen = int(changes.risen[at])
            edge_s = float(changes.before_s[at] + changes.times_s[at]) / 2
            trains += self._pop_ended(edge_s)
            for bit in self._bits:
                if risen >> bit & 1:
                    burst = self._bursts.setdefault(bit, [])
                    burst.append(edge_s)
                    del burst[:-MAX_EDGES]
        return trains + self._pop_ended(float(times_s[-1]) - self._period_s / 2)

    def finish(self) -> list[SeenTrain]:
        """Returns the trains with which the channel ends."""
        return self._pop_ended(np.inf)

    def _pop_ended(self, now_s: float) -> list[SeenTrain]:
        """Removes the bursts that have ended, and returns the long ones in order of their ends."""
        # The distance is absolute, because timestamps can also jump back.
        quiet = [bit for bit, burst in self._bursts.items() if abs(now_s - burst[-1]) > QUIET_S]
        trains = []
        for bit in quiet:
            edges_s = np.array(self._bursts.pop(bit))
            if len(edges_s) >= MIN_EDGES:
                trains.append(SeenTrain(bit, edges_s, decode(edges_s)))
        return sorted(trains, key=lambda train: (train.edges_s[-1], train.bit))
