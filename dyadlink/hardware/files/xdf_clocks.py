"""Finds the clock and the unit in which each stream of an XDF file was timestamped.

A recorder probes each source's LSL clock, and its offsets hold for that clock alone. Some programs
timestamp with another: Unix time, or the time since they started. The probes show which, since
they were made while the samples were. They do not show what that other clock read at any moment
to better than seconds, so streams are aligned only within one clock.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats

# Some programs count milliseconds from 1970. Anything beyond that is damage.
MAX_TIMESTAMP_S = 1e13
UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
# LabRecorder probes every 5 s, and may wait 6 s for the first.
PROBE_MARGIN_S = 15.0
# The years 2001 to 2096. No computer has been switched on for that long.
UNIX_RANGE_S = (1e9, 4e9)
# Streams of one computer have one clock offset, to well within this.
SAME_OFFSET_S = 1.0
# A stream's rate is measured over so many parts of it, of which few hold a gap or a jump.
N_RATE_PARTS = 20
# A unit is recognised if it makes the sampling rate right within this factor.
MAX_RATE_FACTOR = 2.0
# The robust line through the probes takes the square of their number.
MAX_FITTED_PROBES = 200


class ClockKind(enum.Enum):
    """What a stream's timestamps count. The value is for messages."""

    LSL = "LSL's clock"
    UNIX = "Unix time"
    OWN = "a clock of its own"


@dataclass(frozen=True)
class StreamClock:
    """A clock. Streams with equal ones can be aligned; `number` tells those of a kind apart."""

    kind: ClockKind
    number: int = 0


RECORDER_CLOCK = StreamClock(ClockKind.LSL)


class RecordedTimes(NamedTuple):
    """What a file holds of one stream's time. `sfreq` is 0 unless it is a sampled signal.

    `timestamps` are (samples,) as recorded, and `synchronised_s` those with the offsets added.
    `probes_s` are (probes,) in the source's LSL clock; `offsets_s` convert them to the recorder's.
    """

    host: str
    sfreq: float
    timestamps: Floats
    synchronised_s: Floats
    probes_s: Floats
    offsets_s: Floats


class StreamTimes(NamedTuple):
    """A stream's timestamps, (samples,) in seconds of `clock` and NaN where damaged.

    `measured_s` is the last probe's time in that clock. It and `clock` are None with no probes.
    """

    timestamps_s: Floats
    measured_s: float | None
    clock: StreamClock | None
    unit_s: float = 1.0


class _OtherClock(NamedTuple):
    """A stream's clock that is not LSL's. It read 0 within `zero_s` of the recorder's time."""

    kind: ClockKind
    unit_s: float
    host: str
    offset_s: float
    zero_s: tuple[float, float]

    def may_be(self, other: "_OtherClock") -> bool:
        """Whether nothing in the file says that these are two clocks."""
        if self.kind is not other.kind:
            return False
        is_same_computer = (
            self.host == other.host and abs(self.offset_s - other.offset_s) < SAME_OFFSET_S
        )
        do_zeros_agree = self.zero_s[0] < other.zero_s[1] and other.zero_s[0] < self.zero_s[1]
        if self.kind is ClockKind.UNIX:
            return is_same_computer or do_zeros_agree
        return is_same_computer and do_zeros_agree and self.unit_s == other.unit_s


def find_clocks(streams: list[RecordedTimes]) -> list[StreamTimes]:
    """Returns the times of each stream of one file."""
    streams = [_without_damage(one) for one in streams]
    finder = _ClockFinder(streams)
    # Signals first: a few markers say less of their clock, and may share that of a signal.
    order = sorted(range(len(streams)), key=lambda index: not streams[index].sfreq)
    found = {index: finder.add(streams[index]) for index in order}
    return [found[index] for index in range(len(streams))]


class _ClockFinder:
    """Gives each stream of a file its clock, and numbers the clocks that are not LSL's."""

    def __init__(self, streams: list[RecordedTimes]) -> None:
        probes_s = np.concatenate([np.zeros(0), *(one.probes_s + one.offsets_s for one in streams)])
        # When the recorder was running, in its own clock.
        self._first_s = float(probes_s.min(initial=np.inf)) - PROBE_MARGIN_S
        self._last_s = float(probes_s.max(initial=-np.inf)) + PROBE_MARGIN_S
        self._others: list[_OtherClock] = []

    def add(self, one: RecordedTimes) -> StreamTimes:
        if not len(one.probes_s):
            return StreamTimes(_in_range(one.timestamps), None, None)
        if not np.isfinite(one.timestamps).any():
            return _in_recorder_clock(one)
        return self._add_signal(one) if one.sfreq else self._add_events(one)

    def _add_signal(self, one: RecordedTimes) -> StreamTimes:
        unit_s = _unit_by_rate(one)
        as_lsl = _in_recorder_clock(one, unit_s)
        valid_s = _finite(as_lsl.timestamps_s)
        if self._n_inside(valid_s) and not _is_shifted(valid_s, one):
            self._last_s = max(self._last_s, _end_s(valid_s, one.sfreq))  # probes can fail
            return as_lsl
        return self._in_other_clock(one, _other_clock(one, unit_s))

    def _add_events(self, one: RecordedTimes) -> StreamTimes:
        n_valid = len(_finite(one.timestamps))
        n_inside = self._n_inside(one.synchronised_s)
        if n_inside == n_valid:
            return _in_recorder_clock(one)
        clocks = [_other_clock(one, unit_s) for unit_s in UNIT_NAMES]
        for clock in clocks:
            is_known = any(map(clock.may_be, self._others))
            if clock.kind is ClockKind.UNIX or is_known:
                return self._in_other_clock(one, clock)
        if n_inside:
            return _in_recorder_clock(one)
        for unit_s in UNIT_NAMES:
            as_lsl = _in_recorder_clock(one, unit_s)
            # In a smaller unit still, any numbers would pass for the first seconds of a clock.
            is_late_enough = np.nanmin(one.timestamps) * unit_s > PROBE_MARGIN_S
            if is_late_enough and self._n_inside(as_lsl.timestamps_s) == n_valid:
                return as_lsl
        return self._in_other_clock(one, clocks[0])

    def _n_inside(self, times_s: Floats) -> int:
        return int(np.count_nonzero((self._first_s < times_s) & (times_s < self._last_s)))

    def _in_other_clock(self, one: RecordedTimes, clock: _OtherClock) -> StreamTimes:
        if not any(map(clock.may_be, self._others)):
            self._others.append(clock)
        number = [clock.may_be(other) for other in self._others].index(True)
        timestamps_s = _in_range(one.timestamps * clock.unit_s)
        measured_s = float(np.max(one.probes_s + one.offsets_s)) - float(np.mean(clock.zero_s))
        return StreamTimes(timestamps_s, measured_s, StreamClock(clock.kind, number), clock.unit_s)


def _without_damage(one: RecordedTimes) -> RecordedTimes:
    is_valid = np.isfinite(_in_range(one.probes_s)) & np.isfinite(_in_range(one.offsets_s))
    is_in_range = abs(one.timestamps) < UNIX_RANGE_S[1] / min(UNIT_NAMES)
    return one._replace(
        timestamps=np.where(is_in_range, one.timestamps, np.nan),
        probes_s=one.probes_s[is_valid],
        offsets_s=one.offsets_s[is_valid],
    )


def _in_range(times_s: Floats) -> Floats:
    return np.where(abs(times_s) < MAX_TIMESTAMP_S, times_s, np.nan)


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _end_s(valid_s: Floats, sfreq: float) -> float:
    """Returns when a signal ended at the earliest, whatever jumps its timestamps have."""
    return min(float(valid_s[-1]), float(valid_s[0]) + len(valid_s) / sfreq) + PROBE_MARGIN_S


def _in_recorder_clock(one: RecordedTimes, unit_s: float = 1.0) -> StreamTimes:
    """Takes the timestamps for LSL's, in this unit."""
    times_s = one.synchronised_s
    if unit_s != 1:
        times_s = one.timestamps * unit_s
        times_s = times_s + _offsets_at(times_s, one)
    measured_s = float(np.max(one.probes_s + one.offsets_s))
    return StreamTimes(_in_range(times_s), measured_s, RECORDER_CLOCK, unit_s)


def _offsets_at(times_s: Floats, one: RecordedTimes) -> Floats:
    """Returns the offsets on a Theil-Sen line through the probes."""
    from scipy.stats import theilslopes  # heavy, and few files need it

    stride = 1 + len(one.probes_s) // MAX_FITTED_PROBES
    since_s = one.probes_s[::stride] - one.probes_s[0]
    offsets_s = one.offsets_s[::stride]
    if not np.ptp(since_s):
        return np.full(len(times_s), offsets_s[0])
    line = theilslopes(offsets_s, since_s, method="joint")
    return np.asarray(line.intercept + line.slope * (times_s - one.probes_s[0]))


def _unit_by_rate(one: RecordedTimes) -> float:
    """Returns the unit in which a signal's timestamps show its sampling rate, or else seconds."""
    stride = max(1, len(one.timestamps) // N_RATE_PARTS)
    steps = _finite(np.diff(one.timestamps[::stride]))
    units_per_second = float(np.median(steps)) * one.sfreq / stride if len(steps) else 1.0
    for unit_s in UNIT_NAMES:
        if 1 / MAX_RATE_FACTOR < units_per_second * unit_s < MAX_RATE_FACTOR:
            return unit_s
    return 1.0


def _is_shifted(valid_s: Floats, one: RecordedTimes) -> bool:
    """Whether a signal lasts as long as its probes, but both begins and ends at other times."""
    probes_s = one.probes_s + one.offsets_s
    at_start_s = valid_s[0] - probes_s[0]
    at_end_s = valid_s[-1] - probes_s[-1]
    is_as_long = abs(at_start_s - at_end_s) < PROBE_MARGIN_S
    return bool(is_as_long and min(abs(at_start_s), abs(at_end_s)) > PROBE_MARGIN_S)


def _other_clock(one: RecordedTimes, unit_s: float) -> _OtherClock:
    """Describes a stream's clock, if that is not LSL's and has this unit."""
    valid_s = _finite(one.timestamps) * unit_s
    is_unix = UNIX_RANGE_S[0] < np.median(valid_s) < UNIX_RANGE_S[1]
    kind = ClockKind.UNIX if is_unix else ClockKind.OWN
    # The first sample came no earlier than the first probe, and the last no later than the last.
    probes_s = one.probes_s + one.offsets_s
    earliest_s, latest_s = sorted([probes_s[0] - valid_s[0], probes_s[-1] - valid_s[-1]])
    zero_s = (float(earliest_s) - PROBE_MARGIN_S / 2, float(latest_s) + PROBE_MARGIN_S / 2)
    return _OtherClock(kind, unit_s, one.host, float(np.median(one.offsets_s)), zero_s)
