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

USUAL_PULSE_S = 0.010
# An amplifier must see a pulse, and the zero after it, for this many samples to be sure of both.
SAFE_SAMPLES = 3
# USB can move each of two writes by a millisecond.
MIN_GAP_S = 0.003


class PulseTiming(NamedTuple):
    pulse_s: float = USUAL_PULSE_S
    gap_s: float = MIN_GAP_S
    ends_pulses: bool = False

    @classmethod
    def of(cls, box: TriggerBox, sfreq: float, has_timecode: bool) -> "PulseTiming":
        """For amplifiers that sample at `sfreq` or faster."""
        safe_s = SAFE_SAMPLES / sfreq
        ends_pulses = box.is_self_ending
        pulse_s = max(USUAL_PULSE_S, safe_s)
        gap_s = max(MIN_GAP_S, safe_s)
        if pulse_ms := box.pulse_ms or (ends_pulses and box.model.pulse_ms):
            pulse_s = pulse_ms / 1000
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
    """For one connection to a box whose lines were set low at `since_s`."""

    def __init__(
        self,
        timing: PulseTiming,
        since_s: float,
        timecode: TimecodeWriter | None = None,
        bit: int = 0,
    ) -> None:
        self._timing = timing
        self._timecode = timecode
        self._line = (1 << bit) * bool(timecode)
        self._waiting: list[tuple[float, int, Pulse]] = []
        self._order = itertools.count()
        self._code = 0  # the one that the computer has yet to end
        self._slot_s = timing.gap_s + timing.pulse_s * timing.ends_pulses
        self._free_s = since_s + self._slot_s

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, pulse: Pulse) -> None:
        heapq.heappush(self._waiting, (pulse.due_s, next(self._order), pulse))

    def withdraw(self, until_s: float = math.inf) -> list[Pulse]:
        """Takes back the pulses that are due by then."""
        taken = []
        while self._waiting and self._waiting[0][0] <= until_s:
            taken.append(heapq.heappop(self._waiting)[2])
        return taken

    def end_timecode(self) -> WrittenTrain | None:
        """Gives the train that this cuts short. Its line falls with the next word."""
        timecode = self._timecode
        self._timecode = None
        return timecode.train if timecode else None

    def is_busy(self, now_s: float) -> bool:
        """Whether a code that is due has yet to have its whole pulse."""
        is_due = bool(self._waiting) and self._waiting[0][0] <= now_s
        return is_due or bool(self._code) or now_s < self._free_s

    def due_s(self, now_s: float, unix_s: float) -> float:
        """When there is next something to write. `unix_s` is the Unix time at `now_s`."""
        return min(self._dues_s(now_s, unix_s))

    def change(self, now_s: float, unix_s: float) -> LineChange | None:
        """What to write now. Once it is written, `wrote` must be told."""
        code_s, edge_s = self._dues_s(now_s, unix_s)
        moves_timecode = edge_s <= now_s
        was_high = self._timecode is not None and self._timecode.is_high
        line = self._line * (was_high != moves_timecode)
        if code_s > now_s:
            return LineChange(self._code | line, True) if moves_timecode else None
        if self._code:
            return LineChange(line, moves_timecode)
        pulse = self._waiting[0][2]
        return LineChange(pulse.code | line, moves_timecode, pulse, code_s - pulse.due_s)

    def record_write(
        self, change: LineChange, before_s: float, after_s: float, unix_s: float
    ) -> WrittenTrain | None:
        """Notes a write between two times, the later being `unix_s`. Gives a complete train."""
        timing = self._timing
        code = change.word & ~self._line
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
            self._timecode.changed(before_s, after_s, unix_s)
        return self._timecode.changed(before_s, after_s, unix_s)

    def _dues_s(self, now_s: float, unix_s: float) -> tuple[float, float]:
        edge_s = self._timecode.due_s(now_s, unix_s) if self._timecode else math.inf
        next_s = self._waiting[0][0] if self._waiting else math.inf
        code_s = self._free_s if self._code else max(self._free_s, next_s)
        if self._timing.ends_pulses:
            edge_s = max(edge_s, self._free_s)
            if max(code_s, now_s) + self._slot_s > edge_s:
                code_s = max(code_s, edge_s)
        return code_s, edge_s
