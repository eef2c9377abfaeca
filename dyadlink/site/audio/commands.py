"""What the audio process has been told, kept for the one that may have to take its place."""

import threading
from collections import deque
from dataclasses import dataclass, field

from dyadlink.config import Session
from dyadlink.streaming.audio.routing import Routing
from dyadlink.streaming.audio.stimuli import Onset
from dyadlink.streaming.messages import Control

MAX_SCHEDULED = 1000


@dataclass(frozen=True)
class AudioInit:
    """An audio process's first message. It opens no card until it has this."""

    is_restart: bool = False
    controls: list[Control] = field(default_factory=list)
    # As the first process found them, since a part of a name could fit another card by now.
    cards: list[str] = field(default_factory=list)


class MixerState:
    """The controls in force, and the stimuli that have not sounded yet. For any thread."""

    def __init__(self, session: Session) -> None:
        self._routing = Routing(session)
        self._scheduled: deque[Control] = deque(maxlen=MAX_SCHEDULED)
        self.lock = threading.Lock()

    @property
    def controls(self) -> list[Control]:
        return list(self._routing.controls.values())

    def add(self, control: Control) -> None:
        if control.action == "play":
            self._scheduled.append(control)
        else:
            self._routing.apply(control)

    def sounded(self, onset: Onset) -> None:
        if named := [play for play in self._scheduled if play.subject == onset.name]:
            self._scheduled.remove(min(named, key=lambda play: play.time_s))

    def take_stimuli(self) -> list[Control]:
        scheduled = list(self._scheduled)
        self._scheduled.clear()
        return scheduled
