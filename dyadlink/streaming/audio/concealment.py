"""Packet loss concealment by pitch repetition: the last pitch period is repeated, and fades out."""

import numpy as np

from dyadlink.signals import Floats

# The pitch periods of voices, from 400 Hz down to 65 Hz.
SHORTEST_PERIOD_S = 0.0025
LONGEST_PERIOD_S = 0.015
# The period is found by looking for an earlier match of this much of the latest audio.
MATCH_S = 0.005
# Repeated for long, a period turns into a buzz. So it fades out between these two times.
FULL_S = 0.01
GONE_S = 0.04
# Keeps digital silence from being divided by.
MIN_ENERGY = 1e-12


class Concealer:
    """Continues audio through an underrun. Only the audio callback calls it."""

    def __init__(self, n_channels: int, sfreq: float) -> None:
        # All in frames.
        self._shortest_period = round(SHORTEST_PERIOD_S * sfreq)
        self._n_matched = round(MATCH_S * sfreq)
        self._fade_out = (FULL_S * sfreq, GONE_S * sfreq)
        self._n_concealed = 0
        n_remembered = round(LONGEST_PERIOD_S * sfreq) + self._n_matched
        # (channels, frames): what was played last.
        self._past: Floats = np.zeros((n_channels, n_remembered), dtype=np.float32)
        # For each channel, (frames,): the period that is being repeated.
        self._periods: list[Floats] = []

    def remember(self, audio: Floats) -> None:
        """Takes real audio as (channels, frames), which ends any concealment."""
        self._append(audio)
        self._n_concealed = 0

    def fill(self, n_frames: int) -> Floats:
        """Like `extend`, for audio that is played as it is, and not under a crossfade."""
        audio = self.extend(n_frames)
        # Otherwise the past would have a cut, which the next underrun would repeat as a click.
        self._append(audio)
        return audio

    def extend(self, n_frames: int) -> Floats:
        """Returns what might have come next, as (channels, frames)."""
        if self._n_concealed == 0:
            self._periods = [self._last_period(past) for past in self._past]
        frames = self._n_concealed + np.arange(n_frames)
        self._n_concealed += n_frames
        gain = np.interp(frames, self._fade_out, (1, 0)).astype(np.float32)
        return np.array([period[frames % len(period)] for period in self._periods]) * gain

    def _append(self, audio: Floats) -> None:
        self._past = np.concatenate((self._past, audio), axis=1)[:, audio.shape[1] :]

    def _last_period(self, past: Floats) -> Floats:
        """Returns the last pitch period of (frames,), by normalised cross-correlation."""
        n_matched = self._n_matched
        earlier = past[: -self._shortest_period]
        correlation = np.correlate(earlier, past[-n_matched:], "valid")
        cumulative_energy = np.cumsum(np.append(0, earlier.astype(float) ** 2))
        energy = cumulative_energy[n_matched:] - cumulative_energy[:-n_matched]
        normalised = correlation / np.sqrt(np.maximum(energy, MIN_ENERGY))
        best_match = int(normalised.argmax())
        period = past[best_match + n_matched :]
        # The mismatch at the seam is spread over the period, so that it cannot click.
        mismatch = past[-1] - past[-len(period) - 1]
        ramp = np.linspace(1, 0, len(period), endpoint=False, dtype=np.float32)
        return np.asarray(period + mismatch * ramp)
