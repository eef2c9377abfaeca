"""Plays stimuli, of which every site has a copy, at a session time and exact to the frame."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from dyadlink.runtime.threads import drain
from dyadlink.signals import Floats

# More at once is a mistake, and would cost the callback its deadline.
MAX_PLAYING = 16


class Onset(NamedTuple):
    """A stimulus's first frame leaves the interface at `time_s`, `late_s` after it was due."""

    time_s: float
    name: str
    late_s: float


class _Scheduled(NamedTuple):
    """A stimulus that has not begun."""

    due_s: float
    name: str


class StimulusPlayer:
    """Adds scheduled stimuli to the audio. `sounds` has each one as (frames,), by name.

    Any thread may call `schedule`, and drain `onsets`. The callback calls `render`.
    """

    def __init__(self, sounds: Mapping[str, Floats]) -> None:
        self._sounds = sounds
        self._requests: deque[_Scheduled] = deque()
        # The one that is due first comes last.
        self._waiting: list[_Scheduled] = []
        # Each with its position: its frame at the start of the block, negative if it begins later.
        self._playing: list[tuple[Floats, int]] = []
        self.onsets: deque[Onset] = deque()

    def schedule(self, name: str, time_s: float) -> None:
        self._requests.append(_Scheduled(time_s, name))

    def render(self, into: Floats, heard_s: float, period_s: float) -> None:
        """Adds to `into`, of shape (frames,), whose first frame is heard at `heard_s`."""
        if self._requests:
            self._waiting = sorted([*self._waiting, *drain(self._requests)], reverse=True)
        if self._waiting:
            self._start_due(len(into), heard_s, period_s)
        if self._playing:
            self._add_playing(into)

    def _start_due(self, n_frames: int, heard_s: float, period_s: float) -> None:
        while self._waiting and len(self._playing) < MAX_PLAYING:
            due_s, name = self._waiting[-1]
            onset_frame = max(0, round((due_s - heard_s) / period_s))
            if onset_frame >= n_frames:
                return
            self._waiting.pop()
            self._playing.append((self._sounds[name], -onset_frame))
            onset_s = heard_s + onset_frame * period_s
            self.onsets.append(Onset(onset_s, name, onset_s - due_s))

    def _add_playing(self, into: Floats) -> None:
        unfinished = []
        for sound, position in self._playing:
            next_position = position + len(into)
            piece = sound[max(0, position) : next_position]
            start = max(0, -position)
            into[start : start + len(piece)] += piece
            if next_position < len(sound):
                unfinished.append((sound, next_position))
        self._playing = unfinished
