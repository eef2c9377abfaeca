"""A simulated dyad that follows a script, with all that a study's recipes should find and remove.

On top of an ordinary `Brain` it has direct coupling during turns, coupling that speech drives,
blinks, an EOG channel, and a loose electrode. docs/studies.md describes them.
"""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dyadlink.simulation import scalp
from dyadlink.simulation.brain import RESPONSE_TOWARDS, RESPONSE_WIDTH, Brain
from dyadlink.simulation.conversation import Syllable, TurnTaking, fill_with_phrases
from dyadlink.simulation.coupling import Coupling, spectrum
from dyadlink.simulation.noise import Noise
from dyadlink.simulation.response import SpeechResponse
from dyadlink.simulation.seeds import Purpose, generator
from dyadlink.simulation.voice import Voice

SFREQ = 250.0
VOICE_SFREQ = 16_000.0
EOG = "VEOG"
# A person begins to speak within this long of getting the floor.
MAX_HESITATION_S = 0.3
# The true TRF is listed at the lags that the analysis fits by default: 0 to 600 ms at 128 Hz.
TRUTH_LAGS_S = np.arange(78) / 128

# Direct coupling is in beta, where the response to speech has next to nothing, and posterior.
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
# Its Gaussian window is cut at this many standard deviations, where it is 0.03 % of its peak.
SLOW_HALF_WIDTH_SDS = 4
# Both patterns are cut off below this gain, so that it is plain which channels take part.
MIN_GAIN = 0.5

BLINK_V = 150e-6
BLINK_S = 0.3
BLINK_EVERY_S = 4.0
BLINK_TOWARDS = (0.0, 1.0, -0.1)
BLINK_WIDTH = 0.5
EOG_NOISE_V = 10e-6
# The second person of each dyad has a loose electrode.
LOOSE_PERSON = 1
LOOSE_RMS_V = 80e-6


class Floor(NamedTuple):
    """A span of the script in which one person speaks throughout.

    The brains are coupled directly only if it `is_turn`.
    """

    person: int
    start_s: float
    stop_s: float
    is_turn: bool


@dataclass(frozen=True)
class DialogueScript(TurnTaking):
    """A conversation in which people speak in the given `floors`, and not at random times."""

    floors: tuple[Floor, ...]

    def syllables(self, person: int, start_s: float, stop_s: float) -> Iterator[Syllable]:
        own = self._syllables_by_person[person]
        first = bisect.bisect_left(own, start_s, key=lambda syllable: syllable.stop_s)
        for at in range(first, len(own)):
            if own[at].start_s > stop_s:
                return
            yield own[at]

    @cached_property
    def _syllables_by_person(self) -> list[list[Syllable]]:
        by_person: list[list[Syllable]] = [[] for _ in range(self.n_people)]
        for turn, floor in enumerate(self.floors):
            rng = generator(self.seed, Purpose.TURN, turn)
            start_s = floor.start_s + rng.uniform(0, MAX_HESITATION_S)
            by_person[floor.person] += fill_with_phrases(rng, turn, start_s, floor.stop_s)
        return by_person


@dataclass(frozen=True)
class Truth:
    """What is planted in a study, as it is written to JSON. In a null study all are None."""

    direct_coupling: dict[str, object] | None
    speech_driven_coupling: dict[str, object] | None
    listening_trf: dict[str, object] | None

    @classmethod
    def of(cls, n_channels: int, is_null: bool) -> Self:
        """Returns the truth for a cap of this size. The TRF's pattern is its gain by channel."""
        if is_null:
            return cls(None, None, None)
        names, positions = scalp.cap(n_channels)
        patterns = _patterns(positions)
        direct_channels = np.array(names)[patterns.direct > 0].tolist()
        slow_channels = np.array(names)[patterns.slow > 0].tolist()
        response = SpeechResponse(TurnTaking(seed=0, n_people=2), scale=1.0, suppression=1.0)
        gains = scalp.spread(positions, RESPONSE_TOWARDS, RESPONSE_WIDTH)[:, 0].tolist()
        return cls(
            direct_coupling={"band": "beta", "channels": direct_channels},
            speech_driven_coupling={"band": "delta", "channels": slow_channels},
            listening_trf={
                "lags_s": TRUTH_LAGS_S.tolist(),
                "kernel": response.kernel(TRUTH_LAGS_S).tolist(),
                "pattern": dict(zip(names, gains, strict=True)),
            },
        )


class Scripted:
    """Two people who follow a script.

    A null dyad speaks and blinks as any other, but its brains follow neither speech nor each other.

    Attributes:
        voices: each person's microphone, at `VOICE_SFREQ`.
        ch_names, positions: as in `Brain`, without the EOG.
        bad_channels: each person's loose electrodes, by name.
    """

    def __init__(self, seed: int, floors: list[Floor], n_channels: int, is_null: bool) -> None:
        script = DialogueScript(seed, 2, tuple(floors))
        self._script = script
        self._seed = seed
        self._effect_scale = 0.0 if is_null else 1.0
        response = SpeechResponse(script, self._effect_scale, suppression=1.0)
        self._brains = [Brain(response, None, person, SFREQ, n_channels) for person in (0, 1)]
        self.voices = [Voice(script, person, VOICE_SFREQ) for person in (0, 1)]
        self.ch_names = self._brains[0].ch_names
        self.positions = self._brains[0].positions
        self._gains = np.column_stack(_patterns(self.positions))  # (channels, sources)
        self._rhythm = Noise(spectrum(Coupling(DIRECT_HZ)), 1, seed, Purpose.COUPLING)
        self._loose_channel = int(generator(seed, Purpose.FAULTS).integers(n_channels))
        self.bad_channels: list[list[str]] = [[], []]
        self.bad_channels[LOOSE_PERSON].append(self.ch_names[self._loose_channel])

    def eeg(self, person: int, start: int, stop: int) -> NDArray[np.float32]:
        """Returns samples [start, stop) at `SFREQ` in volts, as (channels + 1, samples).

        The last channel is the EOG. Unlike in a `Brain`, the noise depends on how reads are cut.
        """
        times_s = np.arange(start, stop) / SFREQ
        direct = self._direct_rhythm(times_s)
        slow = self._effect_scale * self._slow_wave(start, stop)
        blinks = self._blinks(person, times_s)
        planted = np.einsum("cs,st->ct", self._gains, np.array([direct, slow, blinks]))
        eeg = self._brains[person].read(start, stop) + planted

        rng = generator(self._seed, Purpose.FAULTS, person, start)
        loose_noise, eog_noise = rng.standard_normal((2, len(times_s)))
        if person == LOOSE_PERSON:
            eeg[self._loose_channel] += LOOSE_RMS_V * loose_noise
        return np.vstack([eeg, blinks + EOG_NOISE_V * eog_noise], dtype=np.float32)

    def _direct_rhythm(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns the rhythm that both brains share during turns."""
        in_turn = np.zeros(len(times_s), dtype=bool)
        for floor in self._script.floors:
            if floor.is_turn:
                in_turn |= (floor.start_s <= times_s) & (times_s < floor.stop_s)
        amplitude_v = self._effect_scale * DIRECT_RMS_V * in_turn
        return np.asarray(amplitude_v * self._rhythm.at(times_s)[0])

    def _slow_wave(self, start: int, stop: int) -> NDArray[np.float64]:
        """Returns the sum of both voices' envelopes, band-passed by a Gabor kernel."""
        half_width = round(SLOW_HALF_WIDTH_SDS * SLOW_SD_S * SFREQ)
        lags_s = np.arange(-half_width, half_width + 1) / SFREQ
        window = np.exp(-((lags_s / SLOW_SD_S) ** 2) / 2)
        kernel = 2 * window * np.cos(2 * np.pi * SLOW_HZ * lags_s) / window.sum()
        times_s = np.arange(start - half_width, stop + half_width) / SFREQ
        drive = self._script.envelope(0, times_s) + self._script.envelope(1, times_s)
        return np.asarray(SLOW_GAIN_V * np.convolve(drive, kernel, "valid"))

    def _blinks(self, person: int, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns one blink in each interval of `BLINK_EVERY_S`, at a random time within it."""
        intervals, since_blink_s = np.divmod(times_s, BLINK_EVERY_S)
        for interval in np.unique(intervals):
            rng = generator(self._seed, Purpose.BLINKS, person, int(interval))
            since_blink_s[intervals == interval] -= rng.uniform(0, BLINK_EVERY_S - BLINK_S)
        progress = np.clip(since_blink_s / BLINK_S, 0, 1)
        return np.asarray(BLINK_V * np.sin(np.pi * progress) ** 2)


class _Patterns(NamedTuple):
    """The gains of the three planted sources, each as (channels,)."""

    direct: NDArray[np.float64]
    slow: NDArray[np.float64]
    blinks: NDArray[np.float64]


def _patterns(positions: NDArray[np.float64]) -> _Patterns:
    direct = scalp.spread(positions, DIRECT_TOWARDS, DIRECT_WIDTH)[:, 0]
    slow = scalp.spread(positions, SLOW_TOWARDS, SLOW_WIDTH)[:, 0]
    return _Patterns(
        direct=np.where(direct >= MIN_GAIN, direct, 0),
        slow=np.where(slow >= MIN_GAIN, slow, 0),
        blinks=scalp.spread(positions, BLINK_TOWARDS, BLINK_WIDTH)[:, 0],
    )
