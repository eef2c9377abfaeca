"""The link between sites, which carries everything but audio.

It is a list of channels, each a TCP connection to every peer. The five of `CoreChannel` are always
there. A site adds further ones, such as raw data, as `LinkChannel`s.
"""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

from msgspec.structs import replace

from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import GridBlock
from dyadlink.streaming import messages
from dyadlink.streaming.codec import PROTOCOL_VERSION, OtherProtocolError
from dyadlink.streaming.hooks import LinkChannel
from dyadlink.streaming.messages import (
    Ack,
    EventBatch,
    Grid,
    Hello,
    Message,
    Ping,
    Pong,
    SessionEvent,
    SessionSnapshot,
    Start,
    State,
)
from dyadlink.streaming.peer import Peer
from dyadlink.streaming.time_source import TimeSourceSelector
from dyadlink.streaming.transport.channels import ChannelTransport
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.ports import CHECK_CHANNEL, ChannelSpec
from dyadlink.streaming.validation import MessageValidator
from dyadlink.sync.peer.clock import ClockProbe
from dyadlink.sync.session_clock import SessionClock


class CoreChannel(IntEnum):
    """The channels that every link has, by their numbers on the wire."""

    STATE = 0
    CLOCK = 1
    GRID = 2
    # A lost packet stalls a quiet connection for 200 ms, so markers are sent twice.
    MARKERS = 3
    MARKERS_AGAIN = 4


CORE_CHANNELS = [ChannelSpec(channel.name.lower()) for channel in CoreChannel]
STATE_EVERY_S = 0.2
# For a hello or a snapshot, which is repeated until the peer's state shows that it has arrived.
REPEAT_EVERY_S = 1.0
ESTIMATE_EVERY_S = 0.5
# Clock probes are frequent until the start and until there are this many, so that offset and rate
# are good from the first sample.
FIRST_PROBES = 6000
FIRST_PROBES_EVERY_S = 0.02
PROBE_EVERY_S = 0.1
MAX_ROUND_TRIP_S = 10.0
# Samples in one message of grid data, which keeps it far below the limit on a message.
SAMPLES_PER_MESSAGE = 128
# Many seconds of grid data. They pile up only while the link's thread keeps failing.
MAX_UNSENT_BLOCKS = 10_000


@dataclass(frozen=True)
class LinkCallbacks:
    """Where the core channels deliver. The link's thread calls each, so it must return at once."""

    event: Callable[[SessionEvent], None]  # a peer's marker or control
    grid: Callable[[GridBlock], None]
    probe: Callable[[Peer, ClockProbe, Start | None], None]  # with this site's start, if any


class Link:
    """A site's connection to all its peers, with a thread that owns the sockets.

    That thread calls `step`, writes `peers` and steers `clock`. Any thread may read the attributes,
    and call `introduce`, `update_state`, `offer_snapshot`, `share`, `broadcast` and `wake`, which
    never wait. The link opens before the amplifiers, so that peers can see what the site is
    waiting for. Its hello describes the amplifiers, so `introduce` is a second step.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        instance_id: str,
        clock: SessionClock,
        callbacks: LinkCallbacks,
        notices: Notices,
        extra_channels: Sequence[LinkChannel] = (),
        *,
        now: Callable[[], float] = now,
        make_transport: Callable[..., ChannelTransport] = ChannelTransport,
    ) -> None:
        self._session = session
        self._clock = clock
        self._callbacks = callbacks
        self._notices = notices
        self._now = now
        core = [LinkChannel(spec, self._receive_message) for spec in CORE_CHANNELS]
        self._channels = [*core, *extra_channels]
        specs = [channel.spec for channel in self._channels]
        self._channel_numbers = {spec.name: number for number, spec in enumerate(specs)}
        self._senders = [channel.send_due for channel in self._channels if channel.send_due]
        self._transport = make_transport(session, site, keys, specs, notices)
        self.peers = {name: Peer(name, instance_id) for name in session.peers(site)}
        self.time_source = TimeSourceSelector(session.reference, self.peers, clock)
        self.state = State(instance_id)
        self.hello: Hello | None = None
        self.snapshot: SessionSnapshot | None = None
        self._state_lock = threading.Lock()
        self._validators = {name: MessageValidator(name, notices) for name in self.peers}
        # A peer's `dyadlink check` must not use up the limits of its running site.
        self._check_validators = {name: MessageValidator(name, notices) for name in self.peers}
        self._unsent_blocks: deque[GridBlock] = deque(maxlen=MAX_UNSENT_BLOCKS)
        self._unsent_events: deque[SessionEvent] = deque()
        self._probed_s = -math.inf
        self._state_sent_s = -math.inf
        self._estimated_s = -math.inf
        self._senders_due_s = math.inf
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._transport)
            stack.callback(self.send_state)  # so that the peers learn of our end
            stack.enter_context(
                Worker("link", self.step, self._notices, urgent=True, restarts=True)
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def key_refused(self) -> bool:
        return self._transport.key_refused

    @property
    def refused_by(self) -> str | None:
        """A peer that is connected to another process of this site, and so refuses this one."""
        for peer in self.peers.values():
            if peer.state and peer.state.refused_run == self.state.instance_id:
                return peer.name
        return None

    def introduce(self, hello: Hello) -> None:
        """Sets what this site says of itself. Until then, no peer's hello is accepted."""
        self.hello = hello

    def update_state(self, **fields: Any) -> None:
        """Changes fields of the `State` that every peer gets five times a second."""
        with self._state_lock:
            self.state = replace(self.state, **fields)

    def offer_snapshot(self, snapshot: SessionSnapshot) -> None:
        """Sets what is sent to a peer that has yet to join the running session."""
        self.snapshot = snapshot

    def share(self, blocks: list[GridBlock]) -> None:
        """Sends grid data once, to every connected peer. Only signals in the hello are sent."""
        if self.hello is None or not blocks:
            return
        listed = {signal for signal, _ in self.hello.signals}
        shared = [block for block in blocks if block.signal in listed]
        if shared:
            self._unsent_blocks.extend(shared)
            self._transport.wake()

    def broadcast(self, event: SessionEvent) -> None:
        """Delivers a marker or a control to every peer, once and in order, even after an outage."""
        self._unsent_events.append(event)
        self._transport.wake()

    def wake(self) -> None:
        """Has the link's thread call every channel's `send_due` at once."""
        self._transport.wake()

    def unconfirmed(self, site: str) -> int:
        """Returns how many of the broadcast events `site` has not acknowledged."""
        return len(self._unsent_events) + len(self.peers[site].outgoing)

    def step(self) -> None:
        """One iteration of the link's thread: waits for messages, and sends what is due."""
        probe_every_s = self._probe_interval_s()
        due_s = min(self._probed_s + probe_every_s, self._senders_due_s)
        for site, channel, payload in self._transport.receive(due_s - self._now()):
            self._receive(self.peers[site], channel, payload, self._now())
        now_s = self._now()
        self._send_events(now_s)
        if now_s - self._probed_s >= probe_every_s:
            self._probed_s = now_s
            for site in self.peers:
                self._send_message(site, CoreChannel.CLOCK, Ping(self._now()))
        next_times_s = [send_due(self, self._now()) for send_due in self._senders]
        self._senders_due_s = min(next_times_s, default=math.inf)
        self._send_blocks()
        if now_s - self._state_sent_s >= STATE_EVERY_S:
            self._state_sent_s = now_s
            self.send_state()
        if now_s - self._estimated_s >= ESTIMATE_EVERY_S:
            self._estimated_s = now_s
            for peer in self.peers.values():
                peer.estimate = peer.clock.estimate(now_s)
            self.time_source.step(self._session_id, now_s)

    def send(self, site: str, channel: str, payload: bytes) -> bool:
        """For the channels' handlers: see `ChannelSender`."""
        return self._transport.send(site, self._channel_numbers[channel], payload)

    def send_state(self) -> None:
        """Sends the state to each peer, with the hello or the snapshot if the peer lacks it."""
        now_s = self._now()
        for peer in self.peers.values():
            greeted_by = peer.hello.instance_id if peer.hello else None
            state = replace(self.state, greeted_by=greeted_by, refused_run=peer.second_run(now_s))
            self._send_message(peer.name, CoreChannel.STATE, state)
            if peer.state is None:
                continue
            lacks_hello = peer.state.greeted_by != state.instance_id
            if self.hello and lacks_hello and now_s - peer.hello_sent_s >= REPEAT_EVERY_S:
                peer.hello_sent_s = now_s
                self._send_message(peer.name, CoreChannel.STATE, self.hello)
            may_join = peer.is_up(now_s) and peer.agrees and not peer.state.start
            if self.snapshot and may_join and now_s - peer.snapshot_sent_s >= REPEAT_EVERY_S:
                peer.snapshot_sent_s = now_s
                self._send_message(peer.name, CoreChannel.STATE, self.snapshot)

    @property
    def _session_id(self) -> str | None:
        start = self.state.start
        return start.session_id if start else None

    def _probe_interval_s(self) -> float:
        now_s = self._now()
        connected = [peer for peer in self.peers.values() if peer.is_up(now_s)]
        has_few_probes = any(len(peer.clock) < FIRST_PROBES for peer in connected)
        return FIRST_PROBES_EVERY_S if has_few_probes or not self._clock.span else PROBE_EVERY_S

    def _send_message(self, site: str, channel: int, message: Message) -> None:
        self._transport.send(site, channel, messages.encode(message))

    def _send_events(self, now_s: float) -> None:
        # Each leaves the queue only after it is in every peer's, so `unconfirmed` never misses it.
        for _ in range(len(self._unsent_events)):
            for peer in self.peers.values():
                peer.outgoing.add(self._unsent_events[0])
            self._unsent_events.popleft()
        for peer in self.peers.values():
            if batch := peer.outgoing.due(now_s):
                self._send_message(peer.name, CoreChannel.MARKERS, batch)
                self._send_message(peer.name, CoreChannel.MARKERS_AGAIN, batch)
            if peer.outgoing.dropped:
                self._notices.warning(
                    Code.MARKERS_UNDELIVERED,
                    f"So many markers are waiting for {peer.name} that the oldest will not reach "
                    "it. This site's recording has them all.",
                    subject=peer.name,
                )

    def _send_blocks(self) -> None:
        for block in drain(self._unsent_blocks):
            for first in range(0, block.data.shape[1], SAMPLES_PER_MESSAGE):
                data = block.data[:, first : first + SAMPLES_PER_MESSAGE]
                part = GridBlock(block.signal, block.index + first, data)
                payload = messages.encode(Grid.of(part))
                for peer in self.peers.values():
                    if peer.agrees:
                        self._transport.send(peer.name, CoreChannel.GRID, payload)

    def _receive(self, peer: Peer, channel: int, payload: bytes, now_s: float) -> None:
        """Hands a payload to its channel's handler. An invalid one is reported and ignored."""
        try:
            if channel == CHECK_CHANNEL:
                self._answer_check(peer, payload, now_s)
            else:
                self._channels[channel].receive(peer, payload, now_s)
        except OtherProtocolError as their_version:
            self._notices.warning(
                Code.PEER_PROTOCOL_DIFFERS,
                f"Site {peer.name} speaks protocol {their_version}, and this site protocol "
                f"{PROTOCOL_VERSION}.",
                "Install the same dyadlink at both.",
                subject=peer.name,
            )
        except ValueError:
            self._notices.warning(
                Code.PEER_INVALID_MESSAGE,
                f"Site {peer.name} sent something that is not a valid message, which was ignored.",
                "Check that both sites run the same dyadlink.",
                subject=peer.name,
            )

    def _answer_check(self, peer: Peer, payload: bytes, now_s: float) -> None:
        """Answers a peer's `dyadlink check`, and keeps nothing of what it sends."""
        message = self._check_validators[peer.name].validate(messages.decode(payload), now_s)
        if isinstance(message, Ping):
            self._send_message(peer.name, CHECK_CHANNEL, Pong(message.sent_s, now_s, self._now()))
        elif isinstance(message, Hello):
            self._send_message(peer.name, CHECK_CHANNEL, self.state)
            if self.hello:
                self._send_message(peer.name, CHECK_CHANNEL, self.hello)

    def _receive_message(self, peer: Peer, payload: bytes, now_s: float) -> None:
        """The handler of every core channel."""
        decoded = messages.decode(payload)
        if peer.is_from_another_run(decoded, now_s):
            return
        if message := self._validators[peer.name].validate(decoded, now_s):
            self._handle(peer, message, now_s)

    def _handle(self, peer: Peer, message: Message, now_s: float) -> None:
        is_running = self._clock.span is not None
        match message:
            case Ping(sent_s):
                timekeeping = self.time_source.timekeeping(self._session_id, now_s)
                pong = Pong(sent_s, now_s, self._now(), timekeeping)
                self._send_message(peer.name, CoreChannel.CLOCK, pong)
            case Pong():
                self._handle_pong(peer, message, now_s)
            case State():
                peer.handle_state(message, now_s)
            case Hello() if self.hello is not None:
                peer.handle_hello(message, self.hello, self._session, is_running)
            case SessionSnapshot() if peer.agrees and not is_running:
                peer.handle_snapshot(message, self._session)
                for control in message.controls:
                    self._callbacks.event(control)
            case Grid(signal) if signal in peer.layout:
                self._callbacks.grid(message.block(len(peer.layout[signal])))
            # Until this site has session time they are not acknowledged, and so come again.
            case EventBatch() if peer.agrees and self._clock.ready:
                self._handle_events(peer, message, now_s)
            case Ack():
                peer.outgoing.handle_ack(message, now_s)

    def _handle_pong(self, peer: Peer, pong: Pong, now_s: float) -> None:
        times = ClockProbe(pong.sent_s, pong.peer_received_s, pong.peer_sent_s, now_s)
        is_possible = 0 <= times.round_trip_s <= now_s - pong.sent_s <= MAX_ROUND_TRIP_S
        if is_possible and (probe := self.time_source.handle_pong(peer, pong, now_s)):
            peer.clock.add(probe)
            self._callbacks.probe(peer, probe, self.state.start)

    def _handle_events(self, peer: Peer, batch: EventBatch, now_s: float) -> None:
        events, ack = peer.incoming.handle_batch(batch)
        session_s = self._clock.to_session(now_s)
        for event in self._validators[peer.name].validate_events(events, now_s, session_s):
            self._callbacks.event(event)
        self._send_message(peer.name, CoreChannel.MARKERS, ack)
