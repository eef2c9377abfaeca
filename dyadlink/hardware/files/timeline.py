"""Puts the time that a paused recording left out back between its samples."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# A step of an hour or more may be the change to summer time, or another session.
MAX_PAUSE_S = 3600.0
# In samples. FIF keeps onsets as 32-bit floats, in which one that lay on a sample no longer does.
ONSET_TOLERANCE = 0.01
# Files that began together and were stopped by hand differ in length by up to this.
LENGTH_TOLERANCE_S = 2.0
# People round the times that they type, or cut files at, by up to this.
ROUNDING_S = 0.05


class Cut(NamedTuple):
    """A place where a file's samples do not follow one another, `at_s` into those that it holds.

    `length_s` is the time that is missing, or None if the file does not say. `sign` is what shows
    the cut, in words for the user.
    """

    at_s: float
    length_s: float | None
    sign: str


def nearest_sample(position: float) -> int:
    """Returns the later sample for a position half-way, where EEGLAB and others put a cut."""
    return math.floor(position + 0.5 + ONSET_TOLERANCE)


def cuts_between(starts: Iterable[tuple[float, float]], sign: str) -> list[Cut]:
    """Returns the cut before each segment but the first.

    Each of `starts` has the seconds of samples before a segment, and a clock's time at its start.
    """
    return [
        Cut(at_s, (clock_s - last_clock_s) - (at_s - last_at_s), sign)
        for (last_at_s, last_clock_s), (at_s, clock_s) in pairwise(starts)
    ]


def is_cut_alike(stored_s: float, filled_s: float, audio_s: float) -> bool:
    """Whether a file is as long as its audio only without its pauses, which make it `filled_s`."""
    excess_s = filled_s - audio_s
    limit_s = LENGTH_TOLERANCE_S if excess_s > LENGTH_TOLERANCE_S else ROUNDING_S
    return abs(stored_s - audio_s) < min(limit_s, abs(excess_s))


class Timeline:
    """Where a file's stored samples lie in time, once each cut of a known length is a gap.

    `cuts` are by the first stored sample after them. Positions count samples from the first.
    `gaps` has the first and the after-last position of each filled cut. `unfilled` has the other
    cuts, by the position after them.
    """

    def __init__(self, cuts: dict[int, Cut], n_stored: int, sfreq: float) -> None:
        self.gaps: list[tuple[int, int]] = []
        self.unfilled: dict[int, Cut] = {}
        firsts = [0]
        shifts = [0]
        # Rounding the sum keeps every segment within half a sample, however many came before.
        missing_s = 0.0
        for sample, cut in sorted(cuts.items()):
            if not 0 < sample < n_stored:
                continue
            if cut.length_s is None or not -1 / sfreq < cut.length_s < MAX_PAUSE_S:
                self.unfilled[sample + shifts[-1]] = cut
                continue
            missing_s += cut.length_s
            shift = round(missing_s * sfreq)
            if shift > shifts[-1]:
                self.gaps.append((sample + shifts[-1], sample + shift))
                firsts.append(sample)
                shifts.append(shift)
        self.n_samples = n_stored + shifts[-1]
        # (segments,) each: the first stored sample, the after-last, and how far the segment moves.
        self._firsts = np.array(firsts)
        self._stops = np.array([*firsts[1:], n_stored])
        self._shifts = np.array(shifts)

    def without_gaps(self, cuts: dict[int, Cut], sfreq: float) -> "Timeline":
        """Returns the timeline of the same `cuts` if those that made gaps are not filled."""
        unknown = {int(at): cuts[at]._replace(length_s=None) for at in self._firsts[1:]}
        kept = {at: cut for at, cut in cuts.items() if cut in self.unfilled.values()}
        return Timeline(kept | unknown, int(self._stops[-1]), sfreq)

    def position(self, stored: float, is_end: bool = False) -> float:
        """Returns where a stored position lies. At a cut, the end of a span stays before it."""
        segment = np.searchsorted(self._firsts[1:], stored, "left" if is_end else "right")
        return stored + int(self._shifts[segment])

    def stored_samples(self, start: int, stop: int) -> NDArray[np.int64]:
        """Returns the stored sample at each position, and in a gap the last one before it."""
        positions = np.arange(start, stop)
        segments = np.searchsorted(self._firsts + self._shifts, positions, "right") - 1
        return np.asarray(np.minimum(positions - self._shifts[segments], self._stops[segments] - 1))
