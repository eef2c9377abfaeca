"""Voice activity detection (VAD): who is speaking, from each microphone's envelope on the grid.

It is a causal energy detector with a hangover. A sample is loud if its smoothed level is above
all of

- the microphone's noise floor, which is tracked by minimum statistics;
- a fixed fraction of that microphone's recent speech peaks;
- what the microphone picks up of the other voices: see `crosstalk`.

So no threshold is absolute. Speech begins after `ONSET_SAMPLES` loud samples in a row, and ends
after more than `LONGEST_PAUSE` quiet ones.
"""

import numpy as np

from dyadlink.analysis_online.hop_ring import HopRing
from dyadlink.analysis_online.speech.crosstalk import Crosstalk
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# The thresholds are updated after each block of 125 ms, however the samples are cut into pushes.
BLOCK_SAMPLES = GRID_SFREQ // 8
# 31 ms: several periods of the lowest voice, and a fraction of a syllable.
SMOOTHING_SAMPLES = 4
# The noise floor is the lowest level in 5 s. Even fluent speech dips to the noise within that.
NOISE_BLOCKS = 40
# The noise's fluctuation and the level of speech are taken from the last 30 s.
HISTORY_BLOCKS = 240
# Speech must exceed the noise floor by 5 dB in a steady hiss, and by up to 20 dB in a rumble: by
# four times as many dB as the noise fluctuates within a block.
MIN_ABOVE_NOISE = 10 ** (5 / 20)
MAX_ABOVE_NOISE = 10 ** (20 / 20)
FLUCTUATION_FACTOR = 4
# The fluctuation is that of the steadiest among the quietest blocks. The other quiet ones may hold
# a fade or the edge of a word.
N_QUIETEST_BLOCKS = 16
N_STEADIEST_BLOCKS = 4
# The level of speech is the fifth highest peak, so that a cough or a bump does not set it.
PEAK_RANK = 5
# Weak consonants lie about 30 dB under stressed vowels. Breath and rustle lie lower.
BELOW_PEAK = 10 ** (-35 / 20)
# What a microphone picks up of another voice decays with the room, by 60 dB in about 0.4 s.
REVERBERATION_DB_PER_SAMPLE = 1.2
REVERBERATION_SAMPLES = 24
# An audio interface can deliver zeros at first. They, and so many samples of the rise from them,
# say nothing about the noise.
N_IGNORED_AT_START = 8
# A click is loud for no longer than the smoothing.
ONSET_SAMPLES = SMOOTHING_SAMPLES + 2
# In samples. A segment of speech ends at a pause of more than 100 ms.
LONGEST_PAUSE = int(0.1 * GRID_SFREQ)

# (`REVERBERATION_SAMPLES`,): what is left now of each recent level, oldest first.
_DECAY = 10 ** (-REVERBERATION_DB_PER_SAMPLE * np.arange(REVERBERATION_SAMPLES)[::-1] / 20)
# (`BLOCK_SAMPLES`, `REVERBERATION_SAMPLES`): the indices of a window that slides along a block.
_SLIDING_WINDOWS = np.arange(BLOCK_SAMPLES)[:, None] + np.arange(REVERBERATION_SAMPLES)


class VoiceActivityDetector:
    """Detects speech in several microphones at once, which lets it discount their crosstalk.

    Levels are envelopes, in any unit. Every array has the microphones as its first axis.
    """

    def __init__(self, n_microphones: int) -> None:
        self._n_samples = 0
        self._n_nonzero = np.zeros((n_microphones, 1), int)  # counted only at the start
        self._recent_envelopes: Floats = np.full((n_microphones, SMOOTHING_SAMPLES - 1), np.nan)
        self._recent_levels: Floats = np.zeros((n_microphones, REVERBERATION_SAMPLES - 1))
        self._block: Floats = np.zeros((n_microphones, BLOCK_SAMPLES))  # the levels so far
        self._statistics = _LevelStatistics(n_microphones)
        self._threshold: Floats = np.full((n_microphones, 1), np.inf)
        self._crosstalk = Crosstalk(n_microphones)
        self._hangovers = [_Hangover() for _ in range(n_microphones)]

    def push(self, envelopes: Floats) -> Flags:
        """Takes and returns (microphones, samples). Nobody is speaking in a gap, which is NaN."""
        n_new = envelopes.shape[1]
        left_in_block = BLOCK_SAMPLES - self._n_samples % BLOCK_SAMPLES
        if n_new <= left_in_block:
            return self._push_within_block(envelopes)
        pieces = np.split(envelopes, range(left_in_block, n_new, BLOCK_SAMPLES), axis=1)
        return np.hstack([self._push_within_block(piece) for piece in pieces])

    def _push_within_block(self, envelopes: Floats) -> Flags:
        n_new = envelopes.shape[1]
        if not n_new:
            return np.zeros(envelopes.shape, bool)
        has_data = self._has_data(envelopes)
        levels = self._smooth(np.where(has_data, envelopes, np.nan))
        crosstalk = self._crosstalk.upper_bound(self._with_reverberation(levels))
        is_loud = levels > np.hypot(self._threshold, crosstalk)
        by_microphone = zip(self._hangovers, is_loud.tolist(), strict=True)
        speaking = np.array([hangover.push(flags) for hangover, flags in by_microphone], bool)
        speaking &= has_data

        at = self._n_samples % BLOCK_SAMPLES
        self._block[:, at : at + n_new] = levels
        self._n_samples += n_new
        if self._n_samples % BLOCK_SAMPLES == 0:
            self._update_thresholds(speaking[:, -1])
        return speaking

    def _has_data(self, envelopes: Floats) -> Flags:
        has_data = np.isfinite(envelopes)
        if self._n_nonzero.min() <= N_IGNORED_AT_START:
            n_nonzero = self._n_nonzero + np.cumsum(envelopes > 0, axis=1)
            self._n_nonzero = n_nonzero[:, -1:]
            has_data &= n_nonzero > N_IGNORED_AT_START
        return np.asarray(has_data)

    def _smooth(self, envelopes: Floats) -> Floats:
        """Returns the causal moving average of the envelopes: their levels."""
        n_new = envelopes.shape[1]
        joined = np.hstack([self._recent_envelopes, envelopes])
        self._recent_envelopes = joined[:, n_new:]
        delayed = [joined[:, at : at + n_new] for at in range(SMOOTHING_SAMPLES)]
        return np.asarray(np.sum(delayed, axis=0) / SMOOTHING_SAMPLES)

    def _with_reverberation(self, levels: Floats) -> Floats:
        """Returns each level, or what is left of an earlier one if that is more."""
        n_new = levels.shape[1]
        joined = np.hstack([self._recent_levels, np.fmax(levels, 0)])  # fmax turns NaN into 0
        self._recent_levels = joined[:, n_new:]
        decayed = joined[:, _SLIDING_WINDOWS[:n_new]] * _DECAY
        return np.asarray(decayed.max(axis=2))

    def _update_thresholds(self, speaking: Flags) -> None:
        """Learns from the block that is just complete. `speaking` is at its last sample."""
        self._statistics.add(self._block)
        noise = self._statistics.noise_floor()
        fluctuation = self._statistics.noise_fluctuation()
        above_noise = np.clip(fluctuation**FLUCTUATION_FACTOR, MIN_ABOVE_NOISE, MAX_ABOVE_NOISE)
        threshold = np.maximum(above_noise * noise, BELOW_PEAK * self._statistics.speech_peak())
        self._threshold = threshold[:, None]
        rms = np.sqrt(np.square(self._block).mean(axis=1))
        self._crosstalk.update(rms, rms > threshold, speaking, noise)


class _LevelStatistics:
    """The noise and speech levels of the recent blocks. Each result is (microphones,)."""

    def __init__(self, n_microphones: int) -> None:
        shape = (n_microphones, HISTORY_BLOCKS)
        self._minima = HopRing((n_microphones, NOISE_BLOCKS), float, axis=1, fill=np.inf)
        self._maxima = HopRing(shape, float, axis=1)
        # The next two are infinite for a block with a gap or digital silence.
        self._live_maxima = HopRing(shape, float, axis=1, fill=np.inf)
        self._fluctuations = HopRing(shape, float, axis=1, fill=np.inf)

    def add(self, block: Floats) -> None:
        """Takes the levels of one block, as (microphones, samples)."""
        lowest = block.min(axis=1)
        highest = block.max(axis=1)
        # fmin and fmax replace the NaN of a gap by a value that has no effect.
        self._minima.push(np.fmin(lowest, np.inf))
        self._maxima.push(np.fmax(highest, 0))
        is_live = lowest > 0
        self._live_maxima.push(np.where(is_live, highest, np.inf))
        fluctuation = np.divide(highest, lowest, out=np.full(len(block), np.inf), where=is_live)
        self._fluctuations.push(fluctuation)

    def noise_floor(self) -> Floats:
        return np.asarray(self._minima.unordered.min(axis=1))

    def noise_fluctuation(self) -> Floats:
        """Returns the ratio of the highest to the lowest level within a block of noise."""
        by_level = np.argpartition(self._live_maxima.unordered, N_QUIETEST_BLOCKS, axis=1)
        quietest = by_level[:, :N_QUIETEST_BLOCKS]
        fluctuations = np.take_along_axis(self._fluctuations.unordered, quietest, axis=1)
        return np.asarray(np.sort(fluctuations, axis=1)[:, :N_STEADIEST_BLOCKS].mean(axis=1))

    def speech_peak(self) -> Floats:
        return np.partition(self._maxima.unordered, -PEAK_RANK, axis=1)[:, -PEAK_RANK]


class _Hangover:
    """Turns one microphone's loud samples into speech: it ignores clicks, and bridges pauses."""

    def __init__(self) -> None:
        self._loud_run = 0  # loud samples in a row
        self._pause = LONGEST_PAUSE + 1  # samples since the last loud one that was speech

    def push(self, loud_flags: list[bool]) -> list[bool]:
        """Returns whether each sample is speech."""
        speaking = []
        for is_loud in loud_flags:
            self._loud_run = self._loud_run + 1 if is_loud else 0
            continues = is_loud and self._pause <= LONGEST_PAUSE
            begins = self._loud_run >= ONSET_SAMPLES
            self._pause = 0 if continues or begins else self._pause + 1
            speaking.append(self._pause <= LONGEST_PAUSE)
        return speaking
