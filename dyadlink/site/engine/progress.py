"""Tracks which hops have gone to the engine, and which of their windows have come back."""

from dyadlink.config import Analysis


class EngineProgress:
    """How far a site's engine has come, across its restarts. The first hop begins at `first_s`.

    Once a window is full, every hop ends one, and the tables need a row for each. The engine gives
    none for the hops that were lost in a crash, nor for those that fill a new engine's first
    window. This class says which windows those are. Times count from the session's start.
    """

    def __init__(self, analysis: Analysis, first_s: float) -> None:
        self._first_s = first_s
        self._hop_s = analysis.hop_s
        self._warm_up_hops = analysis.window_hops - 1  # an engine's first hops, which end no window
        # All three are positions in hops from `first_s`.
        self._sent = 0
        self._accounted_for = self._warm_up_hops  # the end of the last window so far
        self._engine_start = 0  # where the present engine began

    @property
    def lag_s(self) -> float:
        """How much data has been sent beyond the end of the last window."""
        return (self._sent - self._accounted_for) * self._hop_s

    def count_hop(self) -> int:
        """Counts a hop as sent. Returns its number for the present engine."""
        number = self._sent - self._engine_start
        self._sent += 1
        return number

    def count_windows(self, n_windows: int) -> None:
        """Counts the next windows as accounted for, whether they have values or not."""
        self._accounted_for += n_windows

    def restart(self) -> float:
        """Lets a new engine begin with the next hop. Returns the time at which that hop begins."""
        self._engine_start = self._sent
        return self._time_s(self._sent)

    def outstanding_ends_s(self) -> list[float]:
        """Returns the ends of the windows whose hops were sent, and that are not accounted for."""
        return self._outstanding_ends_s(self._sent)

    def warm_up_ends_s(self) -> list[float]:
        """Returns those of `outstanding_ends_s` that are before this engine's first full window."""
        return self._outstanding_ends_s(min(self._sent, self._engine_start + self._warm_up_hops))

    def _outstanding_ends_s(self, last: int) -> list[float]:
        return [self._time_s(end) for end in range(self._accounted_for + 1, last + 1)]

    def _time_s(self, position: int) -> float:
        return self._first_s + position * self._hop_s
