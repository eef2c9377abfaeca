"""Plays a file whose samples have stamps of their own, at the times that those stamps show.

The stamps get the same fit in hindsight as a live amplifier's. The samples are then interpolated
onto even times, so that the rest of a site can play this file like any other.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dyadlink.hardware.device import Device, DeviceMarker
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.files.xdf import XdfStream
from dyadlink.signals import Floats
from dyadlink.sinc import kaiser_sinc
from dyadlink.sync.device.offline import fit_sample_clock
from dyadlink.sync.device.plausibility import MAX_EARLY_S, MAX_RATE_ERROR, MAX_RATE_RATIO

# A Kaiser-windowed sinc over this many samples to each side is within 0.01 % up to 0.4 of the rate.
REACH = 16
KAISER_BETA = 9.0
# The kernel is interpolated in this table. `SincInterpolator` rounds positions instead, which
# modulates strong mains noise into the bands of the analysis.
_DISTANCES = np.linspace(0, REACH, 1024 * REACH + 1)
_KERNEL = kaiser_sinc(_DISTANCES, REACH, KAISER_BETA)
# Points computed together. More would waste work on samples out of their reach.
BATCH = 128
STAMPS_AT_ONCE = 100_000
# LSL dates a chunk's samples at the nominal rate, and the recorder's clock stretches that a bit.
MAX_DRIFT = 2e-4
# Stamps that are even for longer than any chunk were counted. They get a row this often.
MAX_CHUNK_S = 2.0
ROW_S = 0.1
# LabRecorder measures each clock every 5 s, so no sample is much later than the last measurement.
UNWATCHED_S = 60.0
MAX_GAP_S = 3600.0
MAX_PACKET_S = 0.25
# Fewer samples than this say nothing about a rate.
MIN_JUDGED = 100


class _FileSegment(NamedTuple):
    """Samples between which none was lost: numbers from the first to the last, and their times."""

    samples: Floats
    times_s: Floats


def apply_file_timestamps(source: Device | SeekableSource) -> Device | SeekableSource:
    return TimestampedFile(source) if isinstance(source, XdfStream) else source


class TimestampedFile:
    """Where samples were lost there is NaN, and a trigger channel keeps its level."""

    def __init__(self, stream: XdfStream) -> None:
        self._stream = stream
        self.remarks = list(stream.remarks)
        nominal = sfreq = stream.layout.sfreq
        self._runs = self._fitted()
        counted, spanned_s = (sum(float(np.ptp(run[at])) for run in self._runs) for at in (0, 1))
        # A fit is held to `MAX_RATE_RATIO`, so one that is near that has not followed the stamps.
        ratio = counted / max(spanned_s, 1e-9) / nominal if counted > MIN_JUDGED else 1.0
        if max(ratio, 1 / ratio) > 0.9 * MAX_RATE_RATIO or not self._keeps_most():
            samples = np.unique([0.0, len(stream.timestamps_s) - 1])
            self._runs = [_FileSegment(samples, samples / nominal)]
            self.remarks = [
                *stream.remarks,
                f"Its stamps make no sense at about {nominal:g} Hz. It is played by its count of "
                "samples, so it shows no gaps and may not be aligned with other streams.",
            ]
        elif abs(ratio - 1) > MAX_RATE_ERROR:
            sfreq = round(counted / spanned_s, 2)
            self.remarks.append(
                f"It declares {nominal:g} Hz, but its stamps show {sfreq:g} Hz. It is played by "
                "its stamps."
            )
        self._starts_s = np.array([run.times_s[0] for run in self._runs])
        self.layout = replace(stream.layout, sfreq=sfreq)
        self.info = stream.info
        if self.info is not None:
            with self.info._unlock():
                self.info["sfreq"] = sfreq
        self.n_samples: int | None = max(0, math.floor(self._runs[-1].times_s[-1] * sfreq + 1.5))
        self.markers = [DeviceMarker(at * sfreq / nominal, text) for at, text in stream.markers]
        self._is_stim = np.array([channel.type == "stim" for channel in self.layout.channels])

    def read(self, start: int, stop: int) -> Floats:
        data = np.empty((len(self._is_stim), stop - start), self.layout.dtype)
        for at in range(start, stop, BATCH):
            times_s = np.arange(at, min(at + BATCH, stop)) / self.layout.sfreq
            half_s = 0.5 / self.layout.sfreq
            which = np.maximum(0, self._starts_s.searchsorted(times_s + half_s, "right") - 1)
            for number in np.unique(which):
                points = np.flatnonzero(which == number)
                data[:, at - start + points] = self._values(self._runs[number], times_s[points])
        return data

    def _values(self, run: _FileSegment, times_s: Floats) -> Floats:
        positions = np.interp(times_s, run.times_s, run.samples)
        numbers = np.arange(int(positions[0]) + 1 - REACH, int(positions[-1]) + 1 + REACH)
        held = np.clip(numbers, int(run.samples[0]), int(run.samples[-1]))
        near = self._stream.read(int(held[0]), int(held[-1]) + 1)[:, held - held[0]]
        distance = np.abs(numbers[:, None] - positions)
        weights = np.interp(distance, _DISTANCES, _KERNEL)
        # Exactly unit gain at 0 Hz: an electrode's offset is a thousand times its signal.
        weights /= weights.sum(axis=0)
        missing = ~np.isfinite(near)
        values: Floats = np.where(missing, 0, near) @ weights
        if missing.any():
            values[missing @ (distance < REACH)] = np.nan
        outside_s = np.abs(times_s - np.clip(times_s, run.times_s[0], run.times_s[-1]))
        values[:, outside_s > 0.5 / self.layout.sfreq] = np.nan
        if self._is_stim.any():
            values[self._is_stim] = self._codes(run, times_s, near[self._is_stim], int(numbers[0]))
        return values

    def _codes(self, run: _FileSegment, times_s: Floats, codes: Floats, first: int) -> Floats:
        """The nearest sample's, but a pulse of one sample is not stepped over."""
        before_s = times_s - 1 / self.layout.sfreq
        last, at = np.rint(np.interp([before_s, times_s], run.times_s, run.samples) - first)
        own, passed, earlier = (codes[:, at.astype(int) - back] for back in range(3))
        return np.where((at - last > 1) & (own == earlier), passed, own)

    def _fitted(self) -> list[_FileSegment]:
        stamps_s = self._stream.timestamps_s
        period_s = 1 / self._stream.layout.sfreq

        rows = [_rows(stamps_s, at, period_s) for at in range(0, len(stamps_s), STAMPS_AT_ONCE)]
        segments = fit_sample_clock(lambda: rows, len(stamps_s), 1 / period_s)
        runs: list[_FileSegment] = []
        shift_s = 0.0
        jumps = []
        gaps = []
        for segment in segments:
            samples = np.unique(np.minimum(segment.knot_samples, segment.stop - 1))
            times_s = segment.times_s(samples) + shift_s
            end_s = runs[-1].times_s[-1] if runs else 0.0
            step_s = times_s[0] - end_s - period_s
            if runs and self._is_jump(step_s, end_s):
                jumps.append((step_s, end_s))
                shift_s = shift_s - step_s
                times_s = times_s - step_s
            if runs:  # the two sides may touch or overlap, but a break must show as a gap
                first_s = end_s + 1.9 * period_s
                first = math.ceil(np.interp(first_s, times_s, samples, right=segment.stop))
                samples = np.unique(np.maximum(samples, first))[: segment.stop - first]
                times_s = segment.times_s(samples) + shift_s
            if len(samples):
                gaps += [(times_s[0] - end_s - period_s, end_s)] if runs else []
                runs.append(_FileSegment(samples, times_s))
        self._remark(jumps, gaps)
        return runs

    def _keeps_most(self) -> bool:
        """Stamps that stand still pass for one late packet, which is dated back from them."""
        stamps_s = self._stream.timestamps_s
        first_s = stamps_s[np.isfinite(stamps_s)][0] - MAX_PACKET_S
        kept = sum(r.samples[-1] + 1 - np.interp(first_s, r.times_s, r.samples) for r in self._runs)
        return bool(2 * kept >= len(stamps_s))

    def _is_jump(self, step_s: float, at_s: float) -> bool:
        """A step for which there was no time. Any other may be lost samples."""
        watched_s = self._stream.clock_measured_s
        left_s = -1.0 if watched_s is None else watched_s + UNWATCHED_S - at_s
        return not -MAX_EARLY_S < step_s < (max(left_s, MAX_EARLY_S) if left_s > 0 else MAX_GAP_S)

    def _remark(self, jumps: list[tuple[float, float]], gaps: list[tuple[float, float]]) -> None:
        if jumps:
            self.remarks.append(
                f"Its stamps jump by {jumps[0][0]:+.1f} s at {jumps[0][1]:.1f} s. It is played on "
                "as if no time had passed, so from there it may not be aligned with other streams."
            )
        if gaps:
            self.remarks.append(
                f"Its stamps show {len(gaps)} break{'s' * (len(gaps) > 1)}, the first at "
                f"{gaps[0][1]:.1f} s, with {sum(size_s for size_s, _ in gaps):.3f} s missing in "
                "all. They are left out of the analysis."
            )


def _rows(stamps_s: Floats, first: int, period_s: float) -> Floats:
    """What a recording of ours would have of these stamps: one row for each chunk that was sent.

    A file does not say when its samples arrived, so each chunk is taken to have been on time.
    """
    part_s = stamps_s[first : first + STAMPS_AT_ONCE]
    with np.errstate(invalid="ignore"):
        is_dated = np.abs(np.diff(part_s, prepend=-np.inf) / period_s - 1) < MAX_DRIFT
    starts = np.flatnonzero(~is_dated)
    counts = np.diff(starts, append=len(part_s))
    is_counted = np.repeat(counts * period_s > MAX_CHUNK_S, counts)
    is_due = np.arange(len(part_s)) % math.ceil(ROW_S / period_s) == 0
    starts = np.flatnonzero(~is_dated | is_counted & is_due)
    lasts = np.append(starts[1:], len(part_s)) - 1
    dated_s = part_s[lasts] - (lasts - starts) * period_s
    return np.array([first + starts, dated_s, 0 * starts, part_s[lasts]])
