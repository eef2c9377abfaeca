"""A ring buffer that holds audio by frame number, and reads it at fractional positions.

It interpolates with a polyphase bank of Kaiser-windowed sinc kernels.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dyadlink.signals import Floats
from dyadlink.sinc import polyphase_kernels

# Twelve frames to each side are flat to 19 kHz at 48 kHz, and cost a quarter of a millisecond.
HALF_WIDTH = 12
KAISER_BETA = 7.0
# Rounding a position to this fraction of a frame leaves errors 70 dB under a 4 kHz tone.
PHASES = 1024
# A block that slips by at most this many frames takes the fast path, which costs a third as much
# and errs by under -60 dB at 4 kHz.
MAX_SLIP = 0.16
# Over a second at the highest rate, which is the longest that a playout buffer gets. It is a power
# of two, so that a mask wraps an index. Only the newer half counts as held.
RING = 2**19


class ResamplingRingBuffer:
    """Audio at `sfreq`, to be read at about `out_sfreq`. A missing frame is NaN.

    One thread writes and another reads, with no lock: `stop`, the frame after the newest, moves
    only once the frames are there. A read needs `half_width` frames to each side of a position.
    """

    def __init__(self, n_channels: int, sfreq: float, out_sfreq: float) -> None:
        # Going down in rate, the kernel widens to keep out what would alias.
        cutoff = min(1.0, out_sfreq / sfreq)
        self.half_width = int(np.ceil(HALF_WIDTH / cutoff))
        self.stop: int | None = None
        self._is_same_rate = sfreq == out_sfreq
        # From this frame on, none is missing.
        self._complete_from = 0

        # (taps,): each tap's distance from the frame before the position.
        self._taps = np.arange(1 - self.half_width, self.half_width + 1)
        fractions = (np.arange(PHASES) + 0.5) / PHASES
        # (phases, taps)
        self._kernels = polyphase_kernels(fractions, self.half_width, KAISER_BETA, cutoff)
        slopes = np.gradient(self._kernels.astype(float), 1 / PHASES, axis=0)
        # (phases, taps, 2): each kernel, and its derivative by the position.
        self._kernels_and_slopes = np.stack([self._kernels, slopes], axis=2).astype(np.float32)
        # (frames,): each frame's distance from the middle of a block of the last size read.
        self._from_middle: Floats = np.zeros(0)

        # (channels, RING), and a view of it as (channels, first frame, taps).
        self._ring = np.zeros((n_channels, RING), dtype=np.float32)
        self._ring.fill(0)  # touches every page now, not in the callback
        self._windows = sliding_window_view(self._ring, len(self._taps), axis=1)

    def write(self, first: int, audio: Floats) -> None:
        """Stores (channels, frames) from frame `first` on. Skipped frames may still come later."""
        stop = self.stop
        if stop is not None and first < stop - RING // 2:
            return
        if stop is not None and first > stop:
            self._mark_missing(stop, first)
        n_frames = audio.shape[1]
        at = first % RING
        if at + n_frames <= RING:
            self._ring[:, at : at + n_frames] = audio
        else:
            self._ring[:, np.arange(at, at + n_frames) % RING] = audio
        self.stop = max(stop or 0, first + n_frames)

    def holds(self, first: float, last: float) -> bool:
        """Whether these positions are neither too old nor beyond the newest frame."""
        stop = self.stop
        return stop is not None and stop - RING / 2 < first and math.ceil(last) < stop

    def read(self, position: float, step: float, n_frames: int) -> Floats | None:
        """Returns (channels, frames) at `position + step * k`, or None if a frame is missing."""
        if step == 1 and position % 1 == 0 and self._is_same_rate:
            return self._copy(int(position), n_frames)
        # Where a block with a step of 1 would begin, if it had the same middle.
        centred = position + (step - 1) * (n_frames - 1) / 2
        first, phase = divmod(math.floor(centred * PHASES), PHASES)
        at = (first + 1 - self.half_width) % RING
        has_fast_path = (
            abs(step - 1) * n_frames <= MAX_SLIP
            and at + n_frames <= self._windows.shape[1]
            and self.holds(first, first + n_frames - 1 + self.half_width)
            and first - self.half_width >= self._complete_from
        )
        if not has_fast_path:
            return self._interpolate(position + step * np.arange(n_frames))
        # At nearly equal rates one kernel serves the whole block, with its slope as a first-order
        # correction for each frame's slip.
        if len(self._from_middle) != n_frames:
            middle = np.float32((n_frames - 1) / 2)
            self._from_middle = np.arange(n_frames, dtype=np.float32) - middle
        slips = self._from_middle * float(step - 1)
        both = self._windows[:, at : at + n_frames] @ self._kernels_and_slopes[phase]
        audio: Floats = both[:, :, 0] + both[:, :, 1] * slips
        return audio

    def _mark_missing(self, first: int, stop: int) -> None:
        # In slices: indexing a long gap frame by frame would hold up the callback's thread.
        self._complete_from = stop
        at = first % RING
        n_missing = min(RING, stop - first)
        self._ring[:, at : at + n_missing] = np.nan
        self._ring[:, : max(0, at + n_missing - RING)] = np.nan

    def _copy(self, first: int, n_frames: int) -> Floats | None:
        if not self.holds(first, first + n_frames - 1):
            return None
        at = first % RING
        if first >= self._complete_from and at + n_frames <= RING:
            return self._ring[:, at : at + n_frames].copy()
        return _if_complete(self._ring.take(range(at, at + n_frames), axis=1, mode="wrap"))

    def _interpolate(self, positions: Floats) -> Floats | None:
        """The general path: each of (frames,) positions gets its own kernel."""
        stop = self.stop
        if stop is None or not self.holds(positions[0], positions[-1]):
            return None
        frames, phases = np.divmod(np.floor(positions * PHASES).astype(np.int64), PHASES)
        taps = frames[:, None] + self._taps
        # (channels, frames, taps)
        around = self._ring.take(taps & (RING - 1), axis=1)
        if taps[-1, -1] >= stop:
            # The kernel needs frames that are still to come. The audio's point reflection about its
            # last frame stands in for them.
            last = stop - 1
            beyond = taps >= stop
            mirrored = self._ring.take((2 * last - taps[beyond]) & (RING - 1), axis=1)
            around[:, beyond] = 2 * self._ring[:, last % RING, None] - mirrored
        return _if_complete(np.einsum("cft,ft->cf", around, self._kernels[phases]))


def _if_complete(audio: Floats) -> Floats | None:
    return None if math.isnan(audio.sum()) else audio
