"""Reads a trigger channel: its values as sets of bits, and the codes that begin in it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.signals import Floats

# A change across a longer step, in sample periods, came at an unknown time.
MAX_STEP = 1.5
# The lines of one code do not all change at once. They get a sample, or this long, to follow.
SETTLE_S = 0.0005
# A channel that changes more often than this is analogue, and carries no codes.
MAX_CHANGES_A_SAMPLE = 0.5
# Neuromag's input 16 is the sign of a 16-bit number.
WORD = 2**16
# What Brain Products' LSL connectors send between codes.
NO_CODE = -1


class Changes(NamedTuple):
    """The samples at which the lines differ from the sample before, or were not seen before.

    `at` counts from the channel's first sample. `risen` has the lines that were seen to go high.
    """

    at: NDArray[np.int64]
    times_s: Floats
    before_s: Floats
    words: NDArray[np.int64]
    risen: NDArray[np.int64]


class TriggerLines:
    """Follows the lines that `mask` has, wherever the channel's blocks are cut."""

    def __init__(self, sfreq: float, mask: int) -> None:
        self._sfreq = sfreq
        self._mask = mask
        self._value = math.nan
        self._time_s = math.nan
        self._is_signed = False
        self.n_samples = 0

    def add(self, values: Floats, times_s: Floats) -> Changes:
        values = np.concatenate([[self._value], values])
        times_s = np.concatenate([[self._time_s], times_s])
        self._value = values[-1]
        self._time_s = times_s[-1]
        is_number = np.abs(values) < 2**53
        words = np.rint(np.where(is_number, values, 0)).astype(np.int64)
        # Only a channel that has had other negative values means all 16 lines by that one.
        is_signed = np.logical_or.accumulate(words < NO_CODE) | self._is_signed
        self._is_signed = bool(is_signed[-1])
        words[(words == NO_CODE) & ~is_signed] = 0
        # In two's complement a negative value keeps all its bits.
        words = np.where((words < 0) & (words >= -WORD // 2), words + WORD, words) & self._mask
        steps = np.diff(times_s) * self._sfreq
        is_sound = is_number[1:] & is_number[:-1] & (steps > 0) & (steps < MAX_STEP)
        at = np.flatnonzero((words[1:] != words[:-1]) | (is_number[1:] & ~is_sound))
        risen = np.where(is_sound[at], words[at + 1] & ~words[at], 0)
        first = self.n_samples
        self.n_samples = self.n_samples + len(steps)
        return Changes(first + at, times_s[at + 1], times_s[at], words[at + 1], risen)


class Trigger(NamedTuple):
    """`time_s` is that of the first sample to show any of the lines that have `risen`."""

    time_s: float
    code: int
    risen: int


class TriggerReader:
    """A code begins wherever a line goes high. One that is there from the start has no time.

    `always_high` has the lines that have never been low.
    """

    def __init__(self, sfreq: float, mask: int) -> None:
        self._lines = TriggerLines(sfreq, mask)
        self._settle = max(1, math.floor(SETTLE_S * sfreq))
        self._open: Trigger | None = None
        self._word = 0
        self._before = 0
        self._changed_at = 0
        self.always_high = mask

    def add(self, values: Floats, times_s: Floats) -> list[Trigger]:
        """Takes the channel's next samples, and gives the codes that have settled."""
        changes = self._lines.add(values, times_s)
        found = []
        columns = changes.at, changes.times_s, changes.words, changes.risen
        for at, time_s, word, risen in zip(*(column.tolist() for column in columns), strict=True):
            # On the way from one code to the next, no line turns back.
            is_on_the_way = not (self._word ^ self._before) & (self._word ^ word)
            if self._open and is_on_the_way and at - self._changed_at <= self._settle:
                self._open = Trigger(self._open.time_s, word, word & ~self._before)
            else:
                found += self.finish()
                self._open = Trigger(time_s, word, risen) if risen else None
                self._before = self._word
            self._word = word
            self._changed_at = at
            self.always_high &= word
        has_settled = self._lines.n_samples - self._changed_at > self._settle
        return found + self.finish() if has_settled else found

    def finish(self) -> list[Trigger]:
        """The code with which the channel ends, if it had not settled."""
        last = self._open
        self._open = None
        return [last] if last else []
