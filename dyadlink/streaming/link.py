"""The link's own thread: introductions, states, clock probes, markers and gridded data."""

import contextlib
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from msgspec.structs import replace

from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import GridBlock
from dyadlink.streaming import messages
from dyadlink.streaming.codec import PROTOCOL_VERSION, OtherProtocolError
from dyadlink.streaming.hooks import ExtraChannels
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
    State,
)
from dyadlink.streaming.peer import Peer
from dyadlink.streaming.time_source import TimeSourceSelector
from dyadlink.streaming.transport.channels import CHECK_CHANNEL, ChannelTransport
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.ports import ChannelSpec, raw_data_channel
from dyadlink.streaming.validation import MessageValidator
from dyadlink.sync.peer.clock import ClockProbe
from dyadlink.sync.session_clock import SessionClock


class LinkChannel(IntEnum):
    """Each has its own connection, so that none queues behind another."""

    STATE = 0
    CLOCK = 1
    GRID = 2
    # A lost packet stalls a quiet connection for 200 ms, so markers go twice.
    MARKERS = 3
    MARKERS_AGAIN = 4


CHANNELS = [ChannelSpec(channel.name.lower()) for channel in LinkChannel]
STATE_EVERY_S = 0.2
HELLO_EVERY_S = 1.0
ESTIMATE_EVERY_S = 0.5
# Probes come quickly until the start and until there are this many, so that offset and rate are
# good from the first sample.
FIRST_PROBES = 6000
FIRST_PROBES_EVERY_S = 0.02
PROBE_EVERY_S = 0.1
MAX_ROUND_TRIP_S = 10.0
# Gridded data go in pieces of this many points, far below the limit on a message.
GRID_PIECE = 128


@dataclass(frozen=True)
class LinkCallbacks:
    """Called from the link's thread, so each must return at once."""

    announcement: Callable[[SessionEvent], None]
    grid: Callable[[GridBlock], None]
    probe: Callable[[str, ClockProbe], None]


class Link:
    """Any thread may set `hello`, `state` and `snapshot`, send data, and read `peers`."""

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        run: str,
        clock: SessionClock,
        listeners: LinkCallbacks,
        notices: Notices,
        side: ExtraChannels | None = None,
    ) -> None:
        self._session = session
        self._clock = clock
        self._listeners = listeners
        self._notices = notices
        self._side = side
        self._side_due_s = math.inf
        extra = [raw_data_channel(session)] * (side.n_lines if side else 0)
        self._board = ChannelTransport(session, site, keys, CHANNELS + extra, notices)
        self.peers = {name: Peer(name, run) for name in session.peers(site)}
        self._screens = {
            (name, is_visit): MessageValidator(name, notices)
            for name in self.peers
            for is_visit in (False, True)
        }
        self.hello: Hello | None = None
        self.state = State(run)
        self.snapshot: SessionSnapshot | None = None
        self.time_source = TimeSourceSelector(session.reference, self.peers, clock)
        self._blocks: deque[GridBlock] = deque()
        self._announcements: deque[SessionEvent] = deque()
        self._probe_s = -math.inf
        self._state_s = -math.inf
        self._estimate_s = -math.inf

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._board)
            stack.callback(self._send_states)  # so that the others learn of our end
            stack.enter_context(Worker("link", self._step, self._notices, urgent=True))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def key_refused(self) -> bool:
        return self._board.key_refused

    def share(self, blocks: list[GridBlock]) -> None:
        """Sends gridded data, once, to every site that is there. Only what `hello` lists leaves."""
        listed = {signal for signal, _ in self.hello.signals} if self.hello and blocks else ()
        if blocks := [block for block in blocks if block.signal in listed]:
            self._blocks.extend(blocks)
            self._board.wake()

    def broadcast(self, item: SessionEvent) -> None:
        """Gets something to every site, this one too, once and in order, however long it takes."""
        self._announcements.append(item)
        self._board.wake()

    def unconfirmed(self, site: str) -> int:
        return len(self._announcements) + len(self.peers[site].outgoing)

    def _step(self) -> None:
        is_new = any(len(p.clock) < FIRST_PROBES and p.is_up(now()) for p in self.peers.values())
        every_s = FIRST_PROBES_EVERY_S if is_new or not self._clock.span else PROBE_EVERY_S
        due_s = min(self._probe_s + every_s, self._side_due_s)
        for site, line, payload in self._board.receive(due_s - now()):
            self._receive(self.peers[site], line, payload, now())
        now_s = now()
        self._send_announcements(now_s)
        if now_s - self._probe_s >= every_s:
            self._probe_s = now_s
            for name in self.peers:
                self._send(name, LinkChannel.CLOCK, Ping(now()))
        if self._side:
            self._side_due_s = self._side.step(self._send_aside, now())
        self._send_blocks()
        if now_s - self._state_s >= STATE_EVERY_S:
            self._state_s = now_s
            self._send_states()
        if now_s - self._estimate_s >= ESTIMATE_EVERY_S:
            self._estimate_s = now_s
            self._estimate_clocks(now_s)

    def _send(self, site: str, line: int, message: Message) -> None:
        self._board.send(site, line, messages.encode(message))

    def _send_aside(self, site: str, line: int, payload: bytes) -> bool:
        return self._board.send(site, len(LinkChannel) + line, payload)

    def _send_announcements(self, now_s: float) -> None:
        items = [self._announcements[at] for at in range(len(self._announcements))]
        for peer in self.peers.values():
            for item in items:
                peer.outgoing.add(item)
            if entries := peer.outgoing.due(now_s):
                self._send(peer.name, LinkChannel.MARKERS, entries)
                self._send(peer.name, LinkChannel.MARKERS_AGAIN, entries)
            if peer.outgoing.dropped:
                self._notices.warning(
                    Code.MARKERS_UNDELIVERED,
                    f"So many markers are waiting for {peer.name} that the oldest will not reach "
                    "it. This site's recording has them all.",
                    subject=peer.name,
                )
        for _ in items:  # only now, so that `unconfirmed` never misses one
            self._listeners.announcement(self._announcements.popleft())

    def _send_blocks(self) -> None:
        for block in drain(self._blocks):
            for at in range(0, block.data.shape[1], GRID_PIECE):
                piece = GridBlock(
                    block.signal, block.index + at, block.data[:, at : at + GRID_PIECE]
                )
                payload = messages.encode(Grid.of(piece))
                for peer in self.peers.values():
                    if peer.agrees:
                        self._board.send(peer.name, LinkChannel.GRID, payload)

    def _send_states(self) -> None:
        now_s = now()
        for peer in self.peers.values():
            greeted_by = peer.hello.instance_id if peer.hello else None
            self._send(peer.name, LinkChannel.STATE, replace(self.state, greeted_by=greeted_by))
            strangers = peer.state is not None and peer.state.greeted_by != self.state.instance_id
            if self.hello and strangers and now_s - peer.hello_sent_s >= HELLO_EVERY_S:
                peer.hello_sent_s = now_s
                self._send(peer.name, LinkChannel.STATE, self.hello)
            is_outside = peer.is_up(now_s) and peer.agrees and peer.state and not peer.state.start
            if self.snapshot and is_outside and now_s - peer.snapshot_sent_s >= HELLO_EVERY_S:
                peer.snapshot_sent_s = now_s
                self._send(peer.name, LinkChannel.STATE, self.snapshot)

    def _estimate_clocks(self, now_s: float) -> None:
        for peer in self.peers.values():
            peer.estimate = peer.clock.estimate(now_s)
        self.time_source.step(self._session_id, now_s)

    @property
    def _session_id(self) -> str | None:
        return start.session_id if (start := self.state.start) else None

    def _receive(self, peer: Peer, line: int, payload: bytes, now_s: float) -> None:
        try:
            if self._side and len(LinkChannel) <= line < CHECK_CHANNEL:
                self._side.receive(peer.name, line - len(LinkChannel), payload, now_s)
                return
            handle = self._answer_visit if line == CHECK_CHANNEL else self._handle
            screen = self._screens[peer.name, line == CHECK_CHANNEL]
            if message := screen.validate(messages.decode(payload), now_s):
                handle(peer, message, now_s)
        except OtherProtocolError as other:
            self._notices.warning(
                Code.PEER_PROTOCOL_DIFFERS,
                f"Site {peer.name} speaks protocol {other}, and this site protocol "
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

    def _answer_visit(self, peer: Peer, message: Message, now_s: float) -> None:
        """Tells a site's `check` how we stand, and keeps nothing of it."""
        site = peer.name
        if isinstance(message, Ping):
            self._send(site, CHECK_CHANNEL, Pong(message.sent_s, now_s, now()))
        elif isinstance(message, Hello):
            self._send(site, CHECK_CHANNEL, self.state)
            if self.hello:
                self._send(site, CHECK_CHANNEL, self.hello)

    def _handle(self, peer: Peer, message: Message, now_s: float) -> None:
        match message:
            case Ping(sent_s):
                time = self.time_source.timekeeping(self._session_id, now_s)
                self._send(peer.name, LinkChannel.CLOCK, Pong(sent_s, now_s, now(), time))
            case Pong(sent_s, peer_received_s, peer_sent_s):
                round_trip_s = ClockProbe(sent_s, peer_received_s, peer_sent_s, now_s).round_trip_s
                is_possible = 0 <= round_trip_s <= now_s - sent_s <= MAX_ROUND_TRIP_S
                if is_possible and (probe := self.time_source.handle_pong(peer, message, now_s)):
                    peer.clock.add(probe)
                    self._listeners.probe(peer.name, probe)
            case State():
                peer.handle_state(message, now_s)
            case Hello() if self.hello is not None:
                peer.handle_hello(message, self.hello, self._session, self._clock.span is not None)
            case SessionSnapshot() if peer.agrees and not self._clock.span:
                peer.handle_snapshot(message, self._session)
                for control in message.controls:
                    self._listeners.announcement(control)
            case Grid(signal) if signal in peer.layout:
                self._listeners.grid(message.block(len(peer.layout[signal])))
            # Until this site has session time they stay unconfirmed, and so come again.
            case EventBatch() if peer.agrees and self._clock.ready:
                items, receipt = peer.incoming.handle_batch(message)
                session_s = self._clock.to_session(now_s)
                for item in self._screens[peer.name, False].validate_events(
                    items, now_s, session_s
                ):
                    self._listeners.announcement(item)
                self._send(peer.name, LinkChannel.MARKERS, receipt)
            case Ack():
                peer.outgoing.handle_ack(message, now_s)
