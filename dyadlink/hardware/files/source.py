"""Sources that can be read at any position: files and simulations."""

import math
from typing import Protocol

import numpy as np

from dyadlink.signals import Block, Floats, Layout


class SeekableSource(Protocol):
    """`n_samples` is None for a source with no end."""

    layout: Layout
    n_samples: int | None

    def read(self, start: int, stop: int) -> Floats:
        """(channels, samples) in SI units."""


def length_s(playback: SeekableSource) -> float:
    return math.inf if playback.n_samples is None else playback.n_samples / playback.layout.sfreq


class Pacer:
    """Gives a playback's samples as their time comes. The first is at the session's start."""

    def __init__(
        self, playback: SeekableSource, start_s: float, joined_s: float | None = None
    ) -> None:
        self._playback = playback
        self._start_s = start_s
        self.position = 0 if joined_s is None else self._count_before(joined_s)

    @property
    def ended(self) -> bool:
        return self.position == self._playback.n_samples

    def read_until(self, until_s: float) -> Block | None:
        """The samples before a session time that have not been given yet."""
        start = self.position
        stop = self._count_before(until_s)
        if stop <= start:
            return None
        self.position = stop
        times_s = self._start_s + np.arange(start, stop) / self._playback.layout.sfreq
        return Block(self._playback.read(start, stop), times_s)

    def _count_before(self, time_s: float) -> int:
        # The margin forgives rounding in a time that falls exactly on a sample.
        count = max(0, math.ceil((time_s - self._start_s) * self._playback.layout.sfreq - 0.01))
        return count if self._playback.n_samples is None else min(count, self._playback.n_samples)
