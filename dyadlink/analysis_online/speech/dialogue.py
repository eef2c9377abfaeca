"""Who speaks, and the dialogue state that follows from it for each participant."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_online.speech.vad import VoiceActivityDetector
from dyadlink.signals import Flags, Floats, GridLayout, Signal

# For each sample: 1 if a partner speaks, plus 2 if the participant does; or `UNKNOWN`.
States: TypeAlias = NDArray[np.int_]
UNKNOWN = -1


class Dialogue:
    """A state counts once it has held for the `n_before` samples before.

    Everyone else is a partner, and someone without a microphone is taken to be silent.
    """

    def __init__(self, names: Iterable[str], layout: GridLayout, n_before: int) -> None:
        self._microphones = tuple(signal for signal in layout if signal.kind == "spoken")
        self._sounds: dict[str, tuple[Signal, ...]] = {}
        self._held: dict[str, DialogueStateTracker] = {}
        for name in names:
            own = Signal("spoken", name)
            ears = Signal("heard", name)
            sounds = self._microphones
            if ears in layout and set(sounds) <= {own}:
                # With no other microphone, as for a story, the partner is whatever they hear.
                sounds = (*sounds, ears)
            self._sounds[name] = sounds
            self._held[name] = DialogueStateTracker(
                np.array([s == own for s in sounds], bool), n_before
            )
        groups = {self._microphones, *self._sounds.values()} - {()}
        self._detectors = {sounds: VoiceActivityDetector(len(sounds)) for sounds in groups}

    def push(self, hop: Mapping[Signal, Floats]) -> tuple[dict[str, Flags], dict[str, States]]:
        """Gives who speaks, for the microphones that have no gap, and each participant's states."""
        detected = {}
        for sounds, detector in self._detectors.items():
            envelopes = np.array([hop[signal][0] for signal in sounds], float)
            detected[sounds] = detector.push(envelopes), np.isfinite(envelopes)
        by_microphone = zip(self._microphones, *detected.get(self._microphones, ()), strict=True)
        speaking = {one.participant: flags for one, flags, known in by_microphone if known.all()}
        states = {n: self._held[n].push(*detected[sounds]) for n, sounds in self._sounds.items()}
        return speaking, states


class DialogueStateTracker:
    def __init__(self, is_own: Flags, n_before: int) -> None:
        self._is_own = is_own
        self._n_before = n_before
        self._last = UNKNOWN
        self._held = 0

    def push(self, speaking: Flags, known: Flags) -> States:
        """Takes two arrays of (sounds, samples)."""
        own = self._is_own
        others = ~self._is_own
        partner = speaking[others].any(axis=0)
        # While one partner speaks, it does not matter whether another does.
        is_known = known[own].all(axis=0) & (partner | known[others].all(axis=0))
        states = np.where(is_known, partner + 2 * speaking[own].any(axis=0), UNKNOWN)
        at = np.arange(len(states))
        changed = states != np.concatenate([[self._last], states[:-1]])
        held = at - np.maximum.accumulate(np.where(changed, at, -1 - self._held))
        self._last = int(states[-1])
        self._held = int(held[-1])
        return np.where(held >= self._n_before, states, UNKNOWN)
