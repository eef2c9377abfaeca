"""Speech-like audio: formant-synthesised vowels and fricatives, under the planted envelope."""

import math
from functools import lru_cache

import numpy as np
from numpy.fft import irfft, rfft, rfftfreq
from numpy.random import Generator
from numpy.typing import NDArray

from dyadlink.simulation.blocks import Blocks
from dyadlink.simulation.conversation import Syllable, TurnTaking
from dyadlink.simulation.seeds import Purpose, generator

# From the telephone's rate, which still holds three formants, to the fastest audio interface's.
SFREQ_RANGE = (8_000.0, 192_000.0)
# Shorter than a syllable at every rate, so that one short read renders at most one new syllable.
BLOCK_SAMPLES = 1024
# -70 dBFS, a quiet booth. Digital silence would flatter a speech detector.
FLOOR_RMS = 10 ** (-70 / 20)

# Low and high voices alternate, so that the two of a dyad are easy to tell apart.
PITCH_HZ = ((105.0, 135.0), (185.0, 230.0))
# A syllable's pitch glides between two values within this ratio of the person's own.
INTONATION = 1.12
# Round figures for the first three formants of an adult's a, e, i, o and u.
VOWELS_HZ = np.array(
    [[730, 1100, 2450], [500, 1850, 2500], [300, 2250, 3000], [500, 850, 2450], [320, 850, 2250]]
)
# Wider than real formants, so that each catches a harmonic of a high voice too.
FORMANT_HALF_WIDTH_HZ = np.array([70.0, 90.0, 130.0])
FORMANT_GAIN = np.array([1.0, 0.5, 0.25])
# The glottis itself makes the lowest harmonics strong, whatever the vowel.
GLOTTAL_GAIN = 0.4
# Harmonics end below the Nyquist frequency of 16 kHz, the rate of the speech features.
TOP_HARMONIC_HZ = 7_000.0
# Sixty points to a cycle of the highest harmonic: linear interpolation is then clean.
CYCLE_POINTS = 4096

FRICATIVE_CHANCE = 0.35
# The opening fraction of a syllable in which hiss gives way to the vowel.
FRICATIVE_FRACTION = 0.35
# From "sh" to "s".
FRICATIVE_CENTRE_HZ = (3_000.0, 5_500.0)
FRICATIVE_WIDTH_HZ = 900.0
# A high power keeps the hiss pure for most of that fraction, and then fades it quickly.
FRICATIVE_FADE_POWER = 4
# Gaussian noise has no largest value, and the voice must have one. In standard deviations.
MAX_HISS = 4.0


class Voice:
    """What one person's microphone picks up. Made by `Dyad.voice`."""

    def __init__(self, conversation: TurnTaking, person: int, sfreq: float) -> None:
        if not SFREQ_RANGE[0] <= sfreq <= SFREQ_RANGE[1]:
            raise ValueError(
                f"A voice's sfreq must be {SFREQ_RANGE[0]:g} to {SFREQ_RANGE[1]:g} Hz, not {sfreq}."
            )
        self.sfreq = float(sfreq)
        self._conversation = conversation
        self._seed = conversation.seed
        self._person = person
        pitch_range_hz = PITCH_HZ[person % len(PITCH_HZ)]
        self._pitch_hz = generator(self._seed, Purpose.PITCH, person).uniform(*pitch_range_hz)
        # A block touches at most two syllables.
        self._syllable_audio = lru_cache(2)(self._render_syllable)
        self._blocks = Blocks(self._render_block, 1, BLOCK_SAMPLES)

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        """Returns samples [start, stop), shaped (1, stop - start), with full scale at 1.0."""
        return self._blocks.read(start, stop)

    def _render_block(self, number: int) -> NDArray[np.float32]:
        start = number * BLOCK_SAMPLES
        stop = (number + 1) * BLOCK_SAMPLES
        rng = generator(self._seed, Purpose.MICROPHONE, self._person, number)
        block = FLOOR_RMS * rng.standard_normal(BLOCK_SAMPLES)
        start_s = start / self.sfreq
        stop_s = stop / self.sfreq
        for syllable in self._conversation.syllables(self._person, start_s, stop_s):
            onset, sound = self._syllable_audio(syllable)
            piece = sound[max(start - onset, 0) : stop - onset]
            offset = max(onset - start, 0)
            block[offset : offset + len(piece)] += piece
        return block.astype(np.float32)[np.newaxis]

    def _render_syllable(self, syllable: Syllable) -> tuple[int, NDArray[np.float64]]:
        """Returns the number of the syllable's first sample, and its sound."""
        rng = generator(self._seed, Purpose.SYLLABLE, syllable.turn, syllable.number)
        # Rounding must not put the onset past the end of a block that the syllable touches.
        onset = math.floor(syllable.start_s * self.sfreq)
        times_s = np.arange(onset, math.ceil(syllable.stop_s * self.sfreq)) / self.sfreq
        progress = syllable.progress(times_s)

        from_hz, to_hz = self._pitch_hz * INTONATION ** rng.uniform(-1, 1, 2)
        mean_hz_so_far = from_hz + (to_hz - from_hz) * progress / 2
        cycles = (times_s - syllable.start_s) * mean_hz_so_far
        top_hz = min(TOP_HARMONIC_HZ, self.sfreq / 2)
        cycle = _vowel_cycle(
            VOWELS_HZ[rng.integers(len(VOWELS_HZ))],
            pitch_hz=(from_hz + to_hz) / 2,
            n_harmonics=int(top_hz / max(from_hz, to_hz)),
        )
        # Wavetable synthesis: one period, read at the gliding pitch.
        sound = np.interp(
            (cycles - np.floor(cycles)) * CYCLE_POINTS,
            np.arange(CYCLE_POINTS + 1),
            np.append(cycle, cycle[0]),
        )

        if rng.random() < FRICATIVE_CHANCE:
            n = int(FRICATIVE_FRACTION * len(sound))
            # Sine and cosine keep the power constant, which leaves the envelope as planted.
            angle = np.pi / 2 * (progress[:n] / FRICATIVE_FRACTION) ** FRICATIVE_FADE_POWER
            sound[:n] = np.sin(angle) * sound[:n] + np.cos(angle) * _hiss(rng, n, self.sfreq)
        return onset, sound * syllable.envelope(times_s)


def _vowel_cycle(
    formants_hz: NDArray[np.int_], pitch_hz: float, n_harmonics: int
) -> NDArray[np.float64]:
    """Returns one pitch period of a vowel, at unit RMS."""
    harmonics_hz = pitch_hz * np.arange(1, n_harmonics + 1)
    detuning = (harmonics_hz[:, np.newaxis] - formants_hz) / FORMANT_HALF_WIDTH_HZ
    amplitudes = (FORMANT_GAIN / (1 + detuning**2)).sum(axis=1)
    amplitudes += GLOTTAL_GAIN * (pitch_hz / harmonics_hz) ** 2
    power = amplitudes**2 / np.sum(amplitudes**2)
    # Schroeder's phases spread the energy over the period. The sound then stays far from clipping,
    # and its measured envelope does not flutter at the pitch.
    phases = -2 * np.pi * np.append(0.0, power.cumsum().cumsum()[:-1])
    cycle = irfft(np.append(0.0, amplitudes * np.exp(1j * phases)), CYCLE_POINTS)
    return cycle / float(cycle.std())


def _hiss(rng: Generator, n_samples: int, sfreq: float) -> NDArray[np.float64]:
    """Returns the noise of a fricative, at unit RMS."""
    # A power of two, because a transform of prime length takes several times as long.
    size = 1 << n_samples.bit_length()
    centre_hz = rng.uniform(*FRICATIVE_CENTRE_HZ)
    detuning = (rfftfreq(size, 1 / sfreq) - centre_hz) / FRICATIVE_WIDTH_HZ
    white = rfft(rng.standard_normal(size))
    hiss = irfft(white * np.exp(-(detuning**2) / 2))[:n_samples]
    return np.clip(hiss / float(hiss.std()), -MAX_HISS, MAX_HISS)
