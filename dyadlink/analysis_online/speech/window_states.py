"""The dialogue state of a whole window: who speaks for most of it."""

from collections.abc import Mapping, Sequence

import numpy as np

from dyadlink.config import Analysis
from dyadlink.signals import Flags


def state_names(speakers: Sequence[str]) -> list[str]:
    """A state's place here is its code on LSL."""
    return ["silence", *(f"{name} speaks" for name in speakers), "overlap"] if speakers else []


class WindowStates:
    def __init__(self, analysis: Analysis, speakers: Sequence[str]) -> None:
        self.names = state_names(speakers)
        self._speakers = speakers
        self._counts = np.zeros((analysis.window_hops, len(self.names)), dtype=int)
        self._half = analysis.window_hops * analysis.hop / 2
        self._hops = 0

    def push(self, speaking: Mapping[str, Flags]) -> str | None:
        """Takes the next hop. Gives the state that fills more than half of the window, if any."""
        if not self.names:
            return None
        counts = self._counts[self._hops % len(self._counts)]
        self._hops += 1
        counts[:] = 0
        if all(name in speaking for name in self._speakers):
            flags = np.array([speaking[name] for name in self._speakers])
            voices = flags.sum(axis=0)
            counts[0] = np.count_nonzero(voices == 0)
            counts[-1] = np.count_nonzero(voices > 1)
            counts[1:-1] = flags[:, voices == 1].sum(axis=1)
        totals = self._counts.sum(axis=0)
        return self.names[totals.argmax()] if totals.max() > self._half else None
