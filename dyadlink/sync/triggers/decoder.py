"""Decodes a trigger channel: its values as sets of lines, and the codes that begin in it.

A line is one bit of the channel, and a word is the state of all its lines.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.signals import Flags, Floats

# A change across a longer step than this, in sample periods, came at an unknown time.
MAX_STEP_PERIODS = 1.5
# The lines of one code do not all change at once. They get a sample, or this long, to follow.
SETTLE_S = 0.0005
# A channel that changes more often than this is analogue, and carries no codes.
MAX_CHANGES_A_SAMPLE = 0.5
# Neuromag's input 16 is the sign of a 16-bit number.
WORD_RANGE = 2**16
# What Brain Products' LSL connectors send while no line changes, and others between two events.
UNCHANGED = -1
# Beyond this, a float does not hold every whole number.
MAX_EXACT = 2**53


class WordChanges(NamedTuple):
    """The samples whose word is new, is sent anew, or follows a gap. Each is (changes,)."""

    samples: NDArray[np.int64]  # counted from the channel's first sample
    times_s: Floats
    before_s: Floats  # the time of the sample before
    words: NDArray[np.int64]
    risen: NDArray[np.int64]  # the lines that were seen to go high; none after a gap


class EdgeDetector:
    """Finds the changes of the lines in `mask`, wherever the channel's blocks are cut."""

    def __init__(self, sfreq: float, mask: int) -> None:
        self._sfreq = sfreq
        self._mask = mask
        self._last_value = math.nan
        self._last_time_s = math.nan
        self._last_word = 0  # before the mask
        self._is_signed = False
        self._has_sent_zero = False
        self.n_samples = 0

    def add(self, values: Floats, times_s: Floats) -> WordChanges:
        """Adds the channel's next samples, (samples,) each. A value that is NaN is a gap."""
        # From here on, index 0 is the last sample of the block before.
        values = np.concatenate([[self._last_value], values])
        times_s = np.concatenate([[self._last_time_s], times_s])
        self._last_value = values[-1]
        self._last_time_s = times_s[-1]
        is_number = np.abs(values) < MAX_EXACT
        whole_words, is_unchanged = self._to_words(np.where(is_number, values, 0))
        words = whole_words & self._mask
        is_restated = self._find_restated(whole_words, is_unchanged, is_number)

        steps = np.diff(times_s) * self._sfreq
        is_continuous = is_number[1:] & is_number[:-1] & (steps > 0) & (steps < MAX_STEP_PERIODS)
        follows_gap = is_number[1:] & ~is_continuous
        at = np.flatnonzero((words[1:] != words[:-1]) | follows_gap | is_restated)
        were_high = np.where(is_restated[at], 0, words[at])
        risen = np.where(is_continuous[at], words[at + 1] & ~were_high, 0)
        first = self.n_samples
        self.n_samples += len(steps)
        return WordChanges(first + at, times_s[at + 1], times_s[at], words[at + 1], risen)

    def _to_words(self, values: Floats) -> tuple[NDArray[np.int64], Flags]:
        """Returns each sample's word, and whether it was sent as `UNCHANGED`."""
        words = np.rint(values).astype(np.int64)
        # UNCHANGED means all 16 lines only in a channel that has had other negative values.
        is_signed = np.logical_or.accumulate(words < UNCHANGED) | self._is_signed
        self._is_signed = bool(is_signed[-1])
        is_unchanged = (words == UNCHANGED) & ~is_signed
        # In two's complement a negative value keeps all its bits.
        words[(words < 0) & (words >= -WORD_RANGE // 2)] += WORD_RANGE
        words[0] = self._last_word
        if is_unchanged.any():
            words = words[np.maximum.accumulate(np.where(is_unchanged, 0, np.arange(len(words))))]
        self._last_word = int(words[-1])
        return words, is_unchanged

    def _find_restated(
        self, words: NDArray[np.int64], is_unchanged: Flags, is_number: Flags
    ) -> Flags:
        """Returns, for all samples but the first, those that are events though no line rises.

        A sender of changes never repeats a word, and sends 0 when a pulse ends. So a word after
        `UNCHANGED` is an event if it repeats the last, or only drops lines before any 0 was sent.
        """
        is_sent = is_number[1:] & ~is_unchanged[1:]
        is_zero = words[1:] & self._mask == 0
        has_sent_zero = np.logical_or.accumulate(is_sent & is_zero) | self._has_sent_zero
        self._has_sent_zero |= bool(has_sent_zero.any())
        has_no_new_line = words[1:] & ~words[:-1] == 0
        is_event = (words[1:] == words[:-1]) | (has_no_new_line & ~has_sent_zero)
        return np.asarray(is_unchanged[:-1] & is_sent & is_event & ~is_zero)


class Trigger(NamedTuple):
    """One code. `time_s` is that of the first sample to show any of the lines that have `risen`."""

    time_s: float
    code: int
    risen: int


class TriggerReader:
    """Finds the codes in a trigger channel. A code begins wherever a line goes high.

    A code that is there from the start has no known time, and is not reported.
    """

    def __init__(self, sfreq: float, mask: int) -> None:
        self._lines = EdgeDetector(sfreq, mask)
        self._settle_samples = max(1, math.floor(SETTLE_S * sfreq))
        self._unsettled: Trigger | None = None
        self._word = 0
        self._word_before = 0  # before the lines began to change
        self._last_change = 0  # a sample number
        # The lines that have never been low.
        self.always_high = mask

    def add(self, values: Floats, times_s: Floats) -> list[Trigger]:
        """Adds the channel's next samples, and returns the codes that have settled."""
        changes = self._lines.add(values, times_s)
        found = []
        for sample, time_s, word, risen in zip(
            changes.samples.tolist(),
            changes.times_s.tolist(),
            changes.words.tolist(),
            changes.risen.tolist(),
            strict=True,
        ):
            # On the way from one code to the next, no line changes twice.
            reverses = (self._word ^ self._word_before) & (self._word ^ word)
            is_soon = sample - self._last_change <= self._settle_samples
            if self._unsettled and is_soon and not reverses:
                self._unsettled = Trigger(self._unsettled.time_s, word, word & ~self._word_before)
            else:
                found += self.finish()
                self._unsettled = Trigger(time_s, word, risen) if risen else None
                self._word_before = self._word
            self._word = word
            self._last_change = sample
            self.always_high &= word
        if self._lines.n_samples - self._last_change > self._settle_samples:
            found += self.finish()
        return found

    def finish(self) -> list[Trigger]:
        """Returns the code that has yet to settle, if there is one, as it is."""
        last = self._unsettled
        self._unsettled = None
        return [last] if last else []
