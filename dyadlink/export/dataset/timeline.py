"""Where recorded samples fall among the exported ones."""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats

# A recording begins with its first sample after the start, and hindsight moves that a little.
# So few samples short of the session's ends are made up for, and are no gap.
END_SAMPLES = 2
END_S = 0.001


@dataclass(frozen=True)
class Timebase:
    """Exported sample n is at `start_s + n / sfreq` of session time."""

    start_s: float
    sfreq: float
    n_samples: int

    @classmethod
    def spanning(cls, start_s: float, seconds: float, sfreq: float) -> "Timebase":
        return cls(start_s, sfreq, max(1, math.ceil(seconds * sfreq - 0.01)))

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sfreq

    def times_s(self, samples: Floats) -> Floats:
        return self.start_s + samples / self.sfreq

    def samples(self, times_s: Floats) -> Floats:
        return (times_s - self.start_s) * self.sfreq


@dataclass(frozen=True)
class Segment:
    """Recorded samples with no break among them.

    The session time of a sample lies on the lines between the knots (`samples`, `times_s`), which
    go from the first sample to the last. `read` gives (channels, samples) from a number to
    before another. `sfreq` is the rate's label.
    """

    samples: Floats
    times_s: Floats
    sfreq: float
    read: Callable[[int, int], Floats]

    @property
    def first(self) -> int:
        return int(self.samples[0])

    @property
    def last(self) -> int:
        return int(self.samples[-1])

    @property
    def effective_sfreq(self) -> float:
        seconds = float(self.times_s[-1] - self.times_s[0])
        return (self.last - self.first) / seconds if seconds > 0 else self.sfreq

    def report(self, start_s: float) -> dict[str, float]:
        return {
            "first_sample": self.first,
            "n_samples": self.last + 1 - self.first,
            "onset_s": float(self.times_s[0] - start_s),
            "sfreq": self.effective_sfreq,
        }

    def time_of(self, samples: Floats) -> Floats:
        return _along(samples, self.samples, self.times_s, 1 / self.effective_sfreq)

    def sample_at(self, times_s: Floats) -> Floats:
        return _along(times_s, self.times_s, self.samples, self.effective_sfreq)


class SampleMapping(NamedTuple):
    """The exported samples from `start` to before `stop` come from this segment."""

    start: int
    stop: int
    segment: Segment


def place(segments: list[Segment], timebase: Timebase) -> list[SampleMapping]:
    """In the order of time. Where two claim the same time, the one recorded first keeps it."""
    pieces: list[SampleMapping] = []
    for segment in segments:
        start, stop = _extent(segment, timebase)
        near = slice(
            bisect.bisect_right(pieces, start, key=lambda piece: piece.stop),
            bisect.bisect_left(pieces, stop, key=lambda piece: piece.start),
        )
        free = _holes(pieces[near], start, stop)
        new = [SampleMapping(since, until, segment) for since, until in free if until > since]
        pieces[near] = sorted(pieces[near] + new, key=lambda piece: piece.start)
    return pieces


def gaps(pieces: list[SampleMapping], n_samples: int, with_breaks: bool) -> list[tuple[int, int]]:
    """Ranges of exported samples with no data. A break too short to miss one can be given one."""
    return [
        (since, max(until, since + 1))
        for since, until in _holes(pieces, 0, n_samples)
        if until > since or (with_breaks and 0 < since < n_samples)
    ]


def unplaced_s(segments: list[Segment], pieces: list[SampleMapping], timebase: Timebase) -> float:
    """How much of the recording lost its time to another segment, or lies outside the session."""
    recorded_s = sum((s.last + 1 - s.first) / s.effective_sfreq for s in segments)
    return recorded_s - sum(piece.stop - piece.start for piece in pieces) / timebase.sfreq


def _extent(segment: Segment, timebase: Timebase) -> tuple[int, int]:
    edges_s = segment.time_of(np.array([segment.first - 0.5, segment.last + 0.5]))
    start, stop = (math.ceil(edge - 1e-6) for edge in timebase.samples(edges_s))
    slack = (END_SAMPLES / segment.effective_sfreq + END_S) * timebase.sfreq
    if stop <= 0 or start >= timebase.n_samples:
        return 0, 0
    return (
        0 if start <= slack else start,
        timebase.n_samples if stop >= timebase.n_samples - slack else stop,
    )


def _holes(pieces: list[SampleMapping], start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Before, between and after the pieces, even where that is no sample."""
    stops = [start, *(p.stop for p in pieces)]
    starts = [*(p.start for p in pieces), stop]
    return zip(stops, starts, strict=True)


def _along(x: Floats, knots_x: Floats, knots_y: Floats, slope: float) -> Floats:
    y: Floats = np.interp(x, knots_x, knots_y)
    return y + slope * (x - np.clip(x, knots_x[0], knots_x[-1]))
