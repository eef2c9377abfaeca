"""The last seconds of every trace, and the latest means and TRFs."""

import math

import numpy as np
from numpy.typing import NDArray

from dyadlink.monitor.charts.messages import (
    RENEW_S,
    ComparisonMeans,
    Frame,
    Link,
    Over,
    TraceKind,
    TrfCharts,
)
from dyadlink.signals import GRID_SFREQ, Floats

KEPT_S = 14
# Two renewals, and the longest that a value may be on its way. Anything older is not current.
MAX_AGE_S = 2 * RENEW_S + 3.0


class RecentData:
    def __init__(self) -> None:
        self._rings: dict[tuple[str, TraceKind], _Ring] = {}
        self._means: dict[tuple[Link, Over], ComparisonMeans] = {}
        self._responses: dict[str, TrfCharts] = {}

    def add(self, frame: Frame) -> None:
        for stretch in frame.stretches:
            if (key := (stretch.participant, stretch.kind)) not in self._rings:
                self._rings[key] = _Ring(len(stretch.data))
            self._rings[key].write(stretch.first, stretch.data)
        self._means |= frame.means
        self._responses |= frame.responses

    def means(self, link: Link, over: Over, now_s: float) -> ComparisonMeans | None:
        found = self._means.get((link, over))
        return found if found and now_s - found.end_s <= MAX_AGE_S else None

    def responses(self, participant: str, now_s: float) -> TrfCharts | None:
        found = self._responses.get(participant)
        return found if found and now_s - found.end_s <= MAX_AGE_S else None

    def reached_s(self, participant: str, kind: TraceKind) -> float:
        ring = self._rings.get((participant, kind))
        return ring.stop / GRID_SFREQ if ring else -math.inf

    def traces(
        self, participant: str, kind: TraceKind, stop_s: float, seconds: float
    ) -> Floats | None:
        """(channels, samples) up to `stop_s`, or None if there has never been such a trace."""
        ring = self._rings.get((participant, kind))
        stop = round(stop_s * GRID_SFREQ)
        return ring.read(stop - round(seconds * GRID_SFREQ), stop) if ring else None

    def is_told(self, participant: str, stop_s: float, seconds: float) -> NDArray[np.bool_]:
        """Which cleaned samples have come. None do while no page is open, or with no engine."""
        ring = self._rings.get((participant, "cleaned"))
        stop = round(stop_s * GRID_SFREQ)
        samples = np.arange(stop - round(seconds * GRID_SFREQ), stop)
        return ring.holds(samples) if ring else np.zeros(len(samples), bool)


class _Ring:
    """Each place says which sample it holds, so that an old one never passes for a missing one."""

    def __init__(self, n_channels: int) -> None:
        self._data = np.zeros((n_channels, KEPT_S * GRID_SFREQ), np.float32)
        self._holds = np.full(KEPT_S * GRID_SFREQ, np.nan)
        self.stop = 0

    def write(self, first: int, data: Floats) -> None:
        samples = np.arange(first, first + data.shape[1])
        places = samples % len(self._holds)
        self._data[:, places] = data
        self._holds[places] = samples
        self.stop = max(self.stop, first + data.shape[1])

    def read(self, first: int, stop: int) -> Floats:
        samples = np.arange(first, stop)
        return np.where(self.holds(samples), self._data[:, samples % len(self._holds)], np.nan)

    def holds(self, samples: NDArray[np.int_]) -> NDArray[np.bool_]:
        return np.asarray(self._holds[samples % len(self._holds)] == samples)
