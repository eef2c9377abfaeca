"""Resamples trigger channels: every change is kept, on the nearest sample that is free."""

import math
from array import array
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dyadlink.export.dataset.timeline import EPSILON_SAMPLES, SampleMapping, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.signals import Floats
from dyadlink.sync.triggers.decoder import MAX_CHANGES_A_SAMPLE

# Codes that come faster than the new samples queue up. Rather than be later than this many
# samples, one takes the place of the one before.
MAX_LATE = 8
# Hours of 60 changes a second. A channel with more carries no codes, and must not fill the memory.
MAX_CHANGES = 1_000_000


class Codes:
    """One trigger channel on the exported samples, stored as a list of its changes.

    `moved` counts the codes that begin after their nearest sample, by up to `latest` samples, and
    `lost` the changes for which there was no room.
    """

    def __init__(self, n_samples: int) -> None:
        self._n_samples = n_samples
        # (changes,): the exported sample at which each value begins, and that value.
        self._starts = array("q")
        self._values = array("d")
        self._last_recorded: float | None = None
        self._n_recorded = 0
        self._n_changes = 0
        self.moved = 0
        self.latest = 0
        self.lost = 0

    @property
    def is_too_busy(self) -> bool:
        """Whether it changes so often that it must carry a signal, and not codes."""
        return self._n_changes > min(MAX_CHANGES, MAX_CHANGES_A_SAMPLE * self._n_recorded)

    @property
    def fits_float32(self) -> bool:
        """Whether 32-bit floats hold all its whole-numbered values exactly."""
        values = np.array(self._values)
        codes = values[values == np.rint(values)]
        return bool((codes.astype(np.float32) == codes).all())

    def add(self, values: Floats, nearest: Callable[[Floats], Floats]) -> None:
        """Takes the next (samples,) recorded. `nearest` maps their indices to exported samples."""
        if self._n_changes > MAX_CHANGES:
            return
        values = np.nan_to_num(values, posinf=0, neginf=0)
        if self._last_recorded is None:
            self._starts.append(-1)  # what was there before the start is never in the way
            self._values.append(values[0])
            self._last_recorded = float(values[0])
        previous = np.concatenate([[self._last_recorded], values[:-1]])
        changes = np.flatnonzero(values != previous)
        self._last_recorded = float(values[-1])
        self._n_recorded += len(values)
        self._n_changes += len(changes)
        samples = nearest(changes.astype(float)).astype(np.int64)
        for sample, value in zip(samples.tolist(), values[changes].tolist(), strict=True):
            self._place(sample, value)

    def read(self, start: int, stop: int) -> Floats:
        """Returns (samples,)."""
        starts = np.frombuffer(self._starts, np.int64)
        at = np.searchsorted(starts, np.arange(start, stop), side="right") - 1
        return np.frombuffer(self._values)[at]

    def _place(self, sample: int, value: float) -> None:
        """Adds a change at `sample`, or as soon after it as the earlier changes allow."""
        starts = self._starts
        values = self._values
        last_ends_a_pulse = len(starts) > 1 and abs(values[-1]) < abs(values[-2])
        if sample <= starts[-1] and last_ends_a_pulse:
            # When a pulse begins matters more than when the one before it ends.
            starts[-1] = max(sample - 1, starts[-2] + 1)
        start = max(sample, starts[-1] + 1)
        if start - sample > MAX_LATE or start >= self._n_samples:
            self.lost += 1
            values[-1] = value
            return
        if start > sample and abs(value) > abs(values[-1]):
            self.moved += 1
            self.latest = max(self.latest, start - sample)
        starts.append(start)
        values.append(value)


def find_codes(
    track: Track, rows: tuple[int, ...], progress: Callable[[float], None]
) -> dict[int, Codes]:
    """Returns the codes of these rows. Reads the whole recording once, unless there are none.

    `progress` is called with the fraction that is done.
    """
    if not rows or not track.pieces:
        return {}
    timebase = track.timebase
    by_row = {row: Codes(timebase.n_samples) for row in rows}
    for piece in track.pieces:
        for first, stop in _recorded_chunks(piece, timebase, track.recorded_chunk_samples):
            nearest = partial(_nearest_exported, piece, timebase, first)
            data = piece.segment.read(first, stop)
            for row, codes in by_row.items():
                codes.add(data[row], nearest)
            progress(float(nearest(np.zeros(1))[0]) / timebase.n_samples)
    return by_row


def _nearest_exported(
    piece: SampleMapping, timebase: Timebase, first: int, indices: Floats
) -> Floats:
    """The exported samples nearest to the recorded samples `first + indices`."""
    positions = timebase.samples(piece.segment.time_of(first + indices))
    # Halves go up, so that at half the sampling rate every pulse is moved alike.
    return np.clip(np.floor(positions + 0.5 + EPSILON_SAMPLES), piece.start, piece.stop - 1)


def _recorded_chunks(
    piece: SampleMapping, timebase: Timebase, size: int
) -> Iterator[tuple[int, int]]:
    """Yields (start, stop) of the recorded samples that lie in a piece; at least one sample."""
    segment = piece.segment
    since, until = segment.sample_at(timebase.times_s(np.array([piece.start - 1.0, piece.stop])))
    first = min(max(segment.first, math.floor(since)), segment.last)
    stop = max(min(segment.last + 1, math.ceil(until)), first + 1)
    for start in range(first, stop, size):
        yield start, min(stop, start + size)
