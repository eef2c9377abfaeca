"""The dialogue state of a whole window: who speaks for most of it."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from dyadlink.analysis_online.hop_ring import HopRing
from dyadlink.config import Analysis
from dyadlink.signals import Flags


def state_names(speakers: Sequence[str]) -> list[str]:
    """Returns the names of the windows' states. A state's index here is its code on LSL."""
    if not speakers:
        return []
    return ["silence", *(f"{name} speaks" for name in speakers), "overlap"]


class WindowStates:
    """Finds the state that fills more than half of each window. `names` are all the states."""

    def __init__(self, analysis: Analysis, speakers: Sequence[str]) -> None:
        self.names = state_names(speakers)
        self._speakers = speakers
        self._samples_by_state = HopRing((analysis.window_hops, len(self.names)), int)
        self._half_window = analysis.window_hops * analysis.hop / 2  # samples

    def push(self, speaking: Mapping[str, Flags]) -> str | None:
        """Takes who speaks in the next hop. Returns its window's state, or None if it has none."""
        if not self.names:
            return None
        self._samples_by_state.push(self._count_samples(speaking))
        totals = self._samples_by_state.unordered.sum(axis=0)
        if totals.max() <= self._half_window:
            return None
        return self.names[int(totals.argmax())]

    def _count_samples(self, speaking: Mapping[str, Flags]) -> NDArray[np.int_]:
        """Returns a hop's samples in each state. None counts if a microphone has a gap."""
        if not all(name in speaking for name in self._speakers):
            return np.zeros(len(self.names), int)
        flags = np.array([speaking[name] for name in self._speakers])  # (speakers, samples)
        n_voices = flags.sum(axis=0)
        silence = np.count_nonzero(n_voices == 0)
        alone = flags[:, n_voices == 1].sum(axis=1)
        overlap = np.count_nonzero(n_voices > 1)
        return np.array([silence, *alone, overlap])
