"""Fits an amplifier's sample clock offline, from all the timestamps that a recording holds.

1. The timestamps are reduced to a bounded number of points (`timestamp_summary.py`).
2. The points are split where timestamps become impossible, or LSL's clock correction is reset.
   Impossible timestamps are replaced by the times of arrival.
3. Each part gets a drift curve from one step to the next (`drift_fit.py`).
4. A second reading of the single timestamps places each step at its exact sample.
5. The samples that the timestamps cannot place to a millisecond are listed (`mistimed.py`).
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.drift_fit import (
    DriftCurve,
    find_mistimed_points,
    fit_drift_curves,
    rough_slope,
)
from dyadlink.sync.device.mistimed import MistimedPoints
from dyadlink.sync.device.outliers import true_runs
from dyadlink.sync.device.plausibility import (
    LATENCY_TOLERANCE_S,
    MAX_CORRECTION_STEP_S,
    MAX_EARLY_S,
    MAX_LATE_S,
    MAX_RATE_RATIO,
    LatencyCheck,
    TimestampAnomaly,
)
from dyadlink.sync.device.smoother import smooth_offsets
from dyadlink.sync.device.step_detection import locate_step
from dyadlink.sync.device.timestamp_summary import (
    CORRECTION,
    OFFSET,
    SAMPLE,
    TimestampSummary,
    independent_timestamps,
    summarise,
)

TIMED_BY_ARRIVAL = (
    "its timestamps were seconds from the present, so the samples are placed by their arrival"
)
# The best that LSL measures another computer's clock to, on a wired network.
CORRECTION_ERROR_S = 30e-6
# The source's least latency is this quantile of its latencies, which one wild value cannot move.
LEAST_LATENCY_QUANTILE = 0.01
# A step is looked for among the single timestamps of this many points to each side.
NEAR_POINTS = 3


@dataclass(frozen=True)
class ClockSegment:
    """The times of the recorded samples `first` to just before `stop`, among which none is lost."""

    first: int
    stop: int
    # (knots,) A piecewise linear curve from `first` to `stop`, in the recording computer's clock.
    knot_samples: Floats
    knot_times_s: Floats
    # The time that is missing before `first`. Negative if the clock went back.
    step_s: float
    # Why the source's timestamps cannot be right here, as a clause for the user. Mostly empty.
    problem: str
    # Where the timestamps are used although they disagree with the times of arrival.
    anomalies: list[TimestampAnomaly]
    # (first, stop) of the samples that the timestamps cannot place to `MAX_TIMING_ERROR_S`.
    mistimed: list[tuple[int, int]]
    # Whether the timestamps show losses that the fit could not place.
    has_hidden_steps: bool
    # The standard deviation of the timestamps about the curve, with that of LSL's correction.
    jitter_s: float

    @property
    def sfreq(self) -> float:
        """The mean effective sampling rate."""
        return (self.stop - self.first) / float(self.knot_times_s[-1] - self.knot_times_s[0])

    def times_s(self, samples: Floats) -> Floats:
        return np.asarray(np.interp(samples, self.knot_samples, self.knot_times_s))


@dataclass(frozen=True)
class _FittedPiece:
    """A segment whose first and last sample are not known exactly yet."""

    curve: DriftCurve
    # The source's own timestamps, also where the curve goes through the times of arrival.
    points: TimestampSummary
    is_by_arrival: bool
    # Sample numbers, and what converts the curve to the recording computer's clock at each.
    correction: tuple[Floats, Floats]
    mistimed: MistimedPoints

    @property
    def jitter_s(self) -> float:
        smoothed_s = np.interp(self.points.first_sample, *self.correction)
        return self.curve.noise_s + float(np.abs(self.points.correction_s - smoothed_s).mean())

    def source_levels_s(self, samples: Floats, point: int) -> Floats:
        """Returns the offsets of the source's timestamps near one point, without their jitter."""
        if self.is_by_arrival:
            return np.full(len(samples), self.points.median_s[point])
        return self.curve.at(samples)

    def knots(self, first: int, stop: int, period_s: float) -> tuple[Floats, Floats]:
        """Returns sample numbers from `first` to `stop`, and their local times."""
        inner = self.curve.samples
        inner = inner[(first + 1 < inner) & (inner < stop - 1)]
        samples = np.concatenate([[first], inner, [stop]])
        times_s = samples * period_s + self.curve.at(samples) + np.interp(samples, *self.correction)
        # Time runs forwards, at this pace at least, whatever the timestamps do.
        slowest_s = samples * period_s / MAX_RATE_RATIO
        return samples, np.maximum.accumulate(times_s - slowest_s) + slowest_s


def fit_sample_clock(
    read_timestamps: Callable[[], Iterable[Floats]],
    n_samples: int,
    nominal_sfreq: float,
    delay_s: float = 0.0,
) -> list[ClockSegment]:
    """Returns segments that cover all the samples, or none if there is no usable timestamp.

    `read_timestamps` is called up to twice, and returns the chunks of the `Stamps` stream as
    `timestamp_summary.py` describes them. `delay_s` is subtracted from every time.
    """
    period_s = 1 / nominal_sfreq
    points = summarise(read_timestamps(), n_samples, period_s)
    if not len(points):
        return []
    pieces = list(_fit_pieces(points, period_s))
    cuts = []
    if len(pieces) > 1:
        cuts = _place_cuts(pieces, independent_timestamps(read_timestamps(), n_samples, period_s))

    segments: list[ClockSegment] = []
    latency_check = LatencyCheck(period_s, delay_s)
    is_mistimed = np.concatenate([piece.mistimed.flags for piece in pieces])
    # Point i covers the samples from edges[i] to just before edges[i + 1].
    edges = np.concatenate([[0], points.last_sample[:-1] + 1, [n_samples]]).astype(int)
    mistimed = edges[np.array(true_runs(is_mistimed), dtype=int).reshape(-1, 2)]
    for piece, (first, stop) in zip(pieces, itertools.pairwise([0, *cuts, n_samples]), strict=True):
        if stop <= first:
            continue
        samples, local_s = piece.knots(first, stop, period_s)
        times_s = local_s - delay_s
        step_s = float(times_s[0] - segments[-1].knot_times_s[-1]) if segments else 0.0
        if piece.is_by_arrival:
            problem = TIMED_BY_ARRIVAL
            anomalies = []
        else:
            problem = ""
            own_points = piece.points[piece.curve.n_leading_outliers :]
            anomalies = latency_check.find_anomalies(own_points, first, stop)
        segment = ClockSegment(
            first=first,
            stop=stop,
            knot_samples=samples,
            knot_times_s=times_s,
            step_s=step_s,
            problem=problem,
            anomalies=anomalies,
            mistimed=ranges_within(mistimed, first, stop),
            has_hidden_steps=piece.mistimed.has_hidden_steps,
            jitter_s=piece.jitter_s,
        )
        segments.append(segment)
    return segments


def ranges_within(ranges: NDArray[np.int_], first: int, stop: int) -> list[tuple[int, int]]:
    """Returns the parts of ascending (n, 2) ranges that lie from `first` to just before `stop`."""
    since = ranges[:, 1].searchsorted(first, "right")
    until = ranges[:, 0].searchsorted(stop)
    return [(max(first, start), min(stop, end)) for start, end in ranges[since:until].tolist()]


def _fit_pieces(points: TimestampSummary, period_s: float) -> Iterator[_FittedPiece]:
    is_impossible = _find_impossible(points, period_s)
    is_reset = np.abs(np.diff(points.correction_s)) > MAX_CORRECTION_STEP_S
    is_edge = np.diff(is_impossible) | (is_reset & ~is_impossible[1:])
    latencies_s = points.latency_s[~is_impossible]
    least_latency_s = 0.0
    if latencies_s.size:
        least_latency_s = float(np.quantile(latencies_s, LEAST_LATENCY_QUANTILE))

    for start, stop in itertools.pairwise([0, *(np.flatnonzero(is_edge) + 1), len(points)]):
        part = points[start:stop]
        is_by_arrival = bool(is_impossible[start])
        correction: tuple[Floats, Floats]
        if is_by_arrival:
            curves = fit_drift_curves(part.by_arrival(), period_s)
            correction = (np.zeros(1), np.array([-least_latency_s]))
            mistimed = MistimedPoints(np.zeros(len(part), bool), False)  # it has a `problem`
        else:
            curves = fit_drift_curves(part, period_s)
            correction = _smooth_correction(part, period_s)
            mistimed = find_mistimed_points(part, curves, period_s)
        first_point = 0
        for curve in curves:
            own = slice(first_point, first_point + len(curve.points))
            own_mistimed = mistimed._replace(flags=mistimed.flags[own])
            yield _FittedPiece(curve, part[own], is_by_arrival, correction, own_mistimed)
            first_point = own.stop


def _find_impossible(points: TimestampSummary, period_s: float) -> Flags:
    """Returns the points with timestamps from the future, or from a clock that jumped far back.

    The timestamps of a backlog are old too, but they keep in step with the count of samples.
    """
    is_impossible = points.latency_s < -MAX_EARLY_S
    is_old = points.latency_s > MAX_LATE_S
    is_timely = ~is_impossible & ~is_old
    if not is_old.any() or not is_timely.any():
        return is_impossible
    is_timely &= points.latency_s <= np.median(points.latency_s[is_timely]) + LATENCY_TOLERANCE_S
    at_s = points.first_sample * period_s
    offsets_s = points.first_s + points.correction_s
    detrended_s = offsets_s - rough_slope(at_s[is_timely], offsets_s[is_timely], period_s) * at_s
    for start, stop in true_runs(~is_timely):
        if start == 0 or not is_old[start:stop].any():
            continue
        fall_s = detrended_s[start - 1] - detrended_s[start:stop].min()
        if fall_s > MAX_LATE_S - MAX_EARLY_S:
            is_impossible[start:stop] = True
    return is_impossible


def _smooth_correction(points: TimestampSummary, period_s: float) -> tuple[Floats, Floats]:
    """Returns sample numbers, and LSL's clock correction at each without its noise."""
    # LSL repeats each measurement until it has made the next.
    measured = points[np.diff(points.correction_s, prepend=np.inf) != 0]
    at_s = measured.first_sample * period_s
    errors_s = np.full(len(measured), CORRECTION_ERROR_S)
    no_steps = np.zeros(len(measured) - 1, dtype=bool)
    smoothed = smooth_offsets(at_s, measured.correction_s, errors_s, no_steps)
    return measured.first_sample, smoothed.offsets_s


def _place_cuts(pieces: list[_FittedPiece], chunks: Iterable[Floats]) -> list[int]:
    """Returns the first sample of each piece but the first, from the single timestamps there."""
    pairs = list(itertools.pairwise(pieces))
    firsts = []
    lasts = []
    for before, after in pairs:
        n_after = after.curve.n_leading_outliers + NEAR_POINTS + 1
        firsts.append(before.points.first_sample[-NEAR_POINTS:][0])
        lasts.append(after.points.first_sample[:n_after][-1])
    windows = _collect_windows(chunks, np.array(firsts), np.array(lasts))

    cuts = []
    cut = 0
    for (before, after), window in zip(pairs, windows, strict=True):
        n_before = _count_before_step(before, after, window)
        cut = max(cut, int(window[SAMPLE, n_before - 1]) + 1)
        cuts.append(cut)
    return cuts


def _collect_windows(chunks: Iterable[Floats], firsts: Floats, lasts: Floats) -> list[Floats]:
    """Returns the timestamps from each first sample to each last, (4, n) each, in one reading."""
    parts: list[list[Floats]] = [[] for _ in firsts]
    for chunk in chunks:
        samples = chunk[SAMPLE]
        overlapping = range(
            lasts.searchsorted(samples[0]), firsts.searchsorted(samples[-1], "right")
        )
        for window in overlapping:
            is_inside = (firsts[window] <= samples) & (samples <= lasts[window])
            parts[window].append(chunk[:, is_inside])
    return [np.hstack(window_parts) for window_parts in parts]


def _count_before_step(before: _FittedPiece, after: _FittedPiece, window: Floats) -> int:
    """Returns how many timestamps of the window belong to the earlier of two pieces."""
    is_one_sided = before.curve.is_one_sided
    levels_before_s = before.source_levels_s(window[SAMPLE], -1)
    levels_after_s = after.source_levels_s(window[SAMPLE], 0)
    step_s = levels_after_s[0] - levels_before_s[0]
    correction_before_s = before.points.correction_s[-1]
    correction_after_s = after.points.correction_s[0]
    if abs(step_s) < abs(correction_before_s - correction_after_s) / 2:
        # It is LSL's correction that stepped, and not the timestamps.
        return locate_step(
            window[CORRECTION], correction_before_s, correction_after_s, is_one_sided
        )
    return locate_step(window[OFFSET], levels_before_s, levels_after_s, is_one_sided)
