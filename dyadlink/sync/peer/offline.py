"""Fits a peer's clock in hindsight, to the probes after each moment as well as those before."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from dyadlink.signals import Floats
from dyadlink.sync.peer.clock import (
    GROUP,
    JUMP_S,
    MAX_RATE,
    MIN_PROBES,
    SUDDEN,
    SUDDEN_S,
    TOLERANCE,
    UNSYNCHRONISED_S,
)
from dyadlink.sync.peer.kalman import (
    BACK,
    OUT,
    PHASE,
    RATE,
    SAME_ROUTE_S,
    FilterStep,
    OffsetKalmanFilter,
)

# The fit is kept as straight pieces of about this length, and at most this many in one outage.
PIECE_S = 2.0
MAX_PIECES = 200
# A change of offset that the rates on either side do not explain, above this, was a step.
ROUGH_S = 0.0002
# Where the peer's clock fell back, its time passes at this speed until it has caught up.
SLOWEST = 0.5
# The first rate comes from this many groups, and serves to pick their quickest probes again.
FIRST_GROUPS = 15
# Further from the probes than any recording reaches.
FAR_S = 1e7


@dataclass(frozen=True)
class _Curve:
    times_s: Floats
    values_s: Floats

    def at(self, local_s: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(local_s, float), self.times_s, self.values_s))


class _Limit:
    """The lowest that a quantity can be shown to be, if it changes no faster than `rate`."""

    def __init__(self, times_s: Floats, limits_s: Floats, rate: float) -> None:
        self._times_s = times_s
        self._rate = rate
        self._before = np.r_[np.inf, np.minimum.accumulate(limits_s - rate * times_s)]
        self._after = np.r_[np.minimum.accumulate((limits_s + rate * times_s)[::-1])[::-1], np.inf]

    def at(self, local_s: Floats) -> Floats:
        index = np.searchsorted(self._times_s, local_s)
        widened_s = self._rate * local_s
        sides_s = self._before[index] + widened_s, self._after[index] - widened_s
        return np.asarray(np.minimum(*sides_s))


@dataclass(frozen=True)
class SmoothedOffset:
    """The peer's clock less ours, at any time of ours. Ours plus the offset always increases.

    `unsynchronised` has the spans between probes in which none was answered or a clock jumped, and
    `jumps` the time and size of each jump. All are in our clock.
    """

    drift_ppm: float
    unsynchronised: list[tuple[float, float]]
    jumps: list[tuple[float, float]]
    _probed_s: tuple[float, float]
    _slips: _Curve
    _offset: _Curve
    _doubt: _Curve
    _limits: list[tuple[_Limit, _Limit]]

    def offset_at(self, local_s: ArrayLike) -> Floats:
        return self._offset.at(local_s)

    @property
    def knots(self) -> tuple[Floats, Floats]:
        """Our times and the peer's, between which `np.interp` converts in either direction."""
        return self._offset.times_s, self._offset.times_s + self._offset.values_s

    def step_at(self, local_s: float) -> float:
        """What the offset gained beyond its rates, between the probes around that moment."""
        return float(self._slips.values_s[np.searchsorted(self._slips.times_s, local_s) - 1])

    def bound_at(self, local_s: ArrayLike) -> Floats:
        """The most that `offset_at` can be wrong by, whatever the asymmetry of the path."""
        at_s = np.asarray(local_s, float)
        sides_s = [np.minimum(near.at(at_s), far.at(at_s)) for near, far in self._limits]
        return np.asarray(np.abs(sides_s).max(axis=0) + self._doubt.at(at_s))

    def unsynchronised_in(self, first_s: float, last_s: float) -> list[tuple[float, float]]:
        """Those spans within a recording, with any silence at its two ends."""
        ends = [(first_s, self._probed_s[0]), (self._probed_s[1], last_s)]
        spans = self.unsynchronised + [end for end in ends if end[1] - end[0] > UNSYNCHRONISED_S]
        spans = [(max(first_s, start_s), min(last_s, stop_s)) for start_s, stop_s in spans]
        return _merged([span for span in spans if span[0] < span[1]])


def fit_peer_clock(probes: Floats, set_at_s: ArrayLike = ()) -> SmoothedOffset | None:
    """Takes (4, n) in the order of `Probe`. None if too few of them are possible.

    `set_at_s` are our times at which the peer's clock was set, perhaps by too little to show.
    """
    sent_s, peer_received_s, peer_sent_s, received_s = probes[:, np.isfinite(probes).all(axis=0)]
    edges = np.array(
        [(sent_s + received_s) / 2, peer_sent_s - received_s, peer_received_s - sent_s]
    )
    edges = edges[:, edges[1] <= edges[2]]
    times_s, floors_s, ceilings_s = edges = edges[:, np.unique(edges[0], return_index=True)[1]]
    apart_s = np.maximum(floors_s[1:] - ceilings_s[:-1], floors_s[:-1] - ceilings_s[1:])
    has_jumped = apart_s > JUMP_S + MAX_RATE * np.diff(times_s)
    has_jumped |= np.diff(np.searchsorted(np.sort(set_at_s), times_s)) > 0
    is_silent = np.diff(times_s) > UNSYNCHRONISED_S
    groups = _groups(len(times_s), np.flatnonzero(has_jumped | is_silent) + 1)
    if not groups:
        return None
    epochs = np.r_[0, np.cumsum(has_jumped)]
    first_rate = _smooth(_follow(edges, groups[:FIRST_GROUPS], epochs, 0.0))[0, RATE]
    steps = _follow(edges, groups, epochs, first_rate)
    states = _smooth(steps)
    at_s = np.array([step.time_s for step in steps])
    rates = states[:, RATE]
    offsets_s = states[:, PHASE] + _middles(steps, states)

    # A jump lies between two groups' probes, and not anywhere between their middles.
    knots = [(at_s[0] - FAR_S, 0), (at_s[-1] + FAR_S, len(groups) - 1)]
    knots += zip(at_s, range(len(groups)), strict=True)
    for number, (before, after) in enumerate(pairwise(groups)):
        if epochs[before.start] != epochs[after.start]:
            knots += [(times_s[before.stop - 1], number), (times_s[after.start], number + 1)]
    knots_s, of = (np.array(column) for column in zip(*sorted(knots), strict=True))
    offsets_s = offsets_s[of] + rates[of] * (knots_s - at_s[of])
    rates = rates[of]
    fit, unexplained_s = _join(knots_s, offsets_s, rates)

    # Near a step the fit is wrong for some probes, so those cannot vouch for it elsewhere.
    is_rough = np.abs(unexplained_s) > ROUGH_S
    fitted = np.isin(epochs, [epochs[group.start] for group in groups])
    sure = fitted & ~is_rough[np.searchsorted(knots_s, times_s) - 1]
    sure = sure if sure.any() else fitted
    fitted_s = fit.at(times_s)
    tolerance = TOLERANCE + 4 * _rate_error(steps)
    limits = [
        (
            _Limit(times_s[sure], side_s[sure], tolerance + SUDDEN),
            _Limit(times_s[sure], side_s[sure] + SUDDEN_S, tolerance),
        )
        for side_s in (ceilings_s - fitted_s, fitted_s - floors_s)
    ]
    piece = np.searchsorted(knots_s, fit.times_s[:-1], side="right") - 1
    steps_s = np.abs(unexplained_s * is_rough)[piece]
    fall_s = (1 - SLOWEST) * fit.times_s
    held_s = np.maximum.accumulate(fit.values_s + fall_s) - (fit.values_s + fall_s)
    doubts_s = held_s + np.maximum(np.r_[0, steps_s], np.r_[steps_s, 0])

    jumped = np.flatnonzero(np.abs(unexplained_s) > JUMP_S)
    spans = [(times_s[at], times_s[at + 1]) for at in np.flatnonzero(is_silent)]
    spans += [
        (knots_s[at], knots_s[at + 1] + max(0, -unexplained_s[at]) / (1 - SLOWEST)) for at in jumped
    ]
    return SmoothedOffset(
        float(states[:, RATE].mean() * 1e6),
        _merged(spans),
        [(float(knots_s[at]), float(unexplained_s[at])) for at in jumped],
        (float(times_s[fitted][0]), float(times_s[fitted][-1])),
        _Curve(knots_s[:-1], unexplained_s),
        _Curve(fit.times_s, fit.values_s + held_s),
        _Curve(fit.times_s, doubts_s),
        limits,
    )


def _groups(count: int, breaks: ArrayLike) -> list[slice]:
    """Runs of about GROUP probes, none of which crosses a break."""
    groups = []
    for first, stop in pairwise(np.r_[0, breaks, count].tolist()):
        if stop - first >= MIN_PROBES:
            cuts = np.linspace(first, stop, max(1, round((stop - first) / GROUP)) + 1).astype(int)
            groups += [slice(*pair) for pair in pairwise(cuts.tolist())]
    return groups


def _follow(edges: Floats, groups: list[slice], epochs: Floats, rate: float) -> list[FilterStep]:
    fit = OffsetKalmanFilter(rate)
    steps = []
    epoch = epochs[groups[0].start]
    for group in groups:
        if epochs[group.start] != epoch:
            epoch = epochs[group.start]
            fit.note_jump()
        steps.append(fit.add(*edges[:, group]))
    return steps


def _smooth(steps: list[FilterStep]) -> Floats:
    """(groups, 4): each state in the light of all later ones (Rauch, Tung and Striebel)."""
    states = np.array([step.state for step in steps])
    if len(steps) > 1:
        moved = np.array([step.covariance for step in steps[:-1]])
        moved[:, PHASE] += np.diff([step.time_s for step in steps])[:, None] * moved[:, RATE]
        gains = np.linalg.solve([step.expected_covariance for step in steps[1:]], moved)
        for at in range(len(steps) - 2, -1, -1):
            states[at] += (states[at + 1] - steps[at + 1].expected).dot(gains[at])
    return states


def _rate_error(steps: list[FilterStep]) -> float:
    return float(np.sqrt(max(0.0, min(step.covariance[RATE, RATE] for step in steps))))


def _middles(steps: list[FilterStep], states: Floats) -> Floats:
    """How far the middle of the shortest route is from the phase, whenever that route was taken."""
    at_s, noises_s, is_settled = np.array([(s.time_s, s.noise_s, s.is_settled) for s in steps]).T
    is_believed = is_settled == is_settled.max()  # all are, if the path never settled
    round_trips_s = np.where(is_believed, states[:, OUT] + states[:, BACK], np.inf)
    shortest = round_trips_s <= (round_trips_s + noises_s).min() + SAME_ROUTE_S
    middles_s = (states[shortest, OUT] - states[shortest, BACK]) / 2
    return np.asarray(np.interp(at_s, at_s[shortest], middles_s))


def _join(knots_s: Floats, offsets_s: Floats, rates: Floats) -> tuple[_Curve, Floats]:
    """A curve with these values and slopes, and what the slopes leave unexplained in each piece."""
    lengths_s = np.diff(knots_s)
    unexplained_s = np.diff(offsets_s) - (rates[:-1] + rates[1:]) / 2 * lengths_s
    counts = np.clip(lengths_s // PIECE_S, 1, MAX_PIECES).astype(int)
    piece = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]) / counts[piece]
    into_s = share * lengths_s[piece]
    values_s = offsets_s[piece] + into_s * (rates[piece] + np.diff(rates)[piece] * share / 2)
    values_s += unexplained_s[piece] * share
    times_s = np.r_[knots_s[piece] + into_s, knots_s[-1]]
    return _Curve(times_s, np.r_[values_s, offsets_s[-1]]), unexplained_s


def _merged(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for start_s, stop_s in sorted(spans):
        if merged and start_s <= merged[-1][1]:
            start_s = merged[-1][0]
            stop_s = max(stop_s, merged.pop()[1])
        merged.append((float(start_s), float(stop_s)))
    return merged
