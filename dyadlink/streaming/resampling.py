"""Holds a stream of sound by frame number, and reads it between frames."""

import numpy as np

from dyadlink.signals import Floats

# Twelve frames to each side are flat to 19 kHz at 48 kHz, and cost a quarter of a millisecond.
REACH = 12
KAISER_BETA = 7.0
# Rounding a position to this fraction of a frame leaves errors 70 dB under a 4 kHz tone.
PHASES = 1024
# Over a second at the highest rate, which is the longest that a playout buffer gets.
RING = 2**19


class SoundRing:
    """One thread writes and another reads; `stop` moves only once the frames are there."""

    def __init__(self, n_channels: int, sfreq: float, out_sfreq: float) -> None:
        # Going down in rate, the kernel widens to keep out what would fold back.
        squeeze = min(1.0, out_sfreq / sfreq)
        self.reach = int(np.ceil(REACH / squeeze))
        self._taps = np.arange(1 - self.reach, self.reach + 1)
        distance = self._taps - (np.arange(PHASES)[:, None] + 0.5) / PHASES
        window = np.i0(KAISER_BETA * np.sqrt(1 - (distance / self.reach) ** 2))
        kernels = np.sinc(squeeze * distance) * window
        self._kernels = (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)
        self._ring = np.zeros((n_channels, RING), dtype=np.float32)
        self._ring.fill(0)  # touches every page now, not in the callback
        self.stop: int | None = None

    def write(self, first: int, sound: Floats) -> None:
        """Takes (channels, frames). Frames that were skipped are missing for good."""
        if self.stop is not None and first > self.stop:
            # In slices: indexing a long gap frame by frame would hold up the callback's thread.
            at, skipped = self.stop % RING, min(RING, first - self.stop)
            self._ring[:, at : at + skipped] = np.nan
            self._ring[:, : max(0, at + skipped - RING)] = np.nan
        frames, at = sound.shape[1], first % RING
        if at + frames <= RING:
            self._ring[:, at : at + frames] = sound
        else:
            self._ring[:, np.arange(at, at + frames) % RING] = sound
        self.stop = first + frames

    def holds(self, first: float, last: float) -> bool:
        stop = self.stop
        return stop is not None and stop - RING / 2 < first and last + self.reach < stop

    def read(self, positions: Floats) -> Floats | None:
        """(channels, positions), or None if any frame that it takes is missing."""
        if not self.holds(positions[0], positions[-1]):
            return None
        whole, phase = np.divmod(np.floor(positions * PHASES).astype(np.int64), PHASES)
        around = self._ring.take((whole[:, None] + self._taps) & (RING - 1), axis=1)
        sound: Floats = np.einsum("cft,ft->cf", around, self._kernels[phase])
        total = sound.sum()
        return sound if total == total else None  # NaN marks skipped frames
