"""Holds a stream of sound by frame number, and reads it between frames."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dyadlink.signals import Floats
from dyadlink.sinc import polyphase_kernels

# Twelve frames to each side are flat to 19 kHz at 48 kHz, and cost a quarter of a millisecond.
REACH = 12
KAISER_BETA = 7.0
# Rounding a position to this fraction of a frame leaves errors 70 dB under a 4 kHz tone.
PHASES = 1024
# A block that slips by at most this many frames takes the short way, which costs a third as much
# and errs by under -60 dB at 4 kHz.
MAX_SLIP = 0.16
# Over a second at the highest rate, which is the longest that a playout buffer gets.
RING = 2**19


class ResamplingRingBuffer:
    """One thread writes and another reads; `stop` moves only once the frames are there."""

    def __init__(self, n_channels: int, sfreq: float, out_sfreq: float) -> None:
        # Going down in rate, the kernel widens to keep out what would fold back.
        squeeze = min(1.0, out_sfreq / sfreq)
        self.reach = int(np.ceil(REACH / squeeze))
        self._is_same_rate = sfreq == out_sfreq
        self._taps = np.arange(1 - self.reach, self.reach + 1)
        fractions = (np.arange(PHASES) + 0.5) / PHASES
        self._kernels = polyphase_kernels(fractions, self.reach, KAISER_BETA, squeeze)
        self._ring = np.zeros((n_channels, RING), dtype=np.float32)
        self._ring.fill(0)  # touches every page now, not in the callback
        self.stop: int | None = None
        self._whole_from = 0
        self._windows = sliding_window_view(self._ring, len(self._taps), axis=1)
        slopes = np.gradient(self._kernels.astype(float), 1 / PHASES, axis=0)
        self._with_slopes = np.stack([self._kernels, slopes], axis=2).astype(np.float32)
        self._from_middle: Floats = np.zeros(0)

    def write(self, first: int, sound: Floats) -> None:
        """Takes (channels, frames). Frames that were skipped are missing until they come."""
        if self.stop is not None and first < self.stop - RING // 2:
            return
        if self.stop is not None and first > self.stop:
            # In slices: indexing a long gap frame by frame would hold up the callback's thread.
            self._whole_from = first
            at = self.stop % RING
            skipped = min(RING, first - self.stop)
            self._ring[:, at : at + skipped] = np.nan
            self._ring[:, : max(0, at + skipped - RING)] = np.nan
        frames = sound.shape[1]
        at = first % RING
        if at + frames <= RING:
            self._ring[:, at : at + frames] = sound
        else:
            self._ring[:, np.arange(at, at + frames) % RING] = sound
        self.stop = max(self.stop or 0, first + frames)

    def holds(self, first: float, last: float) -> bool:
        stop = self.stop
        return stop is not None and stop - RING / 2 < first and math.ceil(last) < stop

    def read(self, position: float, step: float, frames: int) -> Floats | None:
        """(channels, frames) at even steps, or None if any frame that it takes is missing."""
        if step == 1 and position % 1 == 0 and self._is_same_rate:
            return self._copy(int(position), frames)
        first, phase = divmod(
            math.floor((position + (step - 1) * (frames - 1) / 2) * PHASES), PHASES
        )
        at = (first + 1 - self.reach) % RING
        if not (
            abs(step - 1) * frames <= MAX_SLIP
            and at + frames <= self._windows.shape[1]
            and self.holds(first, first + frames - 1 + self.reach)
            and first - self.reach >= self._whole_from
        ):
            return self._read_anywhere(position + step * np.arange(frames))
        # At nearly equal rates, one kernel and its slope serve the whole block.
        if len(self._from_middle) != frames:
            self._from_middle = np.arange(frames, dtype=np.float32) - np.float32((frames - 1) / 2)
        both = self._windows[:, at : at + frames] @ self._with_slopes[phase]
        sound: Floats = both[:, :, 0] + both[:, :, 1] * (self._from_middle * float(step - 1))
        return sound

    def _copy(self, first: int, frames: int) -> Floats | None:
        at = first % RING
        if not self.holds(first, first + frames - 1):
            return None
        if first >= self._whole_from and at + frames <= RING:
            return self._ring[:, at : at + frames].copy()
        return _if_whole(self._ring.take(range(at, at + frames), axis=1, mode="wrap"))

    def _read_anywhere(self, positions: Floats) -> Floats | None:
        stop = self.stop
        if stop is None or not self.holds(positions[0], positions[-1]):
            return None
        whole, phase = np.divmod(np.floor(positions * PHASES).astype(np.int64), PHASES)
        taps = whole[:, None] + self._taps
        around = self._ring.take(taps & (RING - 1), axis=1)
        if taps[-1, -1] >= stop:
            # The kernel reaches for frames still to come. The sound's own mirror image, turned
            # about its last frame, stands in for them.
            beyond = taps >= stop
            mirrored = self._ring.take((2 * (stop - 1) - taps[beyond]) & (RING - 1), axis=1)
            around[:, beyond] = 2 * self._ring[:, (stop - 1) % RING, None] - mirrored
        return _if_whole(np.einsum("cft,ft->cf", around, self._kernels[phase]))


def _if_whole(sound: Floats) -> Floats | None:
    total = sound.sum()
    return sound if total == total else None  # NaN marks skipped frames
