"""The commands that the audio process has had, kept for the one that may have to replace it."""

import threading
from collections import deque
from dataclasses import dataclass, field

from dyadlink.config import Session
from dyadlink.streaming.audio.routing import Routing
from dyadlink.streaming.audio.stimuli import Onset
from dyadlink.streaming.messages import Control

# A site with no earphones starts no stimulus, so its list must be bounded.
MAX_SCHEDULED = 1000


@dataclass(frozen=True)
class AudioInit:
    """An audio process's first message. It opens no interface until it has this."""

    is_restart: bool = False
    controls: list[Control] = field(default_factory=list)
    # The interfaces' full names as the first process found them: a part of a name could match
    # another interface by now.
    cards: list[str] = field(default_factory=list)
    # The IP addresses that earlier processes found, by host name: the name server may be away.
    addresses: dict[str, str] = field(default_factory=dict)


class MixerState:
    """The active controls, and the stimuli that have not begun yet. Hold `lock` to use it."""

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

    def remove_started(self, onset: Onset) -> None:
        """Forgets the earliest stimulus of that name, which has now begun."""
        named = [play for play in self._scheduled if play.subject == onset.name]
        if named:
            self._scheduled.remove(min(named, key=lambda play: play.time_s))

    def drain_stimuli(self) -> list[Control]:
        """Removes and returns the stimuli that have not begun."""
        scheduled = list(self._scheduled)
        self._scheduled.clear()
        return scheduled
