"""Adds up the episodes of a fault that is too brief to count each time, and comes again."""

import itertools
from collections import deque

# A fault recurs if so many episodes lie within this time.
MIN_EPISODES = 3
WINDOW_S = 60.0
# An episode with less than this share of a fault's least time is chance, or a second's edge.
BRIEFEST_SHARE = 0.2


class Recurrence:
    """The latest episodes of one fault, which are added in order.

    They recur once they have `total_s` together. Each gives at most `least_s`, the time from which
    it counts by itself: one long fault does not make a recurrence of two moments.
    """

    def __init__(self, least_s: float, total_s: float) -> None:
        self._least_s = least_s
        self._total_s = total_s
        self._episodes_s: deque[tuple[float, float]] = deque()
        self._counted_s = -float("inf")  # where the last one that was returned ends
        # While it recurs, the longest time between two episodes.
        self.pause_s = 0.0

    def add(self, start_s: float, stop_s: float) -> list[tuple[float, float]]:
        """Returns the episodes that count through this one, and were not returned before."""
        episodes_s = self._episodes_s
        if episodes_s and start_s <= episodes_s[-1][1]:
            start_s, _ = episodes_s.pop()
        elif episodes_s and self._is_too_brief(*episodes_s[-1]):
            episodes_s.pop()
        episodes_s.append((start_s, stop_s))
        while episodes_s[0][1] < stop_s - WINDOW_S:
            episodes_s.popleft()
        if self._is_too_brief(start_s, stop_s):
            return []
        total_s = sum(min(self._least_s, until_s - since_s) for since_s, until_s in episodes_s)
        if len(episodes_s) < MIN_EPISODES or total_s < self._total_s:
            self.pause_s = 0.0
            return []
        self.pause_s = max(later[0] - one[1] for one, later in itertools.pairwise(episodes_s))
        counted_s = [episode_s for episode_s in episodes_s if episode_s[1] > self._counted_s]
        self._counted_s = stop_s
        return counted_s

    def _is_too_brief(self, start_s: float, stop_s: float) -> bool:
        return stop_s - start_s < BRIEFEST_SHARE * self._least_s
