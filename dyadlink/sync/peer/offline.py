"""Fits a peer's clock offline, to the probes after each moment as well as those before it.

`smoother.py` estimates the offset and the rate at each group of probes. This module joins those
into a continuous curve, and finds the curve's error bound from the single probes.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dyadlink.signals import Flags, Floats
from dyadlink.sync.peer.clock import (
    JUMP_S,
    MAX_RATE,
    MAX_SUDDEN_OFFSET_S,
    RATE_SIGMAS,
    RATE_TOLERANCE,
    SUDDEN_RATE_CHANGE,
    UNSYNCHRONISED_S,
)
from dyadlink.sync.peer.smoother import SmoothedGroups, make_groups, smooth_groups

# The curve is kept as straight pieces of about this length, and at most this many in one outage.
PIECE_S = 2.0
MAX_PIECES = 200
# A change of offset that the rates on either side do not explain is a step if it is above this.
MIN_STEP_S = 0.0002
# Where the peer's clock fell back, its fitted time passes at this speed until it has caught up.
CATCH_UP_SPEED = 0.5
# Further from the probes than any recording reaches.
FAR_S = 1e7

# A start and a stop, in our clock.
_Span: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class _PiecewiseLinear:
    """A piecewise linear function of our time."""

    times_s: Floats
    values_s: Floats

    def at(self, local_s: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(local_s, float), self.times_s, self.values_s))


class _RateLimitedBound:
    """The least upper bound on a quantity that changes no faster than `rate`, at any time.

    It is the minimum over i of `bounds_s[i] + rate * abs(t - times_s[i])`.
    """

    def __init__(self, times_s: Floats, bounds_s: Floats, rate: float) -> None:
        self._times_s = times_s
        self._rate = rate
        # (times + 1,) The best of the bounds before and after each place, carried to time 0.
        self._before_s = np.r_[np.inf, np.minimum.accumulate(bounds_s - rate * times_s)]
        backwards_s = np.minimum.accumulate((bounds_s + rate * times_s)[::-1])
        self._after_s = np.r_[backwards_s[::-1], np.inf]

    def at(self, local_s: Floats) -> Floats:
        place = np.searchsorted(self._times_s, local_s)
        from_before_s = self._before_s[place] + self._rate * local_s
        from_after_s = self._after_s[place] - self._rate * local_s
        return np.asarray(np.minimum(from_before_s, from_after_s))


class _OneSidedBound:
    """How far the true offset can lie to one side of the curve, as `PeerClock` bounds it live.

    `margins_s` is how far each probe's bound lies to that side.
    """

    def __init__(self, times_s: Floats, margins_s: Floats, rate_uncertainty: float) -> None:
        self._near = _RateLimitedBound(times_s, margins_s, rate_uncertainty + SUDDEN_RATE_CHANGE)
        self._far = _RateLimitedBound(times_s, margins_s + MAX_SUDDEN_OFFSET_S, rate_uncertainty)

    def at(self, local_s: Floats) -> Floats:
        return np.asarray(np.minimum(self._near.at(local_s), self._far.at(local_s)))


class _OffsetKnots(NamedTuple):
    """The offset and the rate at increasing times of ours, each (knots,)."""

    times_s: Floats
    offsets_s: Floats
    rates: Floats

    def unexplained_s(self) -> Floats:
        """Returns the change of offset that the rates do not explain, (knots - 1,)."""
        mean_rates = (self.rates[:-1] + self.rates[1:]) / 2
        return np.asarray(np.diff(self.offsets_s) - mean_rates * np.diff(self.times_s))


@dataclass(frozen=True)
class SmoothedOffset:
    """The peer's clock less ours, at any time of ours. Our time plus the offset always increases.

    `unsynchronised` has the spans between probes in which none was answered or a clock jumped, and
    `jumps` the time and size of each jump. All are in our clock.
    """

    drift_ppm: float
    unsynchronised: list[_Span]
    jumps: list[tuple[float, float]]
    _probed: _Span
    _steps: _PiecewiseLinear  # the unexplained change from each knot to the next
    _offset: _PiecewiseLinear
    _step_error: _PiecewiseLinear  # what steps add to the error bound
    _sides: tuple[_OneSidedBound, _OneSidedBound]

    def offset_at(self, local_s: ArrayLike) -> Floats:
        return self._offset.at(local_s)

    @property
    def knots(self) -> tuple[Floats, Floats]:
        """Our times and the peer's, between which `np.interp` converts in either direction."""
        return self._offset.times_s, self._offset.times_s + self._offset.values_s

    def step_at(self, local_s: float) -> float:
        """Returns what the offset gained beyond its rates, between the probes around a moment."""
        return float(self._steps.values_s[np.searchsorted(self._steps.times_s, local_s) - 1])

    def bound_at(self, local_s: ArrayLike) -> Floats:
        """Returns the error bound of `offset_at`, which holds for any asymmetry of the path."""
        at_s = np.asarray(local_s, float)
        above_s, below_s = (np.abs(side.at(at_s)) for side in self._sides)
        return np.asarray(np.maximum(above_s, below_s) + self._step_error.at(at_s))

    def unsynchronised_in(self, first_s: float, last_s: float) -> list[_Span]:
        """Returns the unsynchronised spans of a recording, with any silence at its two ends."""
        spans = list(self.unsynchronised)
        for start_s, stop_s in ((first_s, self._probed[0]), (self._probed[1], last_s)):
            if stop_s - start_s > UNSYNCHRONISED_S:
                spans.append((start_s, stop_s))
        clipped = [(max(first_s, start_s), min(last_s, stop_s)) for start_s, stop_s in spans]
        return _merge([(start_s, stop_s) for start_s, stop_s in clipped if start_s < stop_s])


def fit_peer_clock(probes: Floats, set_at_s: ArrayLike = ()) -> SmoothedOffset | None:
    """Fits all the probes of a recording. Returns None if too few of them are valid.

    `probes` is (4, n), with the fields of `ClockProbe` as rows. `set_at_s` are our times at which
    the peer's clock was set, perhaps by too little to show in the probes.
    """
    bounds = _offset_bounds(probes)
    times_s, lower_s, upper_s = bounds
    has_jumped = _find_jumps(bounds, set_at_s)
    is_silent = np.diff(times_s) > UNSYNCHRONISED_S
    groups = make_groups(has_jumped | is_silent, len(times_s))
    if not groups:
        return None
    epochs = np.r_[0, np.cumsum(has_jumped)]
    smoothed = smooth_groups(bounds, groups, epochs)
    knots = _place_knots(smoothed, groups, times_s, epochs)
    unexplained_s = knots.unexplained_s()
    curve = _interpolate(knots)

    # Near a step the curve is wrong for some probes, so those cannot bound its error elsewhere.
    is_step = np.abs(unexplained_s) > MIN_STEP_S
    is_fitted = np.isin(epochs, [epochs[group.start] for group in groups])
    is_usable = is_fitted & ~is_step[np.searchsorted(knots.times_s, times_s) - 1]
    if not is_usable.any():
        is_usable = is_fitted
    fitted_s = curve.at(times_s)
    uncertainty = RATE_TOLERANCE + RATE_SIGMAS * smoothed.rate_error
    above = _OneSidedBound(times_s[is_usable], (upper_s - fitted_s)[is_usable], uncertainty)
    below = _OneSidedBound(times_s[is_usable], (fitted_s - lower_s)[is_usable], uncertainty)

    raised_s = _raise_to_keep_increasing(curve)
    step_sizes_s = np.where(is_step, np.abs(unexplained_s), 0.0)
    step_errors_s = raised_s + _step_errors_s(curve, knots, step_sizes_s)

    unsynchronised = [(times_s[at], times_s[at + 1]) for at in np.flatnonzero(is_silent)]
    jumps = []
    for at in np.flatnonzero(np.abs(unexplained_s) > JUMP_S):
        jumps.append((float(knots.times_s[at]), float(unexplained_s[at])))
        catch_up_s = max(0, -unexplained_s[at]) / (1 - CATCH_UP_SPEED)
        unsynchronised.append((knots.times_s[at], knots.times_s[at + 1] + catch_up_s))
    return SmoothedOffset(
        drift_ppm=float(smoothed.rates.mean() * 1e6),
        unsynchronised=_merge(unsynchronised),
        jumps=jumps,
        _probed=(float(times_s[is_fitted][0]), float(times_s[is_fitted][-1])),
        _steps=_PiecewiseLinear(knots.times_s[:-1], unexplained_s),
        _offset=_PiecewiseLinear(curve.times_s, curve.values_s + raised_s),
        _step_error=_PiecewiseLinear(curve.times_s, step_errors_s),
        _sides=(above, below),
    )


def _offset_bounds(probes: Floats) -> Floats:
    """Returns our time and the lower and upper bound of each valid probe, (3, n), in time order."""
    is_finite = np.isfinite(probes).all(axis=0)
    sent_s, peer_received_s, peer_sent_s, received_s = probes[:, is_finite]
    lower_s = peer_sent_s - received_s
    upper_s = peer_received_s - sent_s
    bounds = np.array([(sent_s + received_s) / 2, lower_s, upper_s])[:, lower_s <= upper_s]
    _, order = np.unique(bounds[0], return_index=True)
    return bounds[:, order]


def _find_jumps(bounds: Floats, set_at_s: ArrayLike) -> Flags:
    """Returns whether a clock jumped or was set between each probe and the next."""
    times_s, lower_s, upper_s = bounds
    apart_s = np.maximum(lower_s[1:] - upper_s[:-1], lower_s[:-1] - upper_s[1:])
    is_irreconcilable = apart_s > JUMP_S + MAX_RATE * np.diff(times_s)
    was_set = np.diff(np.searchsorted(np.sort(set_at_s), times_s)) > 0
    return np.asarray(is_irreconcilable | was_set)


def _place_knots(
    smoothed: SmoothedGroups, groups: list[slice], times_s: Floats, epochs: Floats
) -> _OffsetKnots:
    """Returns a knot for each group, one far out at each end, and one on each side of a jump."""
    # Each is a time, and the group from which the offset is extrapolated to that time.
    places = [(time_s, number) for number, time_s in enumerate(smoothed.times_s)]
    places.append((smoothed.times_s[0] - FAR_S, 0))
    places.append((smoothed.times_s[-1] + FAR_S, len(groups) - 1))
    # A jump lies between two groups' probes, and not just anywhere between their middles.
    for number, (before, after) in enumerate(pairwise(groups)):
        if epochs[before.start] != epochs[after.start]:
            places.append((times_s[before.stop - 1], number))
            places.append((times_s[after.start], number + 1))
    places.sort()
    knots_s = np.array([time_s for time_s, _ in places])
    group = np.array([number for _, number in places])
    rates = smoothed.rates[group]
    offsets_s = smoothed.offsets_s[group] + rates * (knots_s - smoothed.times_s[group])
    return _OffsetKnots(knots_s, offsets_s, rates)


def _interpolate(knots: _OffsetKnots) -> _PiecewiseLinear:
    """Returns a curve through the knots, in straight pieces.

    Between two knots the rate changes linearly, and the unexplained change is spread evenly.
    """
    lengths_s = np.diff(knots.times_s)
    n_pieces = np.clip(lengths_s // PIECE_S, 1, MAX_PIECES).astype(int)
    # For the start of each piece: the knot before it, and the fraction of the way to the next.
    knot = np.repeat(np.arange(len(n_pieces)), n_pieces)
    first_piece = np.cumsum(n_pieces) - n_pieces
    fraction = (np.arange(len(knot)) - first_piece[knot]) / n_pieces[knot]
    elapsed_s = fraction * lengths_s[knot]
    mean_rates = knots.rates[knot] + np.diff(knots.rates)[knot] * fraction / 2
    values_s = knots.offsets_s[knot] + elapsed_s * mean_rates
    values_s += knots.unexplained_s()[knot] * fraction
    times_s = np.r_[knots.times_s[knot] + elapsed_s, knots.times_s[-1]]
    return _PiecewiseLinear(times_s, np.r_[values_s, knots.offsets_s[-1]])


def _raise_to_keep_increasing(curve: _PiecewiseLinear) -> Floats:
    """Returns what to add to the curve, so that the peer's time is never below CATCH_UP_SPEED."""
    must_increase_s = curve.values_s + (1 - CATCH_UP_SPEED) * curve.times_s
    return np.asarray(np.maximum.accumulate(must_increase_s) - must_increase_s)


def _step_errors_s(curve: _PiecewiseLinear, knots: _OffsetKnots, step_sizes_s: Floats) -> Floats:
    """Returns the larger step of the two pieces at each point of the curve.

    A step may lie anywhere between its two knots, so all of it counts as error there.
    """
    knot = np.searchsorted(knots.times_s, curve.times_s[:-1], side="right") - 1
    by_piece_s = step_sizes_s[knot]
    return np.asarray(np.maximum(np.r_[0, by_piece_s], np.r_[by_piece_s, 0]))


def _merge(spans: list[_Span]) -> list[_Span]:
    """Returns the spans in order, with those that overlap joined."""
    merged: list[_Span] = []
    for start_s, stop_s in sorted(spans):
        if merged and start_s <= merged[-1][1]:
            last_start_s, last_stop_s = merged[-1]
            merged[-1] = (last_start_s, float(max(stop_s, last_stop_s)))
        else:
            merged.append((float(start_s), float(stop_s)))
    return merged
