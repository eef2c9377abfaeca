"""Finds the triggers that two files both recorded, which show whether the files are aligned."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats

# Fewer markers could have the same intervals by chance.
MIN_SHARED = 3
# Of the markers of the file that has fewer, this share must be found in the other.
MIN_MATCHED_SHARE = 0.8
# Two amplifiers' copies of one trigger differ by this much, besides a sample.
JITTER_S = 0.02
# The lag is taken in up to so many parts of the session, so that a drift or a step shows too.
MAX_PARTS = 4
# Of a text that is more frequent, only so many markers propose a lag.
MAX_PROPOSING = 50


class MarkerLag(NamedTuple):
    """`n_shared` markers are `lag_s` later in the second file, where they differ the most."""

    n_shared: int
    lag_s: float
    is_constant: bool


def times_by_text(markers: Iterable[tuple[float, str]]) -> dict[str, Floats]:
    """Returns each text's times in order, as (markers,)."""
    times_s = defaultdict(list)
    for time_s, text in markers:
        times_s[text].append(time_s)
    return {text: np.unique(own_s) for text, own_s in times_s.items()}


def find_marker_lag(
    one: Mapping[str, Floats], other: Mapping[str, Floats], named: Collection[str], period_s: float
) -> MarkerLag | None:
    """Returns how far apart two files' shared markers lie, or None if they agree or share none.

    An amplifier may write a regular pulse of its own, so one counts only if it is `named`.
    `period_s` is the longer of the two files' sampling periods.
    """
    tolerance_s = JITTER_S + period_s
    pairs = [
        (one[text], other[text])
        for text in one
        if text in other and (text in named or not _is_regular(one[text], tolerance_s))
    ]
    lags_s = _lags_in_order(pairs, tolerance_s)
    if len(lags_s) < MIN_SHARED:
        lags_s = _lags_by_vote(pairs, tolerance_s)
    if len(lags_s) < MIN_SHARED:
        return None
    n_parts = min(MAX_PARTS, len(lags_s) // MIN_SHARED)
    medians_s = np.array([np.median(part) for part in np.array_split(lags_s, n_parts)])
    worst_s = float(medians_s[abs(medians_s).argmax()])
    if abs(worst_s) <= tolerance_s:
        return None
    return MarkerLag(len(lags_s), worst_s, bool(np.ptp(medians_s) <= tolerance_s))


def _is_regular(times_s: Floats, tolerance_s: float) -> bool:
    if len(times_s) < MIN_SHARED:
        return False
    intervals_s = np.diff(times_s)
    return bool(np.mean(abs(intervals_s - np.median(intervals_s)) <= tolerance_s) > 0.5)


def _lags_in_order(pairs: list[tuple[Floats, Floats]], tolerance_s: float) -> Floats:
    """Returns each marker's lag, if both files have as many, at mostly the same intervals."""
    if not pairs or any(len(own_s) != len(other_s) for own_s, other_s in pairs):
        return np.zeros(0)
    own_s, other_s = np.hstack([np.array(pair) for pair in pairs])
    lags_s = (other_s - own_s)[own_s.argsort()]
    n_steps = np.sum(abs(np.diff(lags_s)) > tolerance_s)
    is_one_series = n_steps <= (1 - MIN_MATCHED_SHARE) * len(lags_s)
    return np.asarray(lags_s) if is_one_series else np.zeros(0)


def _lags_by_vote(pairs: list[tuple[Floats, Floats]], tolerance_s: float) -> Floats:
    """Returns the lags of the markers that one shift matches, if it matches most.

    A file that began late lacks some. No shift is tried if most match as they are.
    """
    n_needed = MIN_MATCHED_SHARE * sum(min(map(len, pair)) for pair in pairs)
    if not pairs or len(_matched_lags(pairs, 0.0, tolerance_s)) >= n_needed:
        return np.zeros(0)
    proposed = [
        np.subtract.outer(other_s, own_s[:: 1 + len(own_s) // MAX_PROPOSING])
        for own_s, other_s in pairs
    ]
    shifts_s = np.sort(np.concatenate(proposed, axis=None))
    votes = shifts_s.searchsorted(shifts_s + tolerance_s) - np.arange(len(shifts_s))
    best_s = shifts_s[votes == votes.max()]
    lags_s = _matched_lags(pairs, best_s[abs(best_s).argmin()], tolerance_s)
    return lags_s if len(lags_s) >= n_needed else np.zeros(0)


def _matched_lags(pairs: list[tuple[Floats, Floats]], shift_s: float, tolerance_s: float) -> Floats:
    found = []
    for own_s, other_s in pairs:
        following = other_s.searchsorted(own_s + shift_s - tolerance_s).clip(max=len(other_s) - 1)
        lags_s = other_s[following] - own_s
        found.append(lags_s[abs(lags_s - shift_s) <= tolerance_s])
    return np.concatenate(found)
