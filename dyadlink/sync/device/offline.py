"""A live amplifier's clock in hindsight, from all the stamps that a recording holds."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device import smoother
from dyadlink.sync.device.drift_fit import DriftCurve, fit_courses, rough_slope
from dyadlink.sync.device.plausibility import (
    MAX_CORRECTION_STEP_S,
    MAX_EARLY_S,
    MAX_LATE_S,
    MAX_RATE_RATIO,
    SLIPPING_S,
    LatencyCheck,
    TimestampAnomaly,
)
from dyadlink.sync.device.step_detection import locate
from dyadlink.sync.device.timestamp_summary import TimestampSummary, gather, own_stamps

DOUBT = "its stamps were seconds from the present, so the samples are placed by their arrival"
# The best that LSL measures another computer's clock to, on a wired network.
CORRECTION_ERROR_S = 30e-6
# A step is looked for among the single stamps of this many points to each side.
NEAR_POINTS = 3


@dataclass(frozen=True)
class ClockSegment:
    """The recorded samples `first` to just before `stop`, between which none was lost.

    The knots run from `first` to `stop`, in the recording computer's clock. `step_s` is the time
    that is missing before `first`, or is negative if the clock went back. `doubt` says why the
    source's stamps cannot be right here, if they cannot. In its `slips` they are followed,
    although they disagree with when the samples arrived.
    """

    first: int
    stop: int
    knot_samples: Floats
    knot_times_s: Floats
    step_s: float
    problem: str
    anomalies: list[TimestampAnomaly]

    @property
    def sfreq(self) -> float:
        return (self.stop - self.first) / float(self.knot_times_s[-1] - self.knot_times_s[0])

    def times_s(self, samples: Floats) -> Floats:
        return np.asarray(np.interp(samples, self.knot_samples, self.knot_times_s))


@dataclass(frozen=True)
class _FittedPiece:
    """`own` has the source's stamps, also where the course follows their arrival instead."""

    course: DriftCurve
    own: TimestampSummary
    correction: tuple[Floats, Floats]
    doubt: str

    def own_level_s(self, end: int) -> float:
        """Where the source's stamps lie at the first point (0) or the last (-1)."""
        if self.doubt:
            return float(self.own.middle_s[end])
        return float(self.course.at(self.own.sample[[end]])[0])


def fit_sample_clock(
    read_stamps: Callable[[], Iterable[Floats]],
    n_samples: int,
    nominal_sfreq: float,
    delay_s: float = 0.0,
) -> list[ClockSegment]:
    """`read_stamps` gives the chunks of a `Stamps` stream as (channels, rows), anew each time."""
    period_s = 1 / nominal_sfreq
    points = gather(read_stamps(), n_samples, period_s)
    if not len(points):
        return []
    pieces = list(_pieces(points, period_s))
    cuts = _cuts(pieces, own_stamps(read_stamps(), n_samples, period_s)) if pieces[1:] else []
    segments: list[ClockSegment] = []
    ages = LatencyCheck(period_s, delay_s)
    for piece, (first, stop) in zip(pieces, itertools.pairwise([0, *cuts, n_samples]), strict=True):
        if stop <= first:
            continue
        inner = piece.course.samples
        knots = np.concatenate([[first], inner[(first + 1 < inner) & (inner < stop - 1)], [stop]])
        times_s = knots * period_s + piece.course.at(knots) + np.interp(knots, *piece.correction)
        least_s = knots * period_s / MAX_RATE_RATIO  # time runs forwards whatever the stamps do
        times_s = np.maximum.accumulate(times_s - least_s) + least_s - delay_s
        step_s = float(times_s[0] - segments[-1].knot_times_s[-1]) if segments else 0.0
        slips = [] if piece.doubt else ages.slips(piece.own[piece.course.set_aside :], first, stop)
        segments.append(ClockSegment(first, stop, knots, times_s, step_s, piece.doubt, slips))
    return segments


def _pieces(points: TimestampSummary, period_s: float) -> Iterator[_FittedPiece]:
    is_wrong = _cannot_be_right(points, period_s)
    is_reset = np.abs(np.diff(points.correction_s)) > MAX_CORRECTION_STEP_S
    edges = np.flatnonzero(np.diff(is_wrong) | is_reset & ~is_wrong[1:]) + 1
    ages_s = points.age_s[~is_wrong]
    usual_age_s = float(np.quantile(ages_s, 0.01)) if len(ages_s) else 0.0
    for start, stop in itertools.pairwise([0, *edges, len(points)]):
        run = points[start:stop]
        doubt = DOUBT if is_wrong[start] else ""
        correction = (np.zeros(1), np.array([-usual_age_s])) if doubt else _smooth(run, period_s)
        for course in fit_courses(run.by_arrival() if doubt else run, period_s):
            own = run[: len(course.points)]
            run = run[len(course.points) :]
            yield _FittedPiece(course, own, correction, doubt)


def _cannot_be_right(points: TimestampSummary, period_s: float) -> Flags:
    """Stamps from the future, and old ones that fell behind their own count of samples.

    Those of a backlog are old too, but keep in step with the count.
    """
    is_wrong = points.age_s < -MAX_EARLY_S
    is_old = points.age_s > MAX_LATE_S
    is_timely = ~is_wrong & ~is_old
    if not is_old.any() or not is_timely.any():
        return is_wrong
    at_s = points.sample * period_s
    excess_s = points.first_s + points.correction_s
    is_timely &= points.age_s <= np.median(points.age_s[is_timely]) + SLIPPING_S
    excess_s = excess_s - rough_slope(at_s[is_timely], excess_s[is_timely]) * at_s
    for start, stop in np.flatnonzero(np.diff(~is_timely, prepend=0, append=0)).reshape(-1, 2):
        if start and excess_s[start - 1] - excess_s[start:stop].min() > MAX_LATE_S - MAX_EARLY_S:
            is_wrong[start:stop] |= is_old[start:stop].any()
    return is_wrong


def _smooth(points: TimestampSummary, period_s: float) -> tuple[Floats, Floats]:
    """LSL's correction as (samples, seconds). It repeats each measurement until the next."""
    new = points[np.diff(points.correction_s, prepend=np.inf) != 0]
    errors_s = np.full(len(new), CORRECTION_ERROR_S)
    no_steps = np.zeros(len(new) - 1, dtype=bool)
    corrections_s, _ = smoother.follow(new.sample * period_s, new.correction_s, errors_s, no_steps)
    return new.sample, corrections_s


def _cuts(pieces: list[_FittedPiece], stamps: Iterable[Floats]) -> list[int]:
    """The first sample of each piece but the first, from the single stamps around it."""
    pairs = list(itertools.pairwise(pieces))
    lows = np.array([a.own.sample[-NEAR_POINTS:][0] for a, _ in pairs])
    highs = np.array([b.own.sample[: b.course.set_aside + NEAR_POINTS + 1][-1] for _, b in pairs])
    near: list[list[Floats]] = [[] for _ in pairs]
    for rows in stamps:
        for at in range(
            np.searchsorted(highs, rows[0, 0]), lows.searchsorted(rows[0, -1], "right")
        ):
            near[at].append(rows[:3, (lows[at] <= rows[0]) & (rows[0] <= highs[at])])
    cuts = [0]
    for (a, b), found in zip(pairs, near, strict=True):
        samples, excess_s, corrections_s = np.hstack(found)
        levels_s = a.own_level_s(-1), b.own_level_s(0)
        corrected_s = a.own.correction_s[-1], b.own.correction_s[0]
        if abs(levels_s[0] - levels_s[1]) < abs(corrected_s[0] - corrected_s[1]) / 2:
            excess_s, levels_s = corrections_s, corrected_s  # it is the correction that stepped
        before = locate(excess_s, *levels_s, a.course.is_one_sided)
        cuts.append(max(cuts[-1], int(samples[before - 1]) + 1))
    return cuts[1:]
