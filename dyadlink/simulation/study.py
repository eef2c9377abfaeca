"""A dyad that follows a script, with all that a study's recipes should find and remove."""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dyadlink.simulation import scalp
from dyadlink.simulation.brain import RESPONSE_TOWARDS, RESPONSE_WIDTH, Brain
from dyadlink.simulation.conversation import Conversation, Syllable, fill
from dyadlink.simulation.coupling import Coupling, spectrum
from dyadlink.simulation.noise import Noise
from dyadlink.simulation.response import SpeechResponse
from dyadlink.simulation.seeds import Purpose, generator
from dyadlink.simulation.voice import Voice

SFREQ = 250.0
VOICE_SFREQ = 16_000.0
EOG = "VEOG"

# Beta, where the response to speech has next to nothing, under the back of the head.
DIRECT_HZ = (15.0, 20.0)
DIRECT_RMS_V = 2.0e-6
DIRECT_TOWARDS = (0.0, -0.6, 0.8)
DIRECT_WIDTH = 1.25
# A slow wave follows speech in whoever says or hears it, and so couples them. It keeps clear of
# theta, in which there is then no response to one's own voice.
SLOW_HZ = 1.5
SLOW_SD_S = 0.4
SLOW_GAIN_V = 4.0e-4
SLOW_TOWARDS = (0.0, 0.6, 0.8)
SLOW_WIDTH = 1.1
# Patterns end here, so that it is plain which channels take part.
LEAST_GAIN = 0.5

BLINK_V = 150e-6
BLINK_S = 0.3
BLINK_EVERY_S = 4.0
BLINK_TOWARDS = (0.0, 1.0, -0.1)
BLINK_WIDTH = 0.5
LOOSE_RMS_V = 80e-6
EOG_NOISE_V = 10e-6


class Floor(NamedTuple):
    """A person speaks throughout it. The brains are coupled directly only if it `is_turn`."""

    person: int
    start_s: float
    stop_s: float
    is_turn: bool


@dataclass(frozen=True)
class DialogueScript(Conversation):
    floors: tuple[Floor, ...]

    def syllables(self, person: int, start_s: float, stop_s: float) -> Iterator[Syllable]:
        own, ends_s = self._said[person]
        for at in range(bisect.bisect_left(ends_s, start_s), len(own)):
            if own[at].start_s > stop_s:
                return
            yield own[at]

    @cached_property
    def _said(self) -> list[tuple[list[Syllable], list[float]]]:
        said: list[list[Syllable]] = [[] for _ in range(self.n_people)]
        for turn, floor in enumerate(self.floors):
            rng = generator(self.seed, Purpose.TURN, turn)
            said[floor.person] += fill(rng, turn, floor.start_s + rng.uniform(0, 0.3), floor.stop_s)
        return [(own, [syllable.stop_s for syllable in own]) for own in said]


@dataclass(frozen=True)
class Truth:
    """docs/studies.md describes it. Patterns are gains by channel."""

    direct_coupling: dict[str, object] | None
    speech_driven_coupling: dict[str, object] | None
    listening_trf: dict[str, object] | None

    @classmethod
    def of(cls, n_channels: int, is_null: bool) -> Self:
        if is_null:
            return cls(None, None, None)
        names, positions = scalp.cap(n_channels)
        direct, slow, _ = (np.array(names)[gains > 0].tolist() for gains in _patterns(positions).T)
        lags_s = np.arange(78) / 128
        gains = scalp.spread(positions, RESPONSE_TOWARDS, RESPONSE_WIDTH)[:, 0].tolist()
        trf = {
            "lags_s": lags_s.tolist(),
            "kernel": SpeechResponse(Conversation(0, 2), 1.0, 1.0).kernel(lags_s).tolist(),
            "pattern": dict(zip(names, gains, strict=True)),
        }
        return cls({"band": "beta", "channels": direct}, {"band": "delta", "channels": slow}, trf)


class Scripted:
    """Two people. A null dyad speaks and blinks as any other, and its brains follow nothing."""

    def __init__(self, seed: int, floors: list[Floor], n_channels: int, is_null: bool) -> None:
        self._script = script = DialogueScript(seed, 2, tuple(floors))
        self._seed = seed
        self._scale = float(not is_null)
        response = SpeechResponse(script, self._scale, suppression=1.0)
        self._brains = [Brain(response, None, person, SFREQ, n_channels) for person in (0, 1)]
        self.voices = [Voice(script, person, VOICE_SFREQ) for person in (0, 1)]
        self.ch_names, self.positions = self._brains[0].ch_names, self._brains[0].positions
        self._patterns = _patterns(self.positions)
        self._rhythm = Noise(spectrum(Coupling(DIRECT_HZ)), 1, seed, Purpose.COUPLING)
        # The second person of each dyad has a loose electrode.
        self._loose = int(generator(seed, Purpose.FAULTS).integers(n_channels))
        self.bad_channels = [[], [self.ch_names[self._loose]]]

    def eeg(self, person: int, start: int, stop: int) -> NDArray[np.float32]:
        """(channels and then `EOG`, samples). Its noise depends on how the reads are cut."""
        times_s = np.arange(start, stop) / SFREQ
        turns = [
            (f.start_s <= times_s) & (times_s < f.stop_s) for f in self._script.floors if f.is_turn
        ]
        direct = self._scale * DIRECT_RMS_V * np.any(turns, axis=0) * self._rhythm.at(times_s)[0]
        sources = np.array(
            [direct, self._scale * self._slow(start, stop), self._blinks(person, times_s)]
        )
        eeg = self._brains[person].read(start, stop) + np.einsum(
            "cs,st->ct", self._patterns, sources
        )
        noise = generator(self._seed, Purpose.FAULTS, person, start).standard_normal(
            (2, len(times_s))
        )
        eeg[self._loose] += person * LOOSE_RMS_V * noise[0]
        return np.vstack([eeg, sources[2] + EOG_NOISE_V * noise[1]], dtype=np.float32)

    def _slow(self, start: int, stop: int) -> NDArray[np.float64]:
        reach = round(4 * SLOW_SD_S * SFREQ)
        lags_s = np.arange(-reach, reach + 1) / SFREQ
        window = np.exp(-((lags_s / SLOW_SD_S) ** 2) / 2)
        kernel = 2 * window * np.cos(2 * np.pi * SLOW_HZ * lags_s) / window.sum()
        times_s = np.arange(start - reach, stop + reach) / SFREQ
        drive = self._script.envelope(0, times_s) + self._script.envelope(1, times_s)
        return np.asarray(SLOW_GAIN_V * np.convolve(drive, kernel, "valid"))

    def _blinks(self, person: int, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """One in each stretch of `BLINK_EVERY_S`, at any time within it."""
        stretches, since_s = np.divmod(times_s, BLINK_EVERY_S)
        for stretch in np.unique(stretches):
            rng = generator(self._seed, Purpose.BLINKS, person, int(stretch))
            since_s[stretches == stretch] -= rng.uniform(0, BLINK_EVERY_S - BLINK_S)
        return np.asarray(BLINK_V * np.sin(np.pi * np.clip(since_s / BLINK_S, 0, 1)) ** 2)


def _patterns(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """(channels, direct | slow | blinks)."""
    places = ((DIRECT_TOWARDS, DIRECT_WIDTH), (SLOW_TOWARDS, SLOW_WIDTH))
    gains = np.hstack([scalp.spread(positions, *place) for place in places])
    blinks = scalp.spread(positions, BLINK_TOWARDS, BLINK_WIDTH)
    return np.hstack([np.where(gains >= LEAST_GAIN, gains, 0), blinks])
