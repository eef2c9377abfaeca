"""Maps recorded samples to exported ones, and finds the gaps between the recorded segments."""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats

# A recording begins with its first sample after the start, and the offline fit moves that a little.
# Data that end within this many samples plus seconds of the session's ends are extended to them.
END_SAMPLES = 2
END_S = 0.001
# A time that lies less than this after a sample counts as that sample's.
ROUNDING_SAMPLES = 0.01
# Forgives floating-point error in a position that should be a whole or a half sample.
EPSILON_SAMPLES = 1e-6


@dataclass(frozen=True)
class Timebase:
    """The times of the exported samples: sample n is at `start_s + n / sfreq`."""

    start_s: float
    sfreq: float
    n_samples: int

    @classmethod
    def spanning(cls, start_s: float, seconds: float, sfreq: float) -> "Timebase":
        """The time base that covers so many seconds from the session time `start_s`."""
        return cls(start_s, sfreq, max(1, math.ceil(seconds * sfreq - ROUNDING_SAMPLES)))

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sfreq

    def times_s(self, samples: Floats) -> Floats:
        return self.start_s + samples / self.sfreq

    def samples(self, times_s: Floats) -> Floats:
        return (times_s - self.start_s) * self.sfreq


class Knots(NamedTuple):
    """A piecewise linear map from sample numbers to session time. Both arrays are (knots,)."""

    samples: Floats
    times_s: Floats


@dataclass(frozen=True)
class Segment:
    """Recorded samples with no break among them.

    A sample's session time is interpolated linearly between the knots (`samples`, `times_s`),
    which go from the first sample to the last. `sfreq` is the nominal sampling rate.
    `read(start, stop)` returns (channels, samples).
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
        """Its entry in export.json."""
        return {
            "first_sample": self.first,
            "n_samples": self.last + 1 - self.first,
            "onset_s": float(self.times_s[0] - start_s),
            "sfreq": self.effective_sfreq,
        }

    def time_of(self, samples: Floats) -> Floats:
        """The session times of sample numbers, which may be fractional or beyond the ends."""
        return _interpolate(samples, self.samples, self.times_s, 1 / self.effective_sfreq)

    def sample_at(self, times_s: Floats) -> Floats:
        """The inverse of `time_of`."""
        return _interpolate(times_s, self.times_s, self.samples, self.effective_sfreq)


class SampleMapping(NamedTuple):
    """A piece of a track: the exported samples from `start` to before `stop`, and their source."""

    start: int
    stop: int
    segment: Segment


def place(segments: list[Segment], timebase: Timebase) -> list[SampleMapping]:
    """Returns the pieces in the order of time. Where segments overlap, the first given wins."""
    pieces: list[SampleMapping] = []
    for segment in segments:
        start, stop = _extent(segment, timebase)
        overlapping = slice(
            bisect.bisect_right(pieces, start, key=lambda piece: piece.stop),
            bisect.bisect_left(pieces, stop, key=lambda piece: piece.start),
        )
        free = _between(pieces[overlapping], start, stop)
        new = [SampleMapping(since, until, segment) for since, until in free if until > since]
        pieces[overlapping] = sorted(pieces[overlapping] + new, key=lambda piece: piece.start)
    return pieces


def gaps(pieces: list[SampleMapping], n_samples: int, with_breaks: bool) -> list[tuple[int, int]]:
    """The (start, stop) ranges of exported samples that have no data.

    `with_breaks` also marks one sample at each break that is too short to have missed any.
    """
    return [
        (since, max(until, since + 1))
        for since, until in _between(pieces, 0, n_samples)
        if until > since or (with_breaks and 0 < since < n_samples)
    ]


def unplaced_s(segments: list[Segment], pieces: list[SampleMapping], timebase: Timebase) -> float:
    """How much of the recording lost its time to another segment, or lies outside the session."""
    recorded_s = sum((s.last + 1 - s.first) / s.effective_sfreq for s in segments)
    return recorded_s - sum(piece.stop - piece.start for piece in pieces) / timebase.sfreq


def _extent(segment: Segment, timebase: Timebase) -> tuple[int, int]:
    """The (start, stop) of the exported samples that a segment covers; (0, 0) if none."""
    edges_s = segment.time_of(np.array([segment.first - 0.5, segment.last + 0.5]))
    start, stop = (math.ceil(edge - EPSILON_SAMPLES) for edge in timebase.samples(edges_s))
    if stop <= 0 or start >= timebase.n_samples:
        return 0, 0
    slack = (END_SAMPLES / segment.effective_sfreq + END_S) * timebase.sfreq
    if start <= slack:
        start = 0
    if stop >= timebase.n_samples - slack:
        stop = timebase.n_samples
    return start, stop


def _between(pieces: list[SampleMapping], start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The ranges before, between and after the pieces, also the empty ones."""
    stops = [start, *(p.stop for p in pieces)]
    starts = [*(p.start for p in pieces), stop]
    return zip(stops, starts, strict=True)


def _interpolate(x: Floats, knots_x: Floats, knots_y: Floats, slope: float) -> Floats:
    """Interpolates linearly, and extrapolates with `slope`."""
    y: Floats = np.interp(x, knots_x, knots_y)
    return y + slope * (x - np.clip(x, knots_x[0], knots_x[-1]))
