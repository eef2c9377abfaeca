"""Who hears what, and how loud: the default routes, the session file's, and live controls."""

import math
from dataclasses import dataclass

import numpy as np

from dyadlink.config import STIMULI, Session
from dyadlink.config.audio import MAX_ADDED_DELAY_MS
from dyadlink.config.value_types import MAX_GAIN_DB
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Floats
from dyadlink.streaming.messages import Control
from dyadlink.text import lookup, quote, suggest

# Far below hearing. Controls cross the link as finite numbers, so this stands for "off".
OFF_DB = -200.0


@dataclass(frozen=True)
class Mix:
    """Linear gains as (listeners, sources). The `delayed` ones take their source `delay_s` late."""

    prompt: Floats
    delayed: Floats
    delay_s: float


class Routing:
    """The active controls of a session, and the mix that follows from them.

    Of two controls on one thing the later wins, so all sites agree whichever arrives first.
    `sources` are all microphones and inputs, and then the stimuli. `controls` has the active one
    for each (action, subject, target).
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self.sources = [*session.all_microphones, STIMULI]
        self.controls: dict[tuple[str, str, str], Control] = {}
        # For each source, the people on its microphone, or just itself if it is not a person.
        self._sharers = {source: [source] for source in self.sources}
        people = session.participants | session.experimenters
        inputs = {
            name: (person.site, person.microphone)
            for name, person in people.items()
            if name in self.sources
        }
        for name, own_input in inputs.items():
            self._sharers[name] = [other for other in inputs if inputs[other] == own_input]

    def validate(self, control: Control) -> Control:
        """Returns the control with the session file's spelling of names. Raises if invalid."""
        session = self._session
        subject = control.subject
        target = ""
        if control.action == "delay":
            _require(0 <= control.value <= MAX_ADDED_DELAY_MS, f"0 to {MAX_ADDED_DELAY_MS:g} ms")
            subject = ""
        elif control.action == "talkback":
            speakers = [name for name in session.experimenters if name in self.sources]
            subject = _known(subject, speakers, "experimenter with a microphone")
        elif control.action == "play":
            subject = _known(subject, list(session.stimuli), "stimulus")
        else:
            subject = _known(subject, self.sources, "microphone or input")
        if control.action == "gain":
            _require(control.value <= MAX_GAIN_DB, f"at most {MAX_GAIN_DB:g} dB")
            if control.target:
                target = _known(control.target, session.all_earphones, "listener or output")
        return Control(control.time_s, control.action, subject, target, control.value)

    def apply(self, control: Control) -> None:
        """Makes a control active, unless a later one is. At equal times the larger value wins."""
        key = (control.action, control.subject, control.target)
        active = self.controls.get(key)
        if active is None or (control.time_s, control.value) >= (active.time_s, active.value):
            self.controls[key] = control

    def mix(self, listeners: list[str]) -> Mix:
        """Returns the mix for these listeners. Only the participants' dialogue is delayed."""
        sources = self.sources
        # (listeners, sources)
        gains = np.array(
            [[self._gain(source, listener) for source in sources] for listener in listeners],
            dtype=np.float32,
        )
        is_dialogue = np.array(
            [[self._is_dialogue(source, listener) for source in sources] for listener in listeners]
        )
        # A shared microphone is a source for each of its people, and must not be heard twice over.
        is_shared = np.array(
            [[other in self._sharers[one] for other in sources] for one in sources]
        )
        n_times_heard = (gains > 0).astype(np.float32) @ is_shared
        gains /= np.maximum(1, n_times_heard)
        delay_ms = self._value("delay", default=self._session.audio.added_delay_ms)
        prompt = np.where(is_dialogue, np.float32(0), gains)
        delayed = np.where(is_dialogue, gains, np.float32(0))
        return Mix(prompt, delayed, delay_ms / 1000)

    def sharers(self, source: str) -> list[str]:
        """Returns everyone who speaks into the microphone of `source`, which is among them."""
        return self._sharers[source]

    def _is_dialogue(self, source: str, listener: str) -> bool:
        participants = self._session.participants
        return source != listener and source in participants and listener in participants

    def _gain(self, source: str, listener: str) -> float:
        """Returns the linear gain of one route."""
        gain_db = self._default_gain_db(source, listener)
        for route in self._session.audio.routes:
            if route.source == source and listener in route.to:
                gain_db = route.gain_db
        gain_db = self._value("gain", source, listener, default=gain_db)
        gain_db += self._value("gain", source)  # the trim of all its routes
        is_talkback = (
            source in self._session.experimenters and listener in self._session.participants
        )
        is_muted = any(self._value("mute", name) for name in self._sharers[source])
        if is_muted or (is_talkback and not self._value("talkback", source)):
            return 0.0
        # "Off" stays off, whatever trim is added to it.
        return 10 ** (gain_db / 20) if gain_db > OFF_DB / 2 else 0.0

    def _default_gain_db(self, source: str, listener: str) -> float:
        people = self._session.participants | self._session.experimenters
        if listener not in people or (source not in people and source != STIMULI):
            return -math.inf
        if source == STIMULI:
            return 0.0
        if listener in self._sharers[source]:
            return self._session.audio.sidetone_db if source == listener else -math.inf
        return 0.0

    def _value(self, action: str, subject: str = "", target: str = "", default: float = 0) -> float:
        """Returns the value of the active control on that thing."""
        control = self.controls.get((action, subject, target))
        return default if control is None else control.value


def describe(control: Control) -> str:
    """Returns the control in words, for the operator and as a marker."""
    if control.action == "play":
        return f"play {control.subject}"
    if control.action == "delay":
        return f"added delay {control.value:g} ms"
    if control.action == "gain":
        level = f"{control.value:+g} dB" if control.value > OFF_DB else "off"
        route = f"{control.subject} to {control.target}" if control.target else control.subject
        return f"gain {route} {level}"
    state = "on" if control.value else "off"
    return f"{control.action} {control.subject} {state}"


def _known(name: str, known: list[str], what: str) -> str:
    """Returns the one of `known` that the operator means by `name`."""
    found = lookup(name, known)
    if found is None:
        raise DyadlinkError(f"{quote(name)} is no {what} in this session. {suggest(name, known)}")
    return found


def _require(holds: bool, allowed: str) -> None:
    if not holds:
        raise DyadlinkError(f"That value is out of range. Give {allowed}.")
