"""Who speaks when, and how loudly: turns, phrases and syllables, before there is any sound."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dyadlink.simulation.seeds import Purpose, generator

# A scene has a fixed length and number of turns, so any moment is found without those before it.
SCENE_S = 32.0
TURNS_PER_SCENE = 8
# The range of the turns' relative lengths. A person then has the floor for 2.5 to 6.1 s.
RELATIVE_LENGTH = (1.0, 1.65)

# Many gaps and overlaps outlast the 600 ms that a sample needs to count towards a condition.
GAP_S = (0.15, 1.0)
# Shorter than any hold of the floor, so that nobody overlaps their own last turn.
OVERLAP_S = (0.5, 1.4)
OVERLAP_CHANCE = 0.3
PHRASE_S = (1.5, 3.0)
# Well over the 100 ms that ends a segment of speech.
PAUSE_S = (0.15, 0.35)
# 3 to 6 Hz, and irregular, or a TRF could not tell one lag from the next period's.
SYLLABLE_S = (1 / 6, 1 / 3)
# Stressed and unstressed syllables, as peak RMS. Speech then averages -23 dBFS.
SYLLABLE_PEAK = (0.055, 0.135)
# Syllables rise faster than they fall: this puts the peak at 37 % of their length.
SYLLABLE_SKEW = 0.7


@dataclass(frozen=True)
class Turn:
    """One person's turn, from their first syllable's start to their last one's end."""

    person: int
    start_s: float
    stop_s: float


@dataclass(frozen=True)
class Syllable:
    """One rise and fall of a voice. `turn` and `number` are its address for random draws."""

    turn: int
    number: int
    start_s: float
    stop_s: float
    peak: float

    def progress(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns 0 at the start, rising evenly to 1 at the end."""
        return np.clip((times_s - self.start_s) / (self.stop_s - self.start_s), 0.0, 1.0)

    def envelope(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns the RMS amplitude at times within the syllable."""
        return self.peak * np.sin(np.pi * self.progress(times_s) ** SYLLABLE_SKEW)


@dataclass(frozen=True)
class TurnTaking:
    """An endless conversation in which people take turns in order.

    With one person, every second turn is an absent partner's, and so is silent.
    """

    seed: int
    n_people: int

    def turns(self, start_s: float, stop_s: float) -> list[Turn]:
        """Returns the turns that start in [start_s, stop_s), in order."""
        turns = []
        for number in _turns_near(self.seed, start_s, stop_s):
            person = self._speaker(number)
            syllables = _syllables(self.seed, number)
            if person < self.n_people and start_s <= syllables[0].start_s < stop_s:
                turns.append(Turn(person, syllables[0].start_s, syllables[-1].stop_s))
        return turns

    def syllables(self, person: int, start_s: float, stop_s: float) -> Iterator[Syllable]:
        """Yields the person's syllables that sound at some time from start_s to stop_s."""
        for number in _turns_near(self.seed, start_s, stop_s):
            if self._speaker(number) == person:
                for syllable in _syllables(self.seed, number):
                    if syllable.start_s <= stop_s and syllable.stop_s >= start_s:
                        yield syllable

    def envelope(self, person: int, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns the RMS amplitude of a voice, at times of any shape and in any order."""
        order = np.argsort(times_s, axis=None)
        ordered_s = times_s.ravel()[order]
        envelope = np.zeros(times_s.size)
        # Times may lie hours apart: visit only the scenes that hold some.
        for scene in np.unique(ordered_s // SCENE_S):
            first, last = np.searchsorted(ordered_s, [scene * SCENE_S, (scene + 1) * SCENE_S])
            for syllable in self.syllables(person, ordered_s[first], ordered_s[last - 1]):
                start, stop = np.searchsorted(ordered_s, [syllable.start_s, syllable.stop_s])
                envelope[order[start:stop]] = syllable.envelope(ordered_s[start:stop])
        return envelope.reshape(times_s.shape)

    def _speaker(self, turn: int) -> int:
        return turn % max(self.n_people, 2)


def _turns_near(seed: int, start_s: float, stop_s: float) -> Iterator[int]:
    """Yields the number of every turn that may sound from start_s to stop_s."""
    until_s = stop_s + OVERLAP_S[1]
    first_scene = max(0, math.floor(start_s / SCENE_S))
    last_scene = math.floor(until_s / SCENE_S)
    for scene in range(first_scene, last_scene + 1):
        edges_s = _floor_changes_s(seed, scene)
        for i in range(TURNS_PER_SCENE):
            if edges_s[i] <= until_s and edges_s[i + 1] >= start_s:
                yield scene * TURNS_PER_SCENE + i


@lru_cache(16)
def _floor_changes_s(seed: int, scene: int) -> tuple[float, ...]:
    """Returns when the floor changes hands in a scene, with the scene's start and end."""
    rng = generator(seed, Purpose.SCENE, scene)
    ends = rng.uniform(*RELATIVE_LENGTH, TURNS_PER_SCENE).cumsum()
    fractions = np.append(0.0, ends / ends[-1])
    return tuple((SCENE_S * (scene + fractions)).tolist())


@lru_cache(64)
def _syllables(seed: int, turn: int) -> tuple[Syllable, ...]:
    """Returns a turn's syllables, from after a gap or an overlap until the floor changes hands."""
    scene, i = divmod(turn, TURNS_PER_SCENE)
    start_s, end_s = _floor_changes_s(seed, scene)[i : i + 2]
    rng = generator(seed, Purpose.TURN, turn)
    overlaps = turn > 0 and rng.random() < OVERLAP_CHANCE
    if overlaps:
        start_s -= rng.uniform(*OVERLAP_S)
    else:
        start_s += rng.uniform(*GAP_S)
    return fill_with_phrases(rng, turn, start_s, end_s)


def fill_with_phrases(
    rng: Generator, turn: int, start_s: float, end_s: float
) -> tuple[Syllable, ...]:
    """Returns phrases of syllables, with pauses between them, from start_s until end_s."""
    now_s = start_s
    pause_at_s = now_s + rng.uniform(*PHRASE_S)
    syllables: list[Syllable] = []
    while True:
        stop_s = now_s + rng.uniform(*SYLLABLE_S)
        if stop_s > end_s:
            return tuple(syllables)
        peak = rng.uniform(*SYLLABLE_PEAK)
        syllables.append(Syllable(turn, len(syllables), now_s, stop_s, peak))
        now_s = stop_s
        if now_s >= pause_at_s:
            now_s += rng.uniform(*PAUSE_S)
            pause_at_s = now_s + rng.uniform(*PHRASE_S)
