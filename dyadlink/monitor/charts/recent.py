"""The last seconds of every trace, and the latest means and TRFs."""

import math

import numpy as np
from numpy.typing import NDArray

from dyadlink.monitor.charts.messages import (
    REFRESH_S,
    ChartFrame,
    ComparisonKey,
    ComparisonMeans,
    Period,
    TraceKind,
    TrfCharts,
)
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# Enough for the 10 s that signal quality is measured over, and for a trace that lags by 3 s.
KEPT_S = 14
# The longest that a value may take to arrive.
MAX_DELAY_S = 3.0
# A mean or a TRF that has missed two refreshes is not current, and is not shown.
MAX_AGE_S = 2 * REFRESH_S + MAX_DELAY_S


class RecentData:
    """What the last `ChartFrame`s brought."""

    def __init__(self) -> None:
        self._rings: dict[tuple[str, TraceKind], _TraceRing] = {}
        self._means: dict[tuple[ComparisonKey, Period], ComparisonMeans] = {}
        self._trfs: dict[str, TrfCharts] = {}

    def add(self, frame: ChartFrame) -> None:
        for chunk in frame.traces:
            key = (chunk.participant, chunk.kind)
            if key not in self._rings:
                self._rings[key] = _TraceRing(len(chunk.data))
            self._rings[key].write(chunk.first, chunk.data)
        self._means |= frame.means
        self._trfs |= frame.trfs

    def means(
        self, comparison: ComparisonKey, period: Period, now_s: float
    ) -> ComparisonMeans | None:
        """Returns the latest, if they are current."""
        means = self._means.get((comparison, period))
        return means if means and now_s - means.end_s <= MAX_AGE_S else None

    def trfs(self, participant: str, now_s: float) -> TrfCharts | None:
        """Returns the latest, if they are current."""
        trfs = self._trfs.get(participant)
        return trfs if trfs and now_s - trfs.end_s <= MAX_AGE_S else None

    def trace_end_s(self, participant: str, kind: TraceKind) -> float:
        """Returns the end of a trace's newest sample, or minus infinity if it has none."""
        ring = self._rings.get((participant, kind))
        return ring.stop / GRID_SFREQ if ring else -math.inf

    def traces(
        self, participant: str, kind: TraceKind, stop_s: float, seconds: float
    ) -> Floats | None:
        """Returns (channels, samples) up to `stop_s`, or None if there has been no such trace."""
        ring = self._rings.get((participant, kind))
        return ring.read(_sample_numbers(stop_s, seconds)) if ring else None

    def is_received(self, participant: str, stop_s: float, seconds: float) -> Flags:
        """Returns which cleaned samples have arrived, as (samples,).

        None arrive while no page is open, or while the engine is down.
        """
        samples = _sample_numbers(stop_s, seconds)
        ring = self._rings.get((participant, "cleaned"))
        return ring.holds(samples) if ring else np.zeros(len(samples), bool)


def _sample_numbers(stop_s: float, seconds: float) -> NDArray[np.int_]:
    stop = round(stop_s * GRID_SFREQ)
    return np.arange(stop - round(seconds * GRID_SFREQ), stop)


class _TraceRing:
    """A ring buffer of `KEPT_S` of one trace, addressed by the samples' numbers in the session.

    Each slot records which sample it holds, so that an old sample is never read for a missing one.
    """

    def __init__(self, n_channels: int) -> None:
        self._n_slots = KEPT_S * GRID_SFREQ
        self._data = np.zeros((n_channels, self._n_slots), np.float32)
        self._sample_in_slot = np.full(self._n_slots, np.nan)
        self.stop = 0  # one past the newest sample

    def write(self, first: int, data: Floats) -> None:
        stop = first + data.shape[1]
        samples = np.arange(first, stop)
        slots = samples % self._n_slots
        self._data[:, slots] = data
        self._sample_in_slot[slots] = samples
        self.stop = max(self.stop, stop)

    def read(self, samples: NDArray[np.int_]) -> Floats:
        """Returns (channels, samples), with NaN for the samples that it does not hold."""
        return np.where(self.holds(samples), self._data[:, samples % self._n_slots], np.nan)

    def holds(self, samples: NDArray[np.int_]) -> Flags:
        return np.asarray(self._sample_in_slot[samples % self._n_slots] == samples)
