"""Plays sounds that every site holds, at a session time and to the frame."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from dyadlink.runtime.threads import drain
from dyadlink.signals import Floats

# More at once is a mistake, and would cost the callback its deadline.
MAX_PLAYING = 16


class Onset(NamedTuple):
    """A stimulus's first frame leaves the sound card at `time_s`, `late_s` after it was due."""

    time_s: float
    name: str
    late_s: float


class StimulusPlayer:
    """Any thread may `schedule`; the callback calls `render`."""

    def __init__(self, sounds: Mapping[str, Floats]) -> None:
        self._sounds = sounds
        self._requests: deque[tuple[float, str]] = deque()
        self._waiting: list[tuple[float, str]] = []
        self._playing: list[tuple[Floats, int]] = []
        self.onsets: deque[Onset] = deque()

    def schedule(self, name: str, time_s: float) -> None:
        self._requests.append((time_s, name))

    def render(self, into: Floats, heard_s: float, period_s: float) -> None:
        """Adds to `into`, of shape (frames,), whose first frame is heard at `heard_s`."""
        if self._requests:
            self._waiting = sorted([*self._waiting, *drain(self._requests)], reverse=True)
        frames = len(into)
        while self._waiting and len(self._playing) < MAX_PLAYING:
            at = max(0, round((self._waiting[-1][0] - heard_s) / period_s))
            if at >= frames:
                break
            due_s, name = self._waiting.pop()
            self._playing.append((self._sounds[name], -at))
            self.onsets.append(
                Onset(heard_s + at * period_s, name, heard_s + at * period_s - due_s)
            )
        if self._playing:
            for sound, played in self._playing:
                piece = sound[max(0, played) : played + frames]
                into[max(0, -played) :][: len(piece)] += piece
            self._playing = [(s, at + frames) for s, at in self._playing if at + frames < len(s)]
