"""Shares a trigger box's lines between codes and the timecode: what to write, and when.

Where the computer ends the pulses, each keeps to its own lines, and neither waits for the other.
A box that ends them itself takes one word at a time. There the timecode's edges keep their places,
and a code that would be in the way of one goes out with it.
"""

import heapq
import itertools
import math
from typing import NamedTuple

from dyadlink.config.triggers import MAX_TIMECODE_PULSE_MS, TriggerBox
from dyadlink.signals import SessionMarker
from dyadlink.sync.triggers.timecode import (
    MAX_STAGGER_PERIOD_S,
    ZERO_S,
    TimecodeWriter,
    WrittenTrain,
)

# The pulse that most stimulus programs send.
USUAL_PULSE_S = 0.010
# An amplifier must see a pulse, and the zero after it, for this many samples to be sure of both.
SAFE_SAMPLES = 3
# USB can move each of two writes by a millisecond.
MIN_GAP_S = 0.003


class PulseTiming(NamedTuple):
    """How long a code's pulse lasts, and how long the lines stay low after it."""

    pulse_s: float = USUAL_PULSE_S
    gap_s: float = MIN_GAP_S
    # Whether the box ends each pulse by itself. Otherwise the computer writes a zero.
    ends_pulses: bool = False

    @classmethod
    def of(cls, box: TriggerBox, sfreq: float, has_timecode: bool) -> "PulseTiming":
        """Returns the timing for a box whose amplifiers sample at `sfreq` or faster."""
        safe_s = SAFE_SAMPLES / sfreq
        ends_pulses = box.is_self_ending
        pulse_s = max(USUAL_PULSE_S, safe_s)
        gap_s = max(MIN_GAP_S, safe_s)
        if box.pulse_ms:
            pulse_s = box.pulse_ms / 1000
        elif ends_pulses and box.model.pulse_ms:
            pulse_s = box.model.pulse_ms / 1000
        if ends_pulses and has_timecode:  # both must fit between two edges
            pulse_s = min(pulse_s, MAX_TIMECODE_PULSE_MS / 1000)
            gap_s = min(gap_s, ZERO_S - MAX_STAGGER_PERIOD_S - pulse_s)
        return cls(pulse_s, gap_s, ends_pulses)


class Pulse(NamedTuple):
    """A marker's code, which is to go out at `due_s`."""

    due_s: float
    code: int
    marker: SessionMarker


class LineChange(NamedTuple):
    """A word to write. If it begins a `pulse`, that waited `waited_s` for the lines."""

    word: int
    moves_timecode: bool
    pulse: Pulse | None = None
    waited_s: float = 0.0


class SharedLines:
    """The schedule of writes for one connection to a box, whose lines were set low at `since_s`.

    It reads no clock and writes nothing. The trigger thread sleeps until `due_s`, writes the word
    that `change` returns, and reports that with `record_write`. `bit` is the timecode's line. Its
    length is the number of pulses that are waiting.
    """

    def __init__(
        self,
        timing: PulseTiming,
        since_s: float,
        timecode: TimecodeWriter | None = None,
        bit: int = 0,
    ) -> None:
        self._timing = timing
        self._timecode = timecode
        self._timecode_mask = 1 << bit if timecode else 0
        # A heap of (due time, order of arrival, pulse).
        self._waiting: list[tuple[float, int, Pulse]] = []
        self._order = itertools.count()
        self._code = 0  # the one that the computer has yet to end
        # How long the lines are occupied after the last write of a pulse.
        self._slot_s = timing.gap_s + timing.pulse_s if timing.ends_pulses else timing.gap_s
        self._free_s = since_s + self._slot_s  # when a code's lines may next change

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, pulse: Pulse) -> None:
        heapq.heappush(self._waiting, (pulse.due_s, next(self._order), pulse))

    def withdraw(self, until_s: float = math.inf) -> list[Pulse]:
        """Removes and returns the pulses that are due by then."""
        withdrawn = []
        while self._waiting and self._waiting[0][0] <= until_s:
            _, _, pulse = heapq.heappop(self._waiting)
            withdrawn.append(pulse)
        return withdrawn

    def end_timecode(self) -> WrittenTrain | None:
        """Stops the timecode, whose line falls with the next word. Returns any train cut short."""
        timecode = self._timecode
        self._timecode = None
        return timecode.train if timecode else None

    def is_busy(self, now_s: float) -> bool:
        """Returns whether a code that is due has yet to have its whole pulse."""
        is_due = bool(self._waiting) and self._waiting[0][0] <= now_s
        return is_due or bool(self._code) or now_s < self._free_s

    def due_s(self, now_s: float, unix_s: float) -> float:
        """Returns when there is next something to write. `unix_s` is the Unix time at `now_s`."""
        return min(self._due_times_s(now_s, unix_s))

    def change(self, now_s: float, unix_s: float) -> LineChange | None:
        """Returns what to write now, if anything. Call `record_write` once it is written."""
        code_s, edge_s = self._due_times_s(now_s, unix_s)
        moves_timecode = edge_s <= now_s
        was_high = self._timecode is not None and self._timecode.is_high
        is_high = not was_high if moves_timecode else was_high
        timecode_word = self._timecode_mask if is_high else 0
        if code_s > now_s:  # only the timecode can be due
            return LineChange(self._code | timecode_word, True) if moves_timecode else None
        if self._code:  # its pulse ends
            return LineChange(timecode_word, moves_timecode)
        _, _, pulse = self._waiting[0]
        return LineChange(pulse.code | timecode_word, moves_timecode, pulse, code_s - pulse.due_s)

    def record_write(
        self, change: LineChange, before_s: float, after_s: float, unix_s: float
    ) -> WrittenTrain | None:
        """Records a write that took from `before_s` to `after_s`, which is `unix_s` in Unix time.

        Returns the timecode's train if the write completes it.
        """
        timing = self._timing
        code = change.word & ~self._timecode_mask
        if change.pulse:
            heapq.heappop(self._waiting)
        if timing.ends_pulses:
            self._free_s = after_s + self._slot_s
        elif code != self._code:
            self._code = code
            self._free_s = after_s + (timing.pulse_s if code else timing.gap_s)
        if self._timecode is None or not change.moves_timecode:
            return None
        if timing.ends_pulses:  # the box makes the fall
            self._timecode.record_change(before_s, after_s, unix_s)
        return self._timecode.record_change(before_s, after_s, unix_s)

    def _due_times_s(self, now_s: float, unix_s: float) -> tuple[float, float]:
        """Returns when a code is next to begin or end, and when the timecode is next to change."""
        edge_s = self._timecode.due_s(now_s, unix_s) if self._timecode else math.inf
        next_s = self._waiting[0][0] if self._waiting else math.inf
        code_s = self._free_s if self._code else max(self._free_s, next_s)
        if self._timing.ends_pulses:
            edge_s = max(edge_s, self._free_s)
            is_in_the_way = max(code_s, now_s) + self._slot_s > edge_s
            if is_in_the_way:
                code_s = max(code_s, edge_s)
        return code_s, edge_s
