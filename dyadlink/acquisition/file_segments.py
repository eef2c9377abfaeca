"""Fits the timestamps of another program's XDF file, and finds its gaps and clock jumps.

They get the same offline fit as a live amplifier's. All times count from the file's start.
"""

import math
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.device.offline import ClockSegment, fit_sample_clock
from dyadlink.sync.device.plausibility import MAX_EARLY_S, MAX_RATE_ERROR, MAX_RATE_RATIO

TIMESTAMPS_AT_ONCE = 100_000
# LSL timestamps a chunk's samples at the nominal rate, and the recorder's clock correction
# stretches that by up to this.
MAX_DRIFT = 2e-4
# Timestamps that are regular for longer than any chunk were made by counting samples. Those are
# passed to the fit this often.
MAX_CHUNK_S = 2.0
COUNTED_EVERY_S = 0.1
# LabRecorder measures each clock every 5 s, so no sample is much later than the last measurement.
AFTER_LAST_MEASUREMENT_S = 60.0
# Without such measurements, a step up to this long may be a gap.
MAX_GAP_S = 3600.0
# No source sends a longer packet than this.
MAX_PACKET_S = 0.25
# Segments are kept almost two periods apart, so that a missing sample shows between them.
MIN_APART_PERIODS = 1.9
# Fewer samples than this say nothing about a rate.
MIN_SAMPLES_FOR_RATE = 100
# The fit is limited to MAX_RATE_RATIO, so a rate near that has not followed the timestamps.
MAX_FITTED_RATIO = 0.9 * MAX_RATE_RATIO


class FileSegment(NamedTuple):
    """Samples among which none was lost: (knots,) numbers from first to last, and their times."""

    samples: Floats
    times_s: Floats


class FileTiming(NamedTuple):
    """A file's segments, the rate to play it at, and sentences for the user on what was found."""

    segments: list[FileSegment]
    sfreq: float
    remarks: list[str]


class _Break(NamedTuple):
    """A gap or a jump, after the sample at `at_s`."""

    size_s: float
    at_s: float


def fit_file_timestamps(
    timestamps_s: Floats, nominal_sfreq: float, clock_measured_s: float | None
) -> FileTiming:
    """Returns the timing of a stream with these timestamps, (samples,).

    `clock_measured_s` is when the recorder last measured the stream's clock, if it ever did.
    """
    period_s = 1 / nominal_sfreq
    chunks = [
        _as_recorded(timestamps_s, first, period_s)
        for first in range(0, len(timestamps_s), TIMESTAMPS_AT_ONCE)
    ]
    fitted = fit_sample_clock(lambda: chunks, len(timestamps_s), 1 / period_s)
    segments, remarks = _lay_end_to_end(fitted, period_s, clock_measured_s)

    n_periods = sum(float(np.ptp(segment.samples)) for segment in segments)
    duration_s = sum(float(np.ptp(segment.times_s)) for segment in segments)
    sfreq = nominal_sfreq
    if n_periods > MIN_SAMPLES_FOR_RATE:
        sfreq = n_periods / duration_s if duration_s > 0 else math.inf
    ratio = sfreq / nominal_sfreq
    if max(ratio, 1 / ratio) > MAX_FITTED_RATIO or not _keeps_most(segments, timestamps_s):
        ends = np.unique([0.0, len(timestamps_s) - 1])
        remark = (
            f"Its timestamps make no sense at about {nominal_sfreq:g} Hz. It is played by its "
            "count of samples, so it shows no gaps and may not be aligned with other streams."
        )
        return FileTiming([FileSegment(ends, ends / nominal_sfreq)], nominal_sfreq, [remark])
    if abs(ratio - 1) <= MAX_RATE_ERROR:
        return FileTiming(segments, nominal_sfreq, remarks)
    sfreq = round(sfreq, 2)
    remarks.append(
        f"It declares {nominal_sfreq:g} Hz, but its timestamps show {sfreq:g} Hz. It is played by "
        "its timestamps."
    )
    return FileTiming(segments, sfreq, remarks)


def _as_recorded(timestamps_s: Floats, first: int, period_s: float) -> Floats:
    """Returns the next timestamps as our `Stamps` stream would hold them: (4, chunks sent).

    A file does not say when its samples arrived, so each chunk is taken to have been on time.
    """
    part_s = timestamps_s[first : first + TIMESTAMPS_AT_ONCE]
    with np.errstate(invalid="ignore"):
        is_derived = np.abs(np.diff(part_s, prepend=-np.inf) / period_s - 1) < MAX_DRIFT
    run_lengths = np.diff(np.flatnonzero(~is_derived), append=len(part_s))
    is_counted = np.repeat(run_lengths * period_s > MAX_CHUNK_S, run_lengths)
    is_due = np.arange(len(part_s)) % math.ceil(COUNTED_EVERY_S / period_s) == 0
    starts = np.flatnonzero(~is_derived | (is_counted & is_due))
    lasts = np.append(starts[1:], len(part_s)) - 1
    counted_back_s = part_s[lasts] - (lasts - starts) * period_s
    corrections_s = np.zeros(len(starts))
    return np.array([first + starts, counted_back_s, corrections_s, part_s[lasts]])


def _lay_end_to_end(
    fitted: list[ClockSegment], period_s: float, clock_measured_s: float | None
) -> tuple[list[FileSegment], list[str]]:
    """Removes the clock jumps, and leaves a gap after each segment. Also returns the remarks."""
    segments: list[FileSegment] = []
    jumps = []
    gaps = []
    shift_s = 0.0  # undoes all the jumps so far
    for segment in fitted:
        samples = np.unique(np.minimum(segment.knot_samples, segment.stop - 1))
        times_s = segment.times_s(samples) + shift_s
        if not segments:
            segments.append(FileSegment(samples, times_s))
            continue
        end_s = segments[-1].times_s[-1]
        step_s = times_s[0] - end_s - period_s
        if _is_jump(step_s, end_s, clock_measured_s):
            jumps.append(_Break(step_s, end_s))
            shift_s -= step_s
            times_s = times_s - step_s
        # The two segments may touch or overlap, so this one's first samples may have to go.
        first_s = end_s + MIN_APART_PERIODS * period_s
        first = math.ceil(np.interp(first_s, times_s, samples, right=segment.stop))
        if first >= segment.stop:
            continue
        samples = np.unique(np.maximum(samples, first))[: segment.stop - first]
        times_s = segment.times_s(samples) + shift_s
        gaps.append(_Break(times_s[0] - end_s - period_s, end_s))
        segments.append(FileSegment(samples, times_s))
    return segments, _describe(jumps, gaps)


def _is_jump(step_s: float, at_s: float, clock_measured_s: float | None) -> bool:
    """Returns whether there was no time for a step. Any other may be lost samples."""
    max_gap_s = MAX_GAP_S
    if clock_measured_s is not None:
        remaining_s = clock_measured_s + AFTER_LAST_MEASUREMENT_S - at_s
        if remaining_s > 0:
            max_gap_s = max(remaining_s, MAX_EARLY_S)
    return not -MAX_EARLY_S < step_s < max_gap_s


def _keeps_most(segments: list[FileSegment], timestamps_s: Floats) -> bool:
    """Returns whether at least half of the samples lie in segments, and after the file's start.

    Timestamps that never advance pass for one late packet, which is counted back to before it.
    """
    start_s = timestamps_s[np.isfinite(timestamps_s)][0] - MAX_PACKET_S
    n_kept = 0.0
    for samples, times_s in segments:
        n_kept += samples[-1] + 1 - np.interp(start_s, times_s, samples)
    return bool(2 * n_kept >= len(timestamps_s))


def _describe(jumps: list[_Break], gaps: list[_Break]) -> list[str]:
    remarks = []
    if jumps:
        remarks.append(
            f"Its timestamps jump by {jumps[0].size_s:+.1f} s at {jumps[0].at_s:.1f} s. It is "
            "played on as if no time had passed, so from there it may not be aligned with other "
            "streams."
        )
    if gaps:
        noun = "break" if len(gaps) == 1 else "breaks"
        missing_s = sum(gap.size_s for gap in gaps)
        remarks.append(
            f"Its timestamps show {len(gaps)} {noun}, the first at {gaps[0].at_s:.1f} s, with "
            f"{missing_s:.3f} s missing in all. The analysis rejects the data there."
        )
    return remarks
