"""The trigger timecode of Helsinki VideoMEG: its format, and when to change the line to write it.

A train of pulses gives the Unix time of its first rising edge. Each interval from one rising edge
to the next is a bit: short for 0 and long for 1. The milliseconds come first, least significant bit
first and with even parity. A site number may follow in the same way.
"""

import math
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats

# VideoMEG's format.
TRAIN_EVERY_S = 10.0
PULSE_S = 0.015
ZERO_S = 0.030
ONE_S = 0.060
# What VideoMEG's reader takes for a bit, and where it tells a 0 from a 1.
SHORTEST_S = 0.0225
SPLIT_S = 0.045
LONGEST_S = 0.0675
TIME_BITS = 42
SITE_BITS = 5

# Staggering by more, added to the amplifier's own rounding, would leave the reader's limits.
MAX_STAGGER_PERIOD_S = 0.004
# Multiples of this spread evenly over a sample period, however many of them are taken.
GOLDEN = (math.sqrt(5) - 1) / 2
# VideoMEG's reader knows a train by more than 5 s of silence before it.
MIN_SILENCE_S = 5.1
# A train that cannot begin within this of its time is skipped.
MAX_LATE_S = 1.0
# No reader takes this interval for a bit.
SPOILER_S = 0.090


class TrainPayload(NamedTuple):
    """The content of a train: the Unix time of its first edge, and perhaps a site's number."""

    unix_ms: int
    site_number: int | None = None

    def bits(self) -> list[int]:
        bits = _with_parity(self.unix_ms, TIME_BITS)
        if self.site_number is not None:
            bits += _with_parity(self.site_number, SITE_BITS)
        return bits


def decode(edges_s: Floats) -> TrainPayload | None:
    """Returns the content of one train's rising edges, or None if the train is damaged."""
    intervals_s = np.diff(edges_s)
    if len(intervals_s) not in (TIME_BITS + 1, TIME_BITS + SITE_BITS + 2):
        return None
    if intervals_s.min() < SHORTEST_S or intervals_s.max() > LONGEST_S:
        return None
    bits = [int(bit) for bit in intervals_s > SPLIT_S]
    time_bits = bits[: TIME_BITS + 1]
    site_bits = bits[TIME_BITS + 1 :]
    if sum(time_bits) % 2 or sum(site_bits) % 2:
        return None
    site_number = _from_bits(site_bits[:-1]) if site_bits else None
    return TrainPayload(_from_bits(time_bits[:-1]), site_number)


class WrittenTrain(NamedTuple):
    """A train as it was really written, in this computer's clock.

    `took_s` is how long each write took. Its rising edge came within half of that of `edges_s`.
    """

    code: TrainPayload
    edges_s: list[float]
    took_s: list[float]


class TimecodeWriter:
    """The schedule of the timecode's line: when it is next to change, given when it really did.

    The edges are staggered over the phases of a sample at `sfreq`, so that an amplifier's rounding
    to whole samples averages out. `train` is the one that is being written.
    """

    def __init__(self, sfreq: float, site_number: int | None = None) -> None:
        self._period_s = min(1 / sfreq, MAX_STAGGER_PERIOD_S)
        self._site_number = site_number
        self._bits: list[int] = []
        self._due_s = -math.inf
        self._ended_s = -math.inf
        self.train: WrittenTrain | None = None
        self.is_high = False

    def due_s(self, now_s: float, unix_s: float) -> float:
        """Returns when to change the line. `unix_s` is the Unix time at `now_s`."""
        if self.train is None and not abs(now_s - self._due_s) < MAX_LATE_S:
            self._due_s = now_s + TRAIN_EVERY_S - unix_s % TRAIN_EVERY_S
            # Where Unix time has just been corrected, the next whole ten seconds may come too soon.
            if self._due_s < self._ended_s + MIN_SILENCE_S:
                self._due_s += TRAIN_EVERY_S
        return self._due_s

    def record_change(self, before_s: float, after_s: float, unix_s: float) -> WrittenTrain | None:
        """Records a change that came between two times, the later being `unix_s` in Unix time.

        Returns the train when it is complete.
        """
        self.is_high = not self.is_high
        if self.is_high:
            took_s = after_s - before_s
            self._add_rising_edge(before_s + took_s / 2, took_s, unix_s - took_s / 2)
            self._due_s = after_s + PULSE_S
            return None
        assert self.train is not None
        if len(self.train.edges_s) <= len(self._bits):
            self._due_s = self._next_edge_s(self.train.edges_s, after_s)
            return None
        self._due_s = -math.inf
        self._ended_s = after_s
        train = self.train
        self.train = None
        return train

    def _add_rising_edge(self, time_s: float, took_s: float, unix_s: float) -> None:
        if self.train is None:
            # As in VideoMEG, a train names the moment at which it really began, late or not.
            self.train = WrittenTrain(TrainPayload(round(unix_s * 1000), self._site_number), [], [])
            self._bits = self.train.code.bits()
        self.train.edges_s.append(time_s)
        self.train.took_s.append(took_s)

    def _next_edge_s(self, edges_s: list[float], fell_s: float) -> float:
        """Returns when the line, which fell at `fell_s`, is to rise again."""
        count = len(edges_s)
        period_s = self._period_s
        interval_s = ONE_S if self._bits[count - 1] else ZERO_S
        # A stalled computer can stretch a 0 into a 1, and parity would not show two of those.
        # Better that readers drop the train than believe a wrong time.
        was_zero = count > 1 and not self._bits[count - 2]
        if was_zero and edges_s[-1] - edges_s[-2] > SPLIT_S - MAX_STAGGER_PERIOD_S:
            interval_s = SPOILER_S
        # After a late fall, the line still stays low for half a pulse.
        unstaggered_s = max(edges_s[-1] + interval_s, fell_s + PULSE_S / 2 + period_s / 2)
        # The nearest time that has this edge's phase within a sample period.
        phase_s = edges_s[0] + count * GOLDEN * period_s
        return unstaggered_s + math.remainder(phase_s - unstaggered_s, period_s)


def _with_parity(number: int, n_bits: int) -> list[int]:
    bits = [number >> place & 1 for place in range(n_bits)]
    return [*bits, sum(bits) % 2]


def _from_bits(bits: list[int]) -> int:
    return sum(bit << place for place, bit in enumerate(bits))
