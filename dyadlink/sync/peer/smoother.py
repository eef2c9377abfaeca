"""The Rauch-Tung-Striebel smoother for a peer's clock: the live filter, then a pass backwards."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Flags, Floats
from dyadlink.sync.peer.clock import GROUP_SIZE, MIN_PROBES
from dyadlink.sync.peer.offset_filter import SAME_ROUTE_S, FilterStep, OffsetKalmanFilter
from dyadlink.sync.peer.path import BACK, OUT, PHASE, RATE

# A first pass over this many groups finds the rate, which the main pass needs from its start to
# pick each group's quickest probes.
FIRST_PASS_GROUPS = 15


class SmoothedGroups(NamedTuple):
    """The clock at the middle of each group of probes. The arrays are (groups,)."""

    times_s: Floats
    offsets_s: Floats
    rates: Floats
    # The least standard deviation that the filter's rate reached.
    rate_error: float


def make_groups(is_break: Flags, n_probes: int) -> list[slice]:
    """Returns runs of about GROUP_SIZE probes. `is_break[i]` parts probe i from the next."""
    edges = [0, *(np.flatnonzero(is_break) + 1).tolist(), n_probes]
    groups = []
    for first, stop in pairwise(edges):
        if stop - first < MIN_PROBES:
            continue
        n_groups = max(1, round((stop - first) / GROUP_SIZE))
        cuts = np.linspace(first, stop, n_groups + 1).astype(int)
        groups += [slice(*pair) for pair in pairwise(cuts.tolist())]
    return groups


def smooth_groups(bounds: Floats, groups: list[slice], epochs: Floats) -> SmoothedGroups:
    """Estimates the clock at each group from all the groups.

    `bounds` is (3, probes): our time, and the lower and upper bound on the offset. `epochs` is
    (probes,), and counts the clock jumps before each probe.
    """
    first_steps = _filter_forwards(bounds, groups[:FIRST_PASS_GROUPS], epochs, rate=0.0)
    first_rate = _smooth_backwards(first_steps)[0, RATE]
    steps = _filter_forwards(bounds, groups, epochs, first_rate)
    states = _smooth_backwards(steps)
    times_s = np.array([step.time_s for step in steps])
    offsets_s = states[:, PHASE] + _midpoints_s(steps, times_s, states)
    rate_variance = min(step.covariance[RATE, RATE] for step in steps)
    rate_error = float(np.sqrt(max(0.0, rate_variance)))
    return SmoothedGroups(times_s, offsets_s, states[:, RATE], rate_error)


def _filter_forwards(
    bounds: Floats, groups: list[slice], epochs: Floats, rate: float
) -> list[FilterStep]:
    offset_filter = OffsetKalmanFilter(rate)
    steps = []
    epoch = epochs[groups[0].start]
    for group in groups:
        if epochs[group.start] != epoch:
            epoch = epochs[group.start]
            offset_filter.handle_jump()
        steps.append(offset_filter.add(*bounds[:, group]))
    return steps


def _smooth_backwards(steps: list[FilterStep]) -> Floats:
    """Returns the smoothed states, (groups, 4).

    x[k] += C (x[k + 1] - predicted x[k + 1]), for the gain C = P[k] F' / predicted P[k + 1].
    """
    states = np.array([step.state for step in steps])
    if len(steps) == 1:
        return states
    elapsed_s = np.diff([step.time_s for step in steps])
    propagated = np.array([step.covariance for step in steps[:-1]])  # becomes F P
    propagated[:, PHASE] += elapsed_s[:, None] * propagated[:, RATE]
    predicted = [step.predicted_covariance for step in steps[1:]]
    transposed_gains = np.linalg.solve(predicted, propagated)
    for k in reversed(range(len(steps) - 1)):
        states[k] += (states[k + 1] - steps[k + 1].predicted_state).dot(transposed_gains[k])
    return states


def _midpoints_s(steps: list[FilterStep], times_s: Floats, states: Floats) -> Floats:
    """Returns the midpoint of the shortest route less the phase, (groups,).

    It is measured wherever that route was in use, and interpolated in between.
    """
    noises_s = np.array([step.noise_s for step in steps])
    is_trusted = np.array([step.is_settled for step in steps])
    if not is_trusted.any():  # the path never settled
        is_trusted[:] = True
    round_trips_s = np.where(is_trusted, states[:, OUT] + states[:, BACK], np.inf)
    is_shortest = round_trips_s <= (round_trips_s + noises_s).min() + SAME_ROUTE_S
    midpoints_s = (states[is_shortest, OUT] - states[is_shortest, BACK]) / 2
    return np.asarray(np.interp(times_s, times_s[is_shortest], midpoints_s))
