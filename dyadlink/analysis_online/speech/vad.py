"""Says who is speaking, from each microphone's envelope on the grid.

It looks only back, and every threshold is relative to the microphone's own noise and speech, or to
what it has been seen to pick up of the others.
"""

import numpy as np

from dyadlink.analysis_online.speech.crosstalk import Crosstalk
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# Thresholds are renewed this often, however the samples come.
BLOCK = GRID_SFREQ // 8
# 31 ms: several periods of the lowest voice, and a fraction of a syllable.
SMOOTHING = 4
# Even fluent speech dips to the noise within 5 s.
NOISE_BLOCKS = 40
# Speech must top the quietest moment by 5 dB in a steady hiss, and by up to 20 dB in a rumble: by
# four times what the noise wavers within a block. Of the quietest blocks in 30 s, the steadiest
# count, for the others may hold a fade or the edge of a word.
ABOVE_NOISE = (10 ** (5 / 20), 10 ** (20 / 20))
QUIET_BLOCKS = 16
STEADIEST = 4
WAVERINGS = 4
# The level of speech is the fifth highest peak in 30 s, so that a cough or a knock does not set it.
PEAK_BLOCKS = 240
PEAK_RANK = 5
# Weak consonants lie about 30 dB under stressed vowels. Breath and rustle lie lower.
BELOW_PEAK = 10 ** (-35 / 20)
# What a microphone picks up of another voice dies away with the room: 60 dB in about 0.4 s.
REVERBERATION = 10 ** (-1.2 * np.arange(24)[::-1] / 20)
_WINDOWS = np.arange(BLOCK)[:, None] + np.arange(len(REVERBERATION))
# A sound card can give zeros at first. They, and the rise from them, say nothing about the noise.
FIRST_SOUND = 8
# A click is loud for no longer than the smoothing.
ONSET = SMOOTHING + 2
# A stretch of speech ends at a pause of more than 100 ms.
LONGEST_PAUSE = int(0.1 * GRID_SFREQ)


class VoiceActivityDetector:
    def __init__(self, n_microphones: int) -> None:
        self._envelopes: Floats = np.full((n_microphones, SMOOTHING - 1), np.nan)
        self._levels: Floats = np.zeros((n_microphones, len(REVERBERATION) - 1))
        self._block: Floats = np.zeros((n_microphones, BLOCK))
        self._minima = np.full((n_microphones, NOISE_BLOCKS), np.inf)
        self._quiet, self._waverings = np.full((2, n_microphones, PEAK_BLOCKS), np.inf)
        self._maxima = np.zeros((n_microphones, PEAK_BLOCKS))
        self._threshold: Floats = np.full((n_microphones, 1), np.inf)
        self._crosstalk = Crosstalk(n_microphones)
        self._sounded = np.zeros((n_microphones, 1), int)
        self._loud_for = [0] * n_microphones
        self._quiet_for = [LONGEST_PAUSE + 1] * n_microphones
        self._samples = 0

    def push(self, envelopes: Floats) -> Flags:
        """Takes and gives (microphones, samples). Nobody is speaking in a gap, which is NaN."""
        if envelopes.shape[1] <= BLOCK - self._samples % BLOCK:
            return self._within_block(envelopes)
        edges = range(BLOCK - self._samples % BLOCK, envelopes.shape[1], BLOCK)
        pieces = np.split(envelopes, edges, axis=1)
        return np.hstack([self._within_block(piece) for piece in pieces])

    def _within_block(self, envelopes: Floats) -> Flags:
        n = envelopes.shape[1]
        if not n:
            return np.zeros(envelopes.shape, bool)
        is_known = np.isfinite(envelopes)
        if self._sounded.min() <= FIRST_SOUND:
            sounded = self._sounded + np.cumsum(envelopes > 0, axis=1)
            self._sounded = sounded[:, -1:]
            is_known &= sounded > FIRST_SOUND
        joined = np.hstack([self._envelopes, np.where(is_known, envelopes, np.nan)])
        self._envelopes = joined[:, n:]
        levels = np.sum([joined[:, at : at + n] for at in range(SMOOTHING)], axis=0) / SMOOTHING

        history = np.hstack([self._levels, np.fmax(levels, 0)])
        self._levels = history[:, n:]
        ringing = history[:, _WINDOWS[:n]] * REVERBERATION
        is_own = levels > np.hypot(self._threshold, self._crosstalk.most(ringing.max(axis=2)))
        speaking = self._stretches(is_own) & is_known

        at = self._samples % BLOCK
        self._block[:, at : at + n] = levels
        self._samples += n
        if not self._samples % BLOCK:
            self._renew(speaking[:, -1])
        return speaking

    def _stretches(self, is_own: Flags) -> Flags:
        speaking = []
        for voice, flags in enumerate(is_own.tolist()):
            loud_for = self._loud_for[voice]
            quiet_for = self._quiet_for[voice]
            for is_loud in flags:
                loud_for = loud_for + 1 if is_loud else 0
                goes_on = is_loud and quiet_for <= LONGEST_PAUSE
                quiet_for = 0 if goes_on or loud_for >= ONSET else quiet_for + 1
                speaking.append(quiet_for <= LONGEST_PAUSE)
            self._loud_for[voice] = loud_for
            self._quiet_for[voice] = quiet_for
        return np.array(speaking, bool).reshape(is_own.shape)

    def _renew(self, speaking: Flags) -> None:
        number = self._samples // BLOCK
        block = self._block
        least = block.min(axis=1)
        most = block.max(axis=1)
        self._minima[:, number % NOISE_BLOCKS] = np.fmin(least, np.inf)
        at = number % PEAK_BLOCKS
        is_live = least > 0
        self._maxima[:, at] = np.fmax(most, 0)
        self._quiet[:, at] = np.where(is_live, most, np.inf)
        self._waverings[:, at] = np.divide(
            most, least, out=np.full(len(most), np.inf), where=is_live
        )

        noise = self._minima.min(axis=1)
        quietest = np.argpartition(self._quiet, QUIET_BLOCKS, axis=1)[:, :QUIET_BLOCKS]
        waverings = self._waverings[np.arange(len(block))[:, None], quietest]
        wavering = np.sort(waverings, axis=1)[:, :STEADIEST].mean(axis=1)
        above_noise = np.clip(wavering**WAVERINGS, *ABOVE_NOISE)
        peak = np.partition(self._maxima, -PEAK_RANK, axis=1)[:, -PEAK_RANK]
        threshold = np.maximum(above_noise * noise, BELOW_PEAK * peak)
        self._threshold = threshold[:, None]
        levels = np.sqrt(np.square(block).mean(axis=1))
        self._crosstalk.learn(levels, levels > threshold, speaking, noise)
