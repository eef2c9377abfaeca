"""Fills a hole in speech by repeating its last pitch period, ever more quietly."""

import numpy as np

from dyadlink.signals import Floats

# The pitch periods of voices, from 400 Hz down to 65 Hz.
SHORTEST_S = 0.0025
LONGEST_S = 0.015
MATCH_S = 0.005
# Repeated for longer than this, a period turns into a buzz.
FULL_S = 0.01
GONE_S = 0.04


class Concealer:
    def __init__(self, n_channels: int, sfreq: float) -> None:
        self._shortest = round(SHORTEST_S * sfreq)
        self._longest = round(LONGEST_S * sfreq)
        self._match = round(MATCH_S * sfreq)
        self._fade = (FULL_S * sfreq, GONE_S * sfreq)
        self._past: Floats = np.zeros((n_channels, self._longest + self._match), dtype=np.float32)
        self._periods: list[Floats] = []
        self._frames = 0

    def remember(self, sound: Floats) -> None:
        """Takes real sound as (channels, frames), which ends any hole."""
        self._keep(sound)
        self._frames = 0

    def fill(self, frames: int) -> Floats:
        """Like `extend`, for sound that is played as it is."""
        sound = self.extend(frames)
        # Otherwise the past would have a cut in it, which the next hole would repeat as a click.
        self._keep(sound)
        return sound

    def extend(self, frames: int) -> Floats:
        """What might have come next, as (channels, frames)."""
        if self._frames == 0:
            self._periods = [self._last_period(past) for past in self._past]
        count = self._frames + np.arange(frames)
        self._frames += frames
        gain = np.interp(count, self._fade, (1, 0)).astype(np.float32)
        return np.array([period[count % len(period)] for period in self._periods]) * gain

    def _keep(self, sound: Floats) -> None:
        self._past = np.concatenate((self._past, sound), axis=1)[:, sound.shape[1] :]

    def _last_period(self, past: Floats) -> Floats:
        earlier = past[: -self._shortest]
        fit = np.correlate(earlier, past[-self._match :], "valid")
        power = np.cumsum(np.append(0, earlier.astype(float) ** 2))
        energy = np.maximum(power[self._match :] - power[: -self._match], 1e-12)
        period = past[int((fit / np.sqrt(energy)).argmax()) + self._match :]
        # The mismatch at the seam is spread over the period, so that it cannot click.
        seam = past[-1] - past[-len(period) - 1]
        slope = np.linspace(1, 0, len(period), endpoint=False, dtype=np.float32)
        return np.asarray(period + seam * slope)
