"""Boils the stamps of a recording down to a bounded number of points."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.jitter_model import is_bunched

# A point stands for this long, or for longer if there would otherwise be too many.
POINT_S = 0.02
MAX_POINTS = 200_000


@dataclass(frozen=True)
class TimestampSummary:
    """Each sums up the stamps in one short stretch, as their excess over the count of samples at
    the nominal rate. `first_s` is that of the first stamp, `early_s` the least and `middle_s`
    the median. `age_s` is how old the first stamp was when it arrived.
    """

    sample: Floats
    first_s: Floats
    early_sample: Floats
    early_s: Floats
    middle_sample: Floats
    middle_s: Floats
    correction_s: Floats
    age_s: Floats

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, which: slice | Flags) -> "TimestampSummary":
        return TimestampSummary(
            *(getattr(self, field.name)[which] for field in dataclasses.fields(self))
        )

    def by_arrival(self) -> "TimestampSummary":
        """The same points, as if each had been stamped when it arrived."""
        arrived_s = self.first_s + self.correction_s + self.age_s
        zeros = np.zeros(len(self))
        return TimestampSummary(*(self.sample, arrived_s) * 3, zeros, zeros)


def own_stamps(chunks: Iterable[Floats], n_samples: int, period_s: float) -> Iterator[Floats]:
    """Rows of sample number, excess, correction and age for each stamp that the source made anew.

    A stored stamp begins a run that was dated back from its last sample, so that one gets it.
    """
    waiting = np.zeros((4, 0))
    for chunk in chunks:
        usable = np.isfinite(chunk).all(axis=0) & (chunk[0] < n_samples)
        rows = np.hstack([waiting, chunk[:, usable]])
        waiting = rows[:, -1:]
        if rows.shape[1] > 1:
            runs = _runs(rows[:, :-1], rows[0, 1:], period_s)
            steps_s = np.diff(rows[1]) - (np.diff(rows[0]) - 1) * period_s
            is_own = ~is_bunched(steps_s, period_s)
            is_own[-1] |= not is_own.any()  # stamps that stand still must not vanish unseen
            yield runs[:, is_own]
    if waiting.size:
        yield _runs(waiting, np.array([n_samples]), period_s)


def gather(chunks: Iterable[Floats], n_samples: int, period_s: float) -> TimestampSummary:
    width = max(1, math.ceil(POINT_S / period_s), math.ceil(n_samples / MAX_POINTS))
    points = np.empty((8, n_samples // width + 1))
    waiting = np.zeros((4, 0))
    count = 0
    for stamps in own_stamps(chunks, n_samples, period_s):
        waiting = np.hstack([waiting, stamps])
        whole = np.searchsorted(waiting[0], waiting[0, -1] // width * width)
        done = _summed_up(waiting[:, :whole], width)
        waiting = waiting[:, whole:]
        points[:, count : count + done.shape[1]] = done
        count += done.shape[1]
    return TimestampSummary(*np.hstack([points[:, :count], _summed_up(waiting, width)]))


def _runs(rows: Floats, stops: Floats, period_s: float) -> Floats:
    first, stamp_s, correction_s, arrival_s = rows
    age_s = arrival_s - stamp_s - correction_s - (stops - 1 - first) * period_s
    return np.array([stops - 1, stamp_s - first * period_s, correction_s, age_s])


def _summed_up(stamps: Floats, width: int) -> Floats:
    stretch = stamps[0] // width
    starts = np.flatnonzero(np.diff(stretch, prepend=-1))
    counts = np.diff(starts, append=len(stretch))
    order = np.lexsort((stamps[1], stretch))
    early = order[starts]
    middle = order[starts + (counts - 1) // 2]
    return np.vstack(
        [stamps[:2, starts], stamps[:2, early], stamps[:2, middle], stamps[2:, starts]]
    )
