"""Sets of time, as lists of spans that are in order and do not touch."""

import bisect
from collections.abc import Iterable

from dyadlink.assessment.facts import TimeSpan


def union(spans: Iterable[TimeSpan]) -> list[TimeSpan]:
    """Returns any spans as such a list. Empty ones are dropped."""
    joined: list[TimeSpan] = []
    for start_s, stop_s in sorted(spans):
        if stop_s <= start_s:
            continue
        if joined and start_s <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(stop_s, joined[-1][1]))
        else:
            joined.append((start_s, stop_s))
    return joined


def intersection(spans: list[TimeSpan], others: list[TimeSpan]) -> list[TimeSpan]:
    """Returns the time that is in both."""
    common = []
    for start_s, stop_s in spans:
        first = bisect.bisect_right(others, start_s, key=lambda other: other[1])
        last = bisect.bisect_left(others, stop_s, key=lambda other: other[0])
        for since_s, until_s in others[first:last]:
            common.append((max(start_s, since_s), min(stop_s, until_s)))
    return common


def difference(spans: list[TimeSpan], others: list[TimeSpan]) -> list[TimeSpan]:
    """Returns the time that is in `spans` alone."""
    starts_s = [-float("inf"), *(stop_s for _, stop_s in others)]
    stops_s = [*(start_s for start_s, _ in others), float("inf")]
    return union(intersection(spans, list(zip(starts_s, stops_s, strict=True))))


def total_s(spans: Iterable[TimeSpan]) -> float:
    return sum(stop_s - start_s for start_s, stop_s in spans)
