"""Joins the moments in which something looked bad into stretches, and forgets the brief ones."""

import math
from typing import NamedTuple

import numpy as np

from dyadlink.assessment.quality import BadStretch, Reason
from dyadlink.assessment.recurrence import Recurrence

# Beyond so many, the nearest stretches are joined. That bounds memory, and errs towards bad.
MAX_STRETCHES = 4096


class Persistence(NamedTuple):
    """A fault counts once it has shown for `least_s`, with no pause over `pause_s`.

    From then on, it takes a pause of over `hold_s` to end it. Briefer episodes count too, if
    they recur and have `recurring_s` together.
    """

    least_s: float = 0.0
    pause_s: float = 0.0
    hold_s: float = 0.0
    recurring_s: float = math.inf


class SpanLog:
    """The spans of time in which something persisted. They are added in order."""

    def __init__(self, persistence: Persistence) -> None:
        self._persistence = persistence
        self._spans_s: list[tuple[float, float]] = []  # the last one may not count yet
        self._shown_s = 0.0  # for how long the fault showed in the last one
        self._recurrence = Recurrence(persistence.least_s, persistence.recurring_s)

    def add(self, start_s: float, stop_s: float, *, may_recur: bool = True) -> None:
        """Without `may_recur` it counts only by lasting, since sound signals have such moments."""
        self._append(start_s, stop_s)
        if may_recur and self._persistence.recurring_s < math.inf:
            self.count(self._recurrence.add(start_s, stop_s))

    def count(self, spans_s: list[tuple[float, float]]) -> None:
        """Makes these count however brief they are. The last of them is the latest to be added."""
        if not spans_s:
            return
        spans_s = spans_s[:]
        hold_s = self._persistence.hold_s
        while self._spans_s and spans_s[0][0] - self._spans_s[-1][1] <= hold_s:
            spans_s.append(self._spans_s.pop())
        for start_s, stop_s in sorted(spans_s):
            self._shown_s = math.inf
            self._append(start_s, stop_s)
        self._shown_s = math.inf

    def _append(self, start_s: float, stop_s: float) -> None:
        if self._spans_s:
            since_s, until_s = self._spans_s[-1]
            pause_s = self._persistence.hold_s if self._last_counts else self._persistence.pause_s
            if start_s - until_s <= pause_s:
                self._spans_s[-1] = (since_s, max(until_s, stop_s))
                self._shown_s += max(0.0, stop_s - max(start_s, until_s))
                return
            if not self._last_counts:
                self._spans_s.pop()
        if len(self._spans_s) >= MAX_STRETCHES:
            self._join_nearest()
        self._spans_s.append((start_s, stop_s))
        self._shown_s = stop_s - start_s

    def spans_s(self) -> list[tuple[float, float]]:
        return self._spans_s[:] if self._last_counts else self._spans_s[:-1]

    def since_s(self, judged_s: float) -> float | None:
        """When the fault began, if it still holds now that all is judged up to `judged_s`."""
        counted_s = self._spans_s[-1:] if self._last_counts else self._spans_s[-2:-1]
        if not counted_s:
            return None
        ((since_s, until_s),) = counted_s
        hold_s = self._persistence.hold_s + self._recurrence.pause_s
        return since_s if judged_s - until_s <= hold_s else None

    @property
    def _last_counts(self) -> bool:
        return self._shown_s >= self._persistence.least_s

    def _join_nearest(self) -> None:
        """Halves the stretches, by filling the shorter half of the pauses between them."""
        starts_s, stops_s = np.array(self._spans_s).T
        by_length = np.argsort(starts_s[1:] - stops_s[:-1], kind="stable")
        kept = np.sort(by_length[len(by_length) // 2 :])
        starts_s = starts_s[np.append(0, kept + 1)]
        stops_s = stops_s[np.append(kept, -1)]
        self._spans_s = list(zip(starts_s.tolist(), stops_s.tolist(), strict=True))


class StretchLog(SpanLog):
    """The stretches of one reason, in one channel or one whole signal."""

    def __init__(self, reason: Reason, persistence: Persistence, other: str = "") -> None:
        super().__init__(persistence)
        self.reason = reason
        self._other = other

    def stretches(self) -> list[BadStretch]:
        return [BadStretch(*span_s, self.reason, self._other) for span_s in self.spans_s()]
