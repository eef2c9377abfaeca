"""Trigger codes at a new rate: every change is kept, on the nearest sample that is free."""

import math
from array import array
from collections.abc import Callable, Iterator

import numpy as np

from dyadlink.export.dataset.timeline import SampleMapping, Timebase
from dyadlink.export.dataset.track import BLOCK_SAMPLES, BLOCK_VALUES, Track
from dyadlink.signals import Floats
from dyadlink.sync.triggers.decoder import MAX_CHANGES_A_SAMPLE

# Codes that come faster than the new samples queue up. Rather than be later than this many
# samples, one takes the place of the one before.
MAX_LATE = 8
# Hours of 60 changes a second. A channel with more carries no codes, and must not fill the memory.
MAX_CHANGES = 1_000_000


class Codes:
    """One trigger channel as its changes.

    `moved` counts the codes that begin after their nearest sample, by up to `latest` samples, and
    `lost` the changes for which there was no room.
    """

    def __init__(self, n_samples: int) -> None:
        self._n_samples = n_samples
        self._starts = array("q")
        self._values = array("d")
        self._recorded: float | None = None
        self._seen = 0
        self._changes = 0
        self.moved = 0
        self.latest = 0
        self.lost = 0

    @property
    def is_too_busy(self) -> bool:
        return self._changes > min(MAX_CHANGES, MAX_CHANGES_A_SAMPLE * self._seen)

    @property
    def fits_float32(self) -> bool:
        values = np.array(self._values)
        codes = values[values == np.rint(values)]
        return bool((codes.astype(np.float32) == codes).all())

    def add(self, values: Floats, nearest: Callable[[Floats], Floats]) -> None:
        """Takes the next recorded values, and what gives the exported sample for each position."""
        if self._changes > MAX_CHANGES:
            return
        values = np.nan_to_num(values, posinf=0, neginf=0)
        if self._recorded is None:
            self._starts.append(-1)  # what was there before the start is never in the way
            self._values.append(values[0])
            self._recorded = float(values[0])
        changes = np.flatnonzero(values != np.concatenate([[self._recorded], values[:-1]]))
        self._recorded = float(values[-1])
        self._seen, self._changes = self._seen + len(values), self._changes + len(changes)
        samples = nearest(changes.astype(float)).astype(np.int64)
        for sample, value in zip(samples.tolist(), values[changes].tolist(), strict=True):
            self._change(sample, value)

    def read(self, start: int, stop: int) -> Floats:
        starts = np.frombuffer(self._starts, np.int64)
        at = np.searchsorted(starts, np.arange(start, stop), side="right") - 1
        return np.frombuffer(self._values)[at]

    def _change(self, sample: int, value: float) -> None:
        starts = self._starts
        values = self._values
        if sample <= starts[-1] and len(starts) > 1 and abs(values[-1]) < abs(values[-2]):
            # When a pulse begins matters more than when the one before it ends.
            starts[-1] = max(sample - 1, starts[-2] + 1)
        start = max(sample, starts[-1] + 1)
        if start - sample > MAX_LATE or start >= self._n_samples:
            self.lost += 1
            values[-1] = value
            return
        if start > sample and abs(value) > abs(values[-1]):
            self.moved, self.latest = self.moved + 1, max(self.latest, start - sample)
        starts.append(start)
        values.append(value)


def find_codes(
    track: Track, rows: tuple[int, ...], progress: Callable[[float], None]
) -> dict[int, Codes]:
    """By row. Reads the whole recording once, and tells `progress` the share that is done."""
    timebase = track.timebase
    found = {row: Codes(timebase.n_samples) for row in rows if track.pieces}
    block = min(BLOCK_SAMPLES, BLOCK_VALUES // track.n_channels)
    for piece in track.pieces if found else []:
        for first, stop in _ranges(piece, timebase, block):

            def nearest(
                positions: Floats, piece: SampleMapping = piece, first: int = first
            ) -> Floats:
                samples = timebase.samples(piece.segment.time_of(first + positions))
                # Halves go up, so that at half the rate every pulse is moved alike.
                return np.clip(np.floor(samples + 0.5 + 1e-6), piece.start, piece.stop - 1)

            data = piece.segment.read(first, stop)
            for row, codes in found.items():
                codes.add(data[row], nearest)
            progress(float(nearest(np.zeros(1))[0]) / timebase.n_samples)
    return found


def _ranges(piece: SampleMapping, timebase: Timebase, block: int) -> Iterator[tuple[int, int]]:
    segment = piece.segment
    since, until = segment.sample_at(timebase.times_s(np.array([piece.start - 1.0, piece.stop])))
    first = min(max(segment.first, math.floor(since)), segment.last)
    stop = max(min(segment.last + 1, math.ceil(until)), first + 1)
    return ((at, min(stop, at + block)) for at in range(first, stop, block))
