"""Collects blocks from a callback, and joins them into longer pieces for the daemon."""

from collections import deque

import numpy as np

from dyadlink.runtime.threads import drain
from dyadlink.signals import Floats, Signal
from dyadlink.streaming.audio.events import AudioChunk

# How many blocks wait for a daemon that is not reading: a minute of the usual ones.
MAX_BLOCKS = 24_000
# A step this large in the stamps is a break, and is kept as one.
MAX_STEP_S = 0.0002


class CaptureQueue:
    def __init__(self, tracks: list[Signal]) -> None:
        self._tracks = tuple(tracks)
        self._blocks: deque[tuple[float, float, float, Floats]] = deque(maxlen=MAX_BLOCKS)

    def add(self, sfreq: float, time_s: float, period_s: float, sound: Floats) -> None:
        """Keeps (tracks, frames), which the caller must not change afterwards."""
        self._blocks.append((sfreq, time_s, time_s + period_s * sound.shape[1], sound))

    def drain(self) -> list[AudioChunk]:
        runs: list[list[tuple[float, float, float, Floats]]] = []
        for block in drain(self._blocks):
            last = runs[-1][-1] if runs else None
            if last is None or block[0] != last[0] or abs(block[1] - last[2]) > MAX_STEP_S:
                runs.append([])
            runs[-1].append(block)
        sounds = []
        for run in runs:
            data = np.concatenate([block[3] for block in run], axis=1)
            period_s = (run[-1][2] - run[0][1]) / data.shape[1]
            sounds.append(AudioChunk(self._tracks, run[0][0], run[0][1], period_s, data))
        return sounds
