"""Fits a sample clock offline around the gaps whose place and length a driver has counted.

The gaps are closed for the fit and reopened after it. So the timestamps need not show them, and
cannot misplace them.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.device.offline import ClockSegment, fit_sample_clock, ranges_within
from dyadlink.sync.device.timestamp_summary import ARRIVAL, SAMPLE, TIMESTAMP


def fit_around_gaps(
    read_timestamps: Callable[[], Iterable[Floats]],
    n_samples: int,
    nominal_sfreq: float,
    delay_s: float,
    gaps_s: Mapping[int, float],
) -> list[ClockSegment]:
    """As `fit_sample_clock`. `gaps_s` maps a sample's number to the time missing just before it."""
    places = np.array(sorted(gaps_s), dtype=int)
    # The time missing in the first 0, 1, 2, ... gaps.
    missing_s = np.cumsum([0.0, *(gaps_s[place] for place in sorted(gaps_s))])

    def read_with_gaps_closed() -> Iterator[Floats]:
        for chunk in read_timestamps():
            closed = np.array(chunk, dtype=float)
            closed[[TIMESTAMP, ARRIVAL]] -= missing_s[places.searchsorted(chunk[SAMPLE], "right")]
            yield closed

    segments = []
    for whole in fit_sample_clock(read_with_gaps_closed, n_samples, nominal_sfreq, delay_s):
        cuts = places[(whole.first < places) & (places < whole.stop)].tolist()
        for first, stop in itertools.pairwise([whole.first, *cuts, whole.stop]):
            # A gap before the very first sample is no step within the recording.
            gap_s = gaps_s.get(first, 0.0) if first else 0.0
            shift_s = missing_s[places.searchsorted(first, "right")]
            segments.append(_cut_out(whole, first, stop, gap_s, shift_s))
    return segments


def _cut_out(
    whole: ClockSegment, first: int, stop: int, gap_s: float, shift_s: float
) -> ClockSegment:
    """Returns a part of a segment, which follows a gap of `gap_s` and is `shift_s` later."""
    inner = whole.knot_samples
    knots = np.concatenate([[first], inner[(first < inner) & (inner < stop)], [stop]])
    is_first_part = first == whole.first
    return dataclasses.replace(
        whole,
        first=first,
        stop=stop,
        knot_samples=knots,
        knot_times_s=whole.times_s(knots) + shift_s,
        step_s=whole.step_s + gap_s if is_first_part else gap_s,
        anomalies=whole.anomalies if is_first_part else [],
        mistimed=ranges_within(np.array(whole.mistimed, dtype=int).reshape(-1, 2), first, stop),
    )
