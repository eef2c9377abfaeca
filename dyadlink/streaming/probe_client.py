"""How `dyadlink check` asks the other sites for their state, without joining their session.

It uses the check's own channel. A site that waits or runs answers each `Hello` and `Ping` there,
and keeps nothing. Two checks that meet send their `Hello` unasked, and each stays until the other
has all that it needs.
"""

import contextlib
import math
import threading
from dataclasses import dataclass, field
from typing import Literal

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming import messages
from dyadlink.streaming.codec import OtherProtocolError
from dyadlink.streaming.link import MAX_ROUND_TRIP_S, STATE_EVERY_S
from dyadlink.streaming.messages import Hello, Message, Ping, Pong, State
from dyadlink.streaming.transport.channels import CheckTransport
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.peer_connections import RECONNECT_S
from dyadlink.streaming.transport.ports import PortKind
from dyadlink.sync.peer.clock import ClockProbe, PeerClock

# The `instance_id` of a check's messages.
CHECK = "check"
# Clock probes for each site: a little over a second of them.
PROBES = 60
PROBE_EVERY_S = 0.02
# Once a site has been heard, it gets this long for the rest.
ANSWER_S = 8.0
# After a refused key: long enough for the other end to be sure of it too.
AFTER_REFUSAL_S = 3.0


@dataclass
class ProbeResult:
    """What has been learned of one site. `other_protocol` is its version, if that is not ours."""

    is_reached: bool = False
    is_audio_reached: bool = False
    other_protocol: str | None = None
    hello: Hello | None = None
    state: State | None = None
    clock: PeerClock = field(default_factory=PeerClock)

    @property
    def is_a_check(self) -> bool:
        """Whether it is another check that answers, and not the site itself."""
        return self.state is not None and self.state.instance_id == CHECK


class ProbeClient:
    """Probes every other site on both ports. `run` fills in `results`, by site.

    `port_error` says why this site's own audio port could not be opened.
    """

    def __init__(
        self, session: Session, site: str, keys: KeyPair, hello: Hello, notices: Notices
    ) -> None:
        self._hello = hello
        self._notices = notices
        self._link = CheckTransport(session, site, keys, PortKind.LINK, notices)
        self._audio = CheckTransport(session, site, keys, PortKind.AUDIO, notices)
        self._probed_s = -math.inf
        self._state_sent_s = -math.inf
        self.results = {name: ProbeResult() for name in session.peers(site)}
        self.port_error: DyadlinkError | None = None

    def run(self, wait_s: float, stop: threading.Event) -> None:
        """Waits up to `wait_s` for each site to appear. Raises if our own link port is taken."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._link)
            try:
                stack.enter_context(self._audio)
            except DyadlinkError as error:
                self.port_error = error
            deadlines_s = dict.fromkeys(self.results, now() + wait_s)
            while not stop.is_set() and self._is_waiting(deadlines_s):
                unreached = [name for name, result in self.results.items() if not result.is_reached]
                self._step()
                for name in unreached:
                    deadlines_s[name] = self._new_deadline_s(name, deadlines_s[name])
            for name in self.results:
                self._send(name, State(CHECK, phase="ended"))

    def _is_waiting(self, deadlines_s: dict[str, float]) -> bool:
        return any(now() < deadlines_s[name] and not self._is_done(name) for name in self.results)

    def _new_deadline_s(self, name: str, deadline_s: float) -> float:
        """For a site that had not been reached before the last step."""
        if self.results[name].is_reached:
            return now() + ANSWER_S
        # With several peers, a refusal does not say whose it is.
        is_refused = self._link.key_refused or bool(self._notices.active())
        if is_refused and len(self.results) == 1:
            return min(deadline_s, now() + AFTER_REFUSAL_S)
        return deadline_s

    def _is_complete(self, result: ProbeResult) -> bool:
        """Whether we have all that we need of that site."""
        has_audio = result.is_audio_reached or self.port_error is not None
        return bool(result.hello and result.state and has_audio and len(result.clock) >= PROBES)

    def _is_done(self, name: str) -> bool:
        """Whether we need no more of that site, nor it of us."""
        result = self.results[name]
        is_gone = now() - self._link.heard_s[name] > RECONNECT_S
        needs_us = result.is_a_check and result.state and result.state.phase != "ended"
        return self._is_complete(result) and (is_gone or not needs_us)

    def _step(self) -> None:
        self._receive()
        now_s = now()
        if now_s - self._probed_s >= PROBE_EVERY_S:
            self._probed_s = now_s
            for name in self.results:
                self._send(name, Ping(now()))
        if now_s - self._state_sent_s >= STATE_EVERY_S:
            self._state_sent_s = now_s
            self._send_states()

    def _receive(self) -> None:
        for name, payload in self._link.receive(PROBE_EVERY_S / 2):
            try:
                self._handle(name, messages.decode(payload), now())
            except OtherProtocolError as other:
                self.results[name].other_protocol = str(other)
            except ValueError:
                continue  # it shows as a site that does not answer
        if self.port_error is None:
            list(self._audio.receive(0))  # only to hear whether anything comes
        for name, result in self.results.items():
            result.is_reached = math.isfinite(self._link.heard_s[name])
            result.is_audio_reached = math.isfinite(self._audio.heard_s[name])

    def _send_states(self) -> None:
        for name, result in self.results.items():
            phase: Literal["ready", "ended"] = "ended" if self._is_complete(result) else "ready"
            self._send(name, State(CHECK, phase=phase))
            if result.hello is None or result.is_a_check:
                self._send(name, self._hello)

    def _handle(self, name: str, message: Message, now_s: float) -> None:
        result = self.results[name]
        match message:
            case Ping(sent_s):
                self._send(name, Pong(sent_s, now_s, now()))
            case Pong(sent_s, peer_received_s, peer_sent_s):
                probe = ClockProbe(sent_s, peer_received_s, peer_sent_s, now_s)
                if 0 <= probe.round_trip_s <= now_s - sent_s <= MAX_ROUND_TRIP_S:
                    result.clock.add(probe)
            case Hello():
                result.hello = message
            case State():
                result.state = message

    def _send(self, name: str, message: Message) -> None:
        self._link.send(name, messages.encode(message))
