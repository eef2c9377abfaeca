"""Fits a sample clock in hindsight around the gaps whose place and length a driver has counted."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.device.offline import ClockSegment, fit_sample_clock


def fit_around_gaps(
    read_stamps: Callable[[], Iterable[Floats]],
    n_samples: int,
    nominal_sfreq: float,
    delay_s: float,
    gaps_s: Mapping[int, float],
) -> list[ClockSegment]:
    """As `fit_sample_clock`. `gaps_s` has the time that is missing before some of the samples.

    They are closed up for the fit, so stamps need not show them, and cannot misplace them.
    """
    places = np.array(sorted(gaps_s), dtype=int)
    closed_s = np.cumsum([0.0, *(gaps_s[place] for place in sorted(gaps_s))])

    def read_closed() -> Iterator[Floats]:
        for rows in read_stamps():
            closed = np.array(rows, dtype=float)
            closed[[1, 3]] -= closed_s[np.searchsorted(places, rows[0], "right")]  # stamp, arrival
            yield closed

    segments = []
    for whole in fit_sample_clock(read_closed, n_samples, nominal_sfreq, delay_s):
        cuts = places[(whole.first < places) & (places < whole.stop)].tolist()
        for first, stop in itertools.pairwise([whole.first, *cuts, whole.stop]):
            inner = whole.knot_samples
            knots = np.concatenate([[first], inner[(first < inner) & (inner < stop)], [stop]])
            is_head = first == whole.first
            part = dataclasses.replace(
                whole,
                first=first,
                stop=stop,
                knot_samples=knots,
                knot_times_s=whole.times_s(knots) + closed_s[places.searchsorted(first, "right")],
                step_s=is_head * whole.step_s + (gaps_s.get(first, 0.0) if first else 0.0),
                anomalies=whole.anomalies if is_head else [],
            )
            segments.append(part)
    return segments
