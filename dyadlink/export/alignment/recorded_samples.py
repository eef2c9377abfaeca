"""Reads a stream's recorded samples once, for their live times and for those that are no data."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.acquisition.gaps import is_missing
from dyadlink.assessment.impossible import PossibleValues
from dyadlink.export.dataset.timeline import Segment
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats
from dyadlink.sync.device.offline import ranges_within
from dyadlink.sync.device.outliers import true_runs


class SampleScan(NamedTuple):
    """What one reading of all the samples shows."""

    # (n,) The stored times of the samples that were asked for.
    live_s: Floats
    # (chunks, 2) The first sample and the stop of each chunk that has NaN, infinity or an
    # impossible value.
    not_finite: NDArray[np.int_]


def scan_samples(recording: SiteRecording, number: int, samples: Floats) -> SampleScan:
    """Reads the stream `number`. `samples` are (n,) ascending sample numbers."""
    live_s = np.empty(len(samples))
    not_finite = []
    possible = PossibleValues(recording.layout(number).channels)
    first = 0
    for block in recording.blocks(number):
        stop = first + len(block)
        own = slice(*samples.searchsorted([first, stop]))
        live_s[own] = block.times_s[samples[own].astype(int) - first]
        if not np.isfinite(possible.or_nan(block.data)).all():
            not_finite.append((first, stop))
        first = stop
    return SampleScan(live_s, np.array(not_finite, dtype=int).reshape(-1, 2))


def without_missing(
    segment: Segment, rows: list[int], not_finite: NDArray[np.int_]
) -> list[Segment]:
    """Returns the parts of a segment between the samples in which none of `rows` is a number."""
    edges = [segment.first]
    for first, stop in ranges_within(not_finite, segment.first, segment.last + 1):
        for since, until in true_runs(is_missing(segment.read(first, stop), rows)):
            edges += [first + since, first + until]
    if len(edges) == 1:
        return [segment]
    edges.append(segment.last + 1)

    parts = []
    for first, stop in zip(edges[::2], edges[1::2], strict=True):
        if stop > first:
            inner = segment.samples[slice(*segment.samples.searchsorted([first, stop]))]
            samples = np.unique([first, *inner, stop - 1]).astype(float)
            times_s = segment.time_of(samples)
            parts.append(dataclasses.replace(segment, samples=samples, times_s=times_s))
    return parts
