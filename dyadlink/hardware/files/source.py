"""Sources that can be read at any position (files and simulations), and their pacing."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from dyadlink.signals import MAX_SFREQ, Block, Floats, Layout

# In samples. It allows for rounding in a time that falls exactly on a sample.
TOLERANCE = 0.01


class FileUse(NamedTuple):
    """What a file of brain data is opened for.

    `audio_s` is the length of the audio that begins with it, if there is any.
    """

    audio_s: float | None = None
    max_sfreq: float = MAX_SFREQ


class SeekableSource(Protocol):
    """A file or simulation that stands in for a device. `n_samples` is None if it has no end."""

    layout: Layout
    n_samples: int | None

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units."""


def length_s(source: SeekableSource) -> float:
    return math.inf if source.n_samples is None else source.n_samples / source.layout.sfreq


class Pacer:
    """Reads a source in step with session time. Its first sample is at the session's start.

    A site that joined later, at `joined_s`, skips what came before.
    """

    def __init__(
        self, source: SeekableSource, start_s: float, joined_s: float | None = None
    ) -> None:
        self._source = source
        self._start_s = start_s
        self.position = 0 if joined_s is None else self._count_before(joined_s)

    @property
    def ended(self) -> bool:
        return self.position == self._source.n_samples

    def read_until(self, until_s: float) -> Block | None:
        """Returns the samples before a session time that have not been read yet."""
        start = self.position
        stop = self._count_before(until_s)
        if stop <= start:
            return None
        self.position = stop
        times_s = self._start_s + np.arange(start, stop) / self._source.layout.sfreq
        return Block(self._source.read(start, stop), times_s)

    def _count_before(self, time_s: float) -> int:
        elapsed = (time_s - self._start_s) * self._source.layout.sfreq
        count = max(0, math.ceil(elapsed - TOLERANCE))
        return count if self._source.n_samples is None else min(count, self._source.n_samples)
