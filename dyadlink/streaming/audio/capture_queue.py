"""Carries audio blocks out of a callback, and joins them into chunks for the recording."""

from collections import deque
from typing import NamedTuple

import numpy as np

from dyadlink.audio_gaps import CAPTURE_GAP
from dyadlink.runtime.threads import drain
from dyadlink.signals import Floats, Signal
from dyadlink.streaming.audio.events import AudioChunk

# How many blocks wait for a daemon that is not reading: a minute of the usual ones.
MAX_BLOCKS = 24_000


class _QueuedBlock(NamedTuple):
    """`audio` is (tracks, frames). `end_s` is the time of the frame after its last."""

    sfreq: float
    start_s: float
    end_s: float
    audio: Floats


class CaptureQueue:
    """A bounded queue of the blocks of some tracks. One thread calls `add`, and another `drain`."""

    def __init__(self, tracks: list[Signal]) -> None:
        self._tracks = tuple(tracks)
        # The fields of `_QueuedBlock` as plain tuples, which cost the callback less.
        self._blocks: deque[tuple[float, float, float, Floats]] = deque(maxlen=MAX_BLOCKS)

    def add(self, sfreq: float, time_s: float, period_s: float, audio: Floats) -> None:
        """Keeps (tracks, frames), which the caller must not change afterwards."""
        self._blocks.append((sfreq, time_s, time_s + period_s * audio.shape[1], audio))

    def drain(self) -> list[AudioChunk]:
        """Removes and returns all that waits. A new chunk begins at each gap or change of rate."""
        segments: list[list[_QueuedBlock]] = []
        for block in map(_QueuedBlock._make, drain(self._blocks)):
            if segments and _continues(segments[-1][-1], block):
                segments[-1].append(block)
            else:
                segments.append([block])
        return [self._join(segment) for segment in segments]

    def _join(self, blocks: list[_QueuedBlock]) -> AudioChunk:
        first = blocks[0]
        data = np.concatenate([block.audio for block in blocks], axis=1)
        period_s = (blocks[-1].end_s - first.start_s) / data.shape[1]
        return AudioChunk(self._tracks, first.sfreq, first.start_s, period_s, data)


def _continues(last: _QueuedBlock, block: _QueuedBlock) -> bool:
    return block.sfreq == last.sfreq and not CAPTURE_GAP.is_gap(block.start_s - last.end_s)
