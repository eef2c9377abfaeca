"""Cuts a stream of chunks into the whole seconds of the session, and finds what is missing.

So what is found does not depend on the chunks' lengths, and is the same live and offline.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dyadlink.assessment.quality import BadStretch, Reason
from dyadlink.assessment.stretch_log import Persistence, StretchLog
from dyadlink.signals import Flags, Floats

# A chunk's time may be this far from where the one before ends, with nothing lost: by a sample and
# a half, by a correction of the clock, and by an effective rate that is not the nominal one.
SLACK_SAMPLES = 1.5
SLACK_S = 0.002
SLACK_SHARE = 0.005
# Live samples may be on their way for this long. Only then are they missing.
LATE_S = 1.5
# Forgives floating-point error in a time that should be a sample's.
EPSILON_SAMPLES = 1e-3


class SignalSecond(NamedTuple):
    """The samples from `number` seconds after the session's start to the next whole second.

    `data` is (channels, samples). `firsts` and `firsts_s` are (chunks,): each chunk's first sample
    in it, and that sample's time.
    """

    number: int
    data: Floats
    sfreq: float
    firsts: list[int]
    firsts_s: list[float]

    def spans_s(self, flags: Flags, least_s: float = 0.0) -> list[tuple[float, float]]:
        """The (start, stop) of each run in (samples,) flags that lasts `least_s`, or may go on."""
        if not flags.any():
            return []
        starts, stops = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
        is_kept = (stops - starts >= least_s * self.sfreq) | (starts == 0) | (stops == len(flags))
        starts_s = self._times_s(starts[is_kept])
        stops_s = self._times_s(stops[is_kept] - 1) + 1 / self.sfreq
        # So that a run joins its other part in the neighbouring second.
        slack_s = SLACK_SAMPLES / self.sfreq + SLACK_S
        starts_s[(starts[is_kept] == 0) & (starts_s < self.number + slack_s)] = self.number
        reaches_end = (stops[is_kept] == len(flags)) & (stops_s > self.number + 1 - slack_s)
        stops_s[reaches_end] = self.number + 1
        return list(zip(starts_s.tolist(), stops_s.tolist(), strict=True))

    def _times_s(self, samples: np.ndarray) -> Floats:
        chunks = np.searchsorted(self.firsts, samples, "right") - 1
        offsets_s = (samples - np.array(self.firsts)[chunks]) / self.sfreq
        return np.asarray(np.array(self.firsts_s)[chunks] + offsets_s)


class SecondCutter:
    """Holds at most one second of a signal. Samples from before the session's start are dropped."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._number = 0
        self._chunks: list[tuple[float, Floats]] = []  # of that second, each with its time
        self.reached_s = 0.0  # where the latest sample ends
        self._slack_s = SLACK_SAMPLES / sfreq + SLACK_S
        self._missing = StretchLog(Reason.MISSING, Persistence())

    def push(self, data: Floats, start_s: float) -> Iterator[SignalSecond]:
        """Takes (channels, samples) and its time. Yields the seconds that are complete with it."""
        n_samples = data.shape[1]
        if not n_samples or not math.isfinite(start_s):
            return
        self._find_gap(start_s, n_samples / self._sfreq)
        # What is dated before the second in hand has lost its time to earlier samples.
        first = max(0, self._sample_at(self._number - self._slack_s, start_s))
        while first < n_samples:
            first_s = start_s + first / self._sfreq
            number = math.floor(first_s + EPSILON_SAMPLES / self._sfreq)
            if number > self._number:
                yield from self.flush()
                self._number = number
            stop = max(first + 1, self._sample_at(self._number + 1, start_s))
            self._chunks.append((first_s, data[:, first:stop].copy()))
            first = stop
        # A clock that stands still must not make one second grow without end.
        if sum(chunk.shape[1] for _, chunk in self._chunks) > 2 * self._sfreq:
            yield from self.flush()

    def flush(self) -> Iterator[SignalSecond]:
        """Yields the second in hand, however little of it there is."""
        if not self._chunks:
            return
        firsts_s = [first_s for first_s, _ in self._chunks]
        chunks = [chunk for _, chunk in self._chunks]
        self._chunks = []
        firsts = np.cumsum([0, *(chunk.shape[1] for chunk in chunks[:-1])]).tolist()
        data = chunks[0] if len(chunks) == 1 else np.concatenate(chunks, axis=1)
        yield SignalSecond(self._number, data, self._sfreq, firsts, firsts_s)

    def missing(self, until_s: float) -> list[BadStretch]:
        """The stretches with no samples, in the session's first `until_s`."""
        stretches = self._missing.stretches()
        if until_s - self.reached_s > LATE_S:
            stretches.append(BadStretch(self.reached_s, until_s, Reason.MISSING))
        return stretches

    def _find_gap(self, start_s: float, seconds: float) -> None:
        if start_s - self.reached_s > self._slack_s:
            self._missing.add(self.reached_s, start_s)
        self.reached_s = max(self.reached_s, start_s + seconds)
        self._slack_s = SLACK_SAMPLES / self._sfreq + SLACK_S + SLACK_SHARE * seconds

    def _sample_at(self, time_s: float, start_s: float) -> int:
        """The first sample that is not before `time_s`, in a chunk that begins at `start_s`."""
        return math.ceil((time_s - start_s) * self._sfreq - EPSILON_SAMPLES)
