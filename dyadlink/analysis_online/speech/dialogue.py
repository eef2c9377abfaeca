"""Who speaks, and the dialogue state that follows from it for each participant."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_online.speech.vad import VoiceActivityDetector
from dyadlink.signals import Flags, Floats, GridLayout, Signal

# A participant's dialogue state at each sample: one of the five below.
States: TypeAlias = NDArray[np.int_]
SILENCE = 0
PARTNER_SPEAKS = 1
SELF_SPEAKS = 2
OVERLAP = PARTNER_SPEAKS + SELF_SPEAKS
# A microphone has a gap, or the state has not yet held for long enough.
UNKNOWN = -1


class _VoiceActivity(NamedTuple):
    """What a detector found in one hop. Both are (signals, samples)."""

    speaking: Flags
    has_data: Flags


class Dialogue:
    """Detects speech in every microphone, and tracks the dialogue state of each of `names`.

    Everyone else is a participant's partner, and someone without a microphone is taken to be
    silent. A state counts once it has also held for the `n_before` samples before.
    """

    def __init__(self, names: Iterable[str], layout: GridLayout, n_before: int) -> None:
        self._microphones = tuple(signal for signal in layout if signal.kind == "spoken")
        # The audio signals that decide each participant's state.
        self._signals: dict[str, tuple[Signal, ...]] = {}
        self._trackers: dict[str, DialogueStateTracker] = {}
        for name in names:
            own = Signal("spoken", name)
            earphones = Signal("heard", name)
            signals = self._microphones
            if earphones in layout and set(signals) <= {own}:
                # With no other microphone, as for a story, the partner is whatever they hear.
                signals = (*signals, earphones)
            is_own = np.array([signal == own for signal in signals], bool)
            self._signals[name] = signals
            self._trackers[name] = DialogueStateTracker(is_own, n_before)
        # Participants with the same signals share a detector. Usually that is all of them.
        groups = {self._microphones, *self._signals.values()}
        self._detectors = {group: VoiceActivityDetector(len(group)) for group in groups if group}

    def push(self, hop: Mapping[Signal, Floats]) -> tuple[dict[str, Flags], dict[str, States]]:
        """Returns who speaks and each participant's states, by name and as (samples,).

        The first omits anyone whose microphone has a gap in this hop.
        """
        activity = {}
        for group, detector in self._detectors.items():
            envelopes = np.array([hop[signal][0] for signal in group], float)
            activity[group] = _VoiceActivity(detector.push(envelopes), np.isfinite(envelopes))

        speaking = {}
        for row, microphone in enumerate(self._microphones):
            found = activity[self._microphones]
            if found.has_data[row].all():
                speaking[microphone.participant] = found.speaking[row]
        states = {}
        for name, tracker in self._trackers.items():
            found = activity[self._signals[name]]
            states[name] = tracker.push(found.speaking, found.has_data)
        return speaking, states


class DialogueStateTracker:
    """Turns voice activity into one participant's dialogue states.

    `is_own` is (signals,), and marks their own microphone. A sample's state is `UNKNOWN` unless the
    `n_before` samples before it had the same.
    """

    def __init__(self, is_own: Flags, n_before: int) -> None:
        self._is_own = is_own
        self._n_before = n_before
        self._last_state = UNKNOWN
        self._last_held = 0  # how many samples before the last one had its state

    def push(self, speaking: Flags, has_data: Flags) -> States:
        """Takes two arrays of (signals, samples), and returns (samples,)."""
        own = self._is_own
        partners = ~self._is_own
        self_speaks = speaking[own].any(axis=0)
        partner_speaks = speaking[partners].any(axis=0)
        # While one partner speaks, it does not matter whether another does.
        partners_are_known = partner_speaks | has_data[partners].all(axis=0)
        is_known = has_data[own].all(axis=0) & partners_are_known
        states = PARTNER_SPEAKS * partner_speaks + SELF_SPEAKS * self_speaks
        states = np.where(is_known, states, UNKNOWN)

        samples = np.arange(len(states))
        has_changed = states != np.concatenate([[self._last_state], states[:-1]])
        change_before_this_push = -1 - self._last_held
        last_change = np.maximum.accumulate(np.where(has_changed, samples, change_before_this_push))
        held = samples - last_change
        self._last_state = int(states[-1])
        self._last_held = int(held[-1])
        return np.where(held >= self._n_before, states, UNKNOWN)
