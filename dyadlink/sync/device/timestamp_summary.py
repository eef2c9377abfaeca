"""Reduces the timestamps of a recording to a bounded number of points, chunk by chunk.

The input is a recording's `Stamps` stream, as chunks of shape (4, n). Its rows are a sample's
number, the source's timestamp for it, LSL's clock correction, and the time of arrival. Timestamps
that are not stored follow the last stored one at the nominal rate.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.jitter_model import is_bunched
from dyadlink.sync.device.rises import smallest_step_s, sudden_changes_s

# A point summarises this long, or longer if there would otherwise be too many. It ends early where
# the timestamps rise suddenly, so that each loss lies between two points.
POINT_S = 0.02
MAX_POINTS = 200_000
# This many timestamps are summarised at a time, which is enough to show their jitter.
BATCH_TIMESTAMPS = 1000

# The rows of a `Stamps` chunk,
SAMPLE, TIMESTAMP, CORRECTION, ARRIVAL = range(4)
# and the two that differ in the chunks of `independent_timestamps`.
OFFSET = 1
LATENCY = 3
N_ROWS = 4


@dataclass(frozen=True)
class TimestampSummary:
    """Points that each summarise the timestamps of a short run of samples.

    Every field is (points,). Three timestamps of the run are kept, each as a sample number and an
    offset: the first, the earliest (with the least offset) and the median, which may lie between
    two samples.
    """

    first_sample: Floats
    first_s: Floats
    earliest_sample: Floats
    earliest_s: Floats
    median_sample: Floats
    median_s: Floats
    # For the first timestamp: LSL's clock correction, and how old it was when it arrived.
    correction_s: Floats
    latency_s: Floats
    # The sample of the last timestamp, with which the run ends.
    last_sample: Floats

    def __len__(self) -> int:
        return len(self.first_sample)

    def __getitem__(self, which: slice | Flags) -> "TimestampSummary":
        return TimestampSummary(
            *(getattr(self, field.name)[which] for field in dataclasses.fields(self))
        )

    def by_arrival(self) -> "TimestampSummary":
        """Returns the same points, as if each had been timestamped when it arrived."""
        sample = self.first_sample
        arrival_s = self.first_s + self.correction_s + self.latency_s
        zeros = np.zeros(len(self))
        return TimestampSummary(
            sample, arrival_s, sample, arrival_s, sample, arrival_s, zeros, zeros, self.last_sample
        )


def independent_timestamps(
    chunks: Iterable[Floats], n_samples: int, period_s: float
) -> Iterator[Floats]:
    """Yields the timestamps that the source did not derive from others, as chunks of (4, n).

    The rows are SAMPLE, OFFSET, CORRECTION and LATENCY.
    """
    # A stored timestamp's run of samples ends at the next one, which may be in the next chunk.
    pending = np.zeros((N_ROWS, 0))
    for chunk in chunks:
        is_usable = np.isfinite(chunk).all(axis=0) & (chunk[SAMPLE] < n_samples)
        stored = np.hstack([pending, chunk[:, is_usable]])
        pending = stored[:, -1:]
        if stored.shape[1] < 2:
            continue
        # From the last sample of each run to the first of the next.
        steps_s = np.diff(stored[TIMESTAMP]) - (np.diff(stored[SAMPLE]) - 1) * period_s
        is_independent = ~is_bunched(steps_s, period_s)
        if not is_independent.any():  # timestamps that never advance must not vanish unseen
            is_independent[-1] = True
        yield _run_ends(stored[:, :-1], stored[SAMPLE, 1:], period_s)[:, is_independent]
    if pending.size:
        yield _run_ends(pending, np.array([n_samples]), period_s)


def summarise(chunks: Iterable[Floats], n_samples: int, period_s: float) -> TimestampSummary:
    """Returns the points of a whole recording, without ever holding all its timestamps."""
    width = max(1, math.ceil(POINT_S / period_s), math.ceil(n_samples / MAX_POINTS))  # samples
    parts = []
    pending = np.zeros((N_ROWS, 0))
    for timestamps in independent_timestamps(chunks, n_samples, period_s):
        pending = np.hstack([pending, timestamps])
        if pending.shape[1] < BATCH_TIMESTAMPS:
            continue
        points = _to_points(pending, width, period_s)
        parts.append(points[:, :-1])  # the last point may go on in the next chunk
        pending = pending[:, pending[SAMPLE] >= points[0, -1]]
    return TimestampSummary(*np.hstack([*parts, _to_points(pending, width, period_s)]))


def _run_ends(stored: Floats, stops: Floats, period_s: float) -> Floats:
    """Returns the timestamp of each run's last sample, from which the source counted back."""
    first, timestamp_s, correction_s, arrival_s = stored
    last = stops - 1
    offset_s = timestamp_s - first * period_s
    latency_s = arrival_s - timestamp_s - correction_s - (last - first) * period_s
    return np.array([last, offset_s, correction_s, latency_s])


def _to_points(timestamps: Floats, width: int, period_s: float) -> Floats:
    """Returns the fields of `TimestampSummary` as rows, with a point for each `width` samples."""
    point = timestamps[SAMPLE] // width
    at_s = timestamps[SAMPLE] * period_s
    point[1:] += np.cumsum(
        sudden_changes_s(at_s, timestamps[OFFSET], smallest_step_s(period_s)) > 0
    )
    first = np.flatnonzero(np.diff(point, prepend=-1))
    counts = np.diff(first, append=len(point))
    by_offset = np.lexsort((timestamps[OFFSET], point))
    earliest = by_offset[first]
    pairs = timestamps[: OFFSET + 1]
    # Of two in the middle, the lower alone would be early by up to 0.56 standard deviations.
    lower = by_offset[first + (counts - 1) // 2]
    upper = by_offset[first + counts // 2]
    median = (pairs[:, lower] + pairs[:, upper]) / 2
    rest = timestamps[CORRECTION:, first]
    last_sample = timestamps[SAMPLE, first + counts - 1]
    return np.vstack([pairs[:, first], pairs[:, earliest], median, rest, last_sample])
