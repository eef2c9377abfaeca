"""Tells a restart from a second run, when two speak under one site's key.

A place belongs to whoever had it first, for as long as that one is heard. After a crash or a
reconnection the old one falls silent, and the new one takes over.
"""

import math
from typing import Generic, TypeVar

T = TypeVar("T")

# Longer than two keep-alives or two states take, and far shorter than a site takes to start.
VACANT_S = 0.6


class Incumbent(Generic[T]):
    """The `holder` of one place, such as a connection's number, and the latest other claimant."""

    def __init__(self) -> None:
        self.holder: T | None = None
        self._heard_s = -math.inf
        self._rival: T | None = None
        self._rival_since_s = -math.inf
        self._rival_heard_s = -math.inf

    def hear(self, speaker: T, now_s: float) -> bool:
        """Notes a sign of life. Returns whether the place is the speaker's."""
        if speaker != self.holder and self.is_held(now_s):
            if speaker != self._rival:
                self._rival = speaker
                self._rival_since_s = now_s
            self._rival_heard_s = now_s
            return False
        if speaker != self.holder:
            self.holder = speaker
            self._rival = None
        self._heard_s = now_s
        return True

    def is_held(self, now_s: float) -> bool:
        return now_s - self._heard_s < VACANT_S

    def rival(self, now_s: float) -> T | None:
        """Returns the other claimant, if it has just been heard."""
        return self._rival if now_s - self._rival_heard_s < VACANT_S else None

    def overlap_s(self) -> float:
        """Returns for how long both have been heard side by side."""
        return min(self._heard_s, self._rival_heard_s) - self._rival_since_s

    def vacate(self) -> None:
        """Gives the place to whoever is heard next."""
        self._heard_s = -math.inf
