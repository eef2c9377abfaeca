"""Resamples a file whose samples have timestamps of their own onto regular times.

The timestamps are fitted (`file_segments.py`), and the samples are then interpolated with a
Kaiser-windowed sinc. So the rest of a site can play this file like any other.
"""

import math

import numpy as np
from msgspec.structs import replace

from dyadlink.acquisition.file_segments import FileSegment, fit_file_timestamps
from dyadlink.hardware.device import Device, DeviceMarker
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.files.xdf import XdfStream
from dyadlink.signals import Floats
from dyadlink.sinc import kaiser_sinc

# A Kaiser-windowed sinc over this many samples to each side is within 0.01 % up to 0.4 of the rate.
HALF_WIDTH = 16
KAISER_BETA = 9.0
# The kernel is interpolated in this table. `SincInterpolator` rounds positions instead, which
# modulates strong mains noise into the bands of the analysis.
_DISTANCES = np.linspace(0, HALF_WIDTH, 1024 * HALF_WIDTH + 1)
_KERNEL = kaiser_sinc(_DISTANCES, HALF_WIDTH, KAISER_BETA)
# So many samples are computed together. More would waste work on samples beyond their kernels.
BATCH_SAMPLES = 128


def apply_file_timestamps(source: Device | SeekableSource) -> Device | SeekableSource:
    """Returns an XDF stream as a `TimestampedFile`, and any other source as it is."""
    return TimestampedFile(source) if isinstance(source, XdfStream) else source


class TimestampedFile:
    """An XDF stream as a `SeekableSource`, whose sample n lies at n / sfreq of the file's time.

    Where samples were lost there is NaN, except in a trigger channel, which keeps its level.
    """

    def __init__(self, stream: XdfStream) -> None:
        self._stream = stream
        nominal_sfreq = stream.layout.sfreq
        timing = fit_file_timestamps(stream.timestamps_s, nominal_sfreq, stream.clock_measured_s)
        sfreq = timing.sfreq
        self._segments = timing.segments
        self._starts_s = np.array([segment.times_s[0] for segment in timing.segments])
        self._is_stim = np.array([channel.type == "stim" for channel in stream.layout.channels])
        self.remarks = [*stream.remarks, *timing.remarks]
        self.interpretation = stream.interpretation
        self.layout = replace(stream.layout, sfreq=sfreq)
        self.info = stream.info
        if self.info is not None:
            with self.info._unlock():
                self.info["sfreq"] = sfreq
        # Up to and including the sample that is nearest to the last timestamp.
        end_s = timing.segments[-1].times_s[-1]
        self.n_samples: int | None = max(0, math.floor(end_s * sfreq + 1.5))
        self.markers = [
            DeviceMarker(sample * sfreq / nominal_sfreq, text) for sample, text in stream.markers
        ]

    def read(self, start: int, stop: int) -> Floats:
        """Returns the regular samples from `start` to before `stop`, as (channels, samples)."""
        data = np.empty((len(self._is_stim), stop - start), self.layout.dtype)
        half_period_s = 0.5 / self.layout.sfreq
        for first in range(start, stop, BATCH_SAMPLES):
            times_s = np.arange(first, min(first + BATCH_SAMPLES, stop)) / self.layout.sfreq
            n_begun = self._starts_s.searchsorted(times_s + half_period_s, "right")
            segment_numbers = np.maximum(0, n_begun - 1)
            for number in np.unique(segment_numbers):
                picks = np.flatnonzero(segment_numbers == number)
                values = self._interpolate(self._segments[number], times_s[picks])
                data[:, first - start + picks] = values
        return data

    def _interpolate(self, segment: FileSegment, times_s: Floats) -> Floats:
        """Returns one segment's values at increasing times, as (channels, times)."""
        positions = np.interp(times_s, segment.times_s, segment.samples)
        first = int(positions[0]) + 1 - HALF_WIDTH
        numbers = np.arange(first, int(positions[-1]) + 1 + HALF_WIDTH)
        # Beyond the segment's ends, its first and last sample are repeated.
        clipped = np.clip(numbers, int(segment.samples[0]), int(segment.samples[-1]))
        source = self._stream.read(int(clipped[0]), int(clipped[-1]) + 1)[:, clipped - clipped[0]]

        distances = np.abs(numbers[:, None] - positions)  # (source samples, times)
        weights = np.interp(distances, _DISTANCES, _KERNEL)
        # Exactly unit gain at 0 Hz: an electrode's offset is a thousand times its signal.
        weights /= weights.sum(axis=0)
        is_missing = ~np.isfinite(source)
        values: Floats = np.where(is_missing, 0, source) @ weights

        if is_missing.any():
            # The analysis must get nothing that was interpolated across a missing sample.
            values[is_missing @ (distances < HALF_WIDTH)] = np.nan
        outside_s = np.abs(times_s - np.clip(times_s, segment.times_s[0], segment.times_s[-1]))
        values[:, outside_s > 0.5 / self.layout.sfreq] = np.nan
        if self._is_stim.any():
            values[self._is_stim] = self._pick_codes(segment, times_s, source[self._is_stim], first)
        return values

    def _pick_codes(
        self, segment: FileSegment, times_s: Floats, codes: Floats, first: int
    ) -> Floats:
        """Returns the nearest sample's codes, but never steps over a pulse of one sample.

        `codes` is (trigger channels, samples), from the file's sample `first` on.
        """

        def nearest(at_s: Floats) -> Floats:
            positions = np.interp(at_s, segment.times_s, segment.samples)
            return np.asarray(np.rint(positions - first))

        here = nearest(times_s).astype(int)
        skips_one = here - nearest(times_s - 1 / self.layout.sfreq) > 1
        hides_pulse = skips_one & (codes[:, here] == codes[:, here - 2])
        return np.where(hides_pulse, codes[:, here - 1], codes[:, here])
