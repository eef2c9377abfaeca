"""Asks the other sites how they stand, on a line that cannot start or change their session.

A site that waits or runs answers each Hello and Ping there, and keeps nothing. Two checks that meet
send their Hello unasked, and each stays until the other has all that it needs.
"""

import contextlib
import math
import threading
from dataclasses import dataclass, field

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming import messages
from dyadlink.streaming.codec import OtherProtocolError
from dyadlink.streaming.link import MAX_ROUND_TRIP_S, STATE_EVERY_S
from dyadlink.streaming.messages import Hello, Message, Ping, Pong, State
from dyadlink.streaming.transport.channels import REDIAL_S, ChannelTransport
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.ports import ChannelSpec, PortKind
from dyadlink.sync.peer.clock import ClockProbe, PeerClock

# The `run` of a check's messages.
CHECK = "check"
PROBES = 60
PROBE_EVERY_S = 0.02
# Once a site has been heard, it gets this long for the rest.
ANSWER_S = 8.0
# After a refused key: long enough for the other end to be sure of it too.
AFTER_REFUSAL_S = 3.0


@dataclass
class ProbeResult:
    """What has been learned of one site."""

    is_reached: bool = False
    is_audio_reached: bool = False
    other_protocol: str | None = None
    hello: Hello | None = None
    state: State | None = None
    clock: PeerClock = field(default_factory=PeerClock)

    @property
    def is_a_check(self) -> bool:
        return self.state is not None and self.state.instance_id == CHECK


class ProbeClient:
    """`port_error` says why the audio port could not be opened."""

    def __init__(
        self, session: Session, site: str, keys: KeyPair, hello: Hello, notices: Notices
    ) -> None:
        self._hello = hello
        self._notices = notices
        self._board = ChannelTransport(session, site, keys, [ChannelSpec(CHECK)], notices, True)
        self._audio = ChannelTransport(
            session, site, keys, [ChannelSpec(CHECK, PortKind.AUDIO)], notices, True
        )
        self.results = {name: ProbeResult() for name in session.peers(site)}
        self.port_error: DyadlinkError | None = None
        self._probe_s = -math.inf
        self._state_s = -math.inf

    def run(self, wait_s: float, stop: threading.Event) -> None:
        """Waits that long for a site to appear. Raises if this site's own port is taken."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._board)
            try:
                stack.enter_context(self._audio)
            except DyadlinkError as error:
                self.port_error = error
            until_s = dict.fromkeys(self.results, now() + wait_s)
            while not stop.is_set() and any(
                now() < until_s[name] and not self._is_over(name) for name in self.results
            ):
                unheard = [name for name, answer in self.results.items() if not answer.is_reached]
                self._step()
                for name in unheard:
                    if self.results[name].is_reached:
                        until_s[name] = now() + ANSWER_S
                    elif len(self.results) == 1 and self._is_refused():
                        until_s[name] = min(until_s[name], now() + AFTER_REFUSAL_S)
            for name in self.results:
                self._send(name, State(CHECK, phase="ended"))

    def _is_refused(self) -> bool:
        return self._board.key_refused or bool(self._notices.active())

    def _is_complete(self, answer: ProbeResult) -> bool:
        has_audio = answer.is_audio_reached or self.port_error is not None
        return bool(answer.hello and answer.state and has_audio and len(answer.clock) >= PROBES)

    def _is_over(self, name: str) -> bool:
        answer = self.results[name]
        is_gone = now() - self._board.heard_s[name] > REDIAL_S
        needs_us = answer.is_a_check and answer.state and answer.state.phase != "ended"
        return self._is_complete(answer) and (is_gone or not needs_us)

    def _step(self) -> None:
        for name, _, payload in self._board.receive(PROBE_EVERY_S / 2):
            try:
                self._take(name, messages.decode(payload), now())
            except OtherProtocolError as other:
                self.results[name].other_protocol = str(other)
            except ValueError:
                continue  # it shows as a site that gives no answer
        if self.port_error is None:
            list(self._audio.receive(0))
        now_s = now()
        for name, answer in self.results.items():
            answer.is_reached = math.isfinite(self._board.heard_s[name])
            answer.is_audio_reached = math.isfinite(self._audio.heard_s[name])
            if now_s - self._probe_s >= PROBE_EVERY_S:
                self._send(name, Ping(now()))
            if now_s - self._state_s >= STATE_EVERY_S:
                self._send(
                    name, State(CHECK, phase="ended" if self._is_complete(answer) else "ready")
                )
                if answer.hello is None or answer.is_a_check:
                    self._send(name, self._hello)
        self._probe_s = now_s if now_s - self._probe_s >= PROBE_EVERY_S else self._probe_s
        self._state_s = now_s if now_s - self._state_s >= STATE_EVERY_S else self._state_s

    def _take(self, name: str, message: Message, now_s: float) -> None:
        answer = self.results[name]
        match message:
            case Ping(sent_s):
                self._send(name, Pong(sent_s, now_s, now()))
            case Pong(sent_s, peer_received_s, peer_sent_s):
                probe = ClockProbe(sent_s, peer_received_s, peer_sent_s, now_s)
                if 0 <= probe.round_trip_s <= now_s - sent_s <= MAX_ROUND_TRIP_S:
                    answer.clock.add(probe)
            case Hello():
                answer.hello = message
            case State():
                answer.state = message

    def _send(self, name: str, message: Message) -> None:
        self._board.send(name, 0, messages.encode(message))
