"""Sends every audio packet on several connections at once, and keeps the first copy to come.

One lost segment stalls a TCP connection for a round trip or more, but seldom all of them at once.
Each lane is several connections that take turns, so that a stall holds up few of its packets.
"""

import contextlib
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Self

from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.streaming.audio import packet
from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.peer import SILENT_S
from dyadlink.streaming.transport.channels import ChannelTransport
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.peer_connections import KEEPALIVE_S
from dyadlink.streaming.transport.ports import ChannelSpec, PortKind

# The connections of one lane. With a round trip of 30 ms, a lost segment holds up about 13 of the
# usual blocks on one connection, and 5 on one of four.
TURNS = 4
# A third of a second of the usual blocks. Audio that has waited longer is of no use.
BACKLOG = 128
# A copy that comes after this many other packets is taken as new, which harms nothing.
REMEMBERED = 4096


class Lanes:
    """The audio port's channels to every peer, and the thread that works them.

    That thread sends what `send` has queued, and calls `on_packet(site, packet, now_s)` with each
    new packet and the local time of its arrival. Packets can overtake each other. If the thread
    crashes, that goes to `crashes`, or else to `notices`. `addresses` is the transport's.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        on_packet: Callable[[str, Packet, float], None],
        notices: Notices,
        crashes: Notices | None = None,
        addresses: dict[str, str] | None = None,
    ) -> None:
        self._on_packet = on_packet
        self._notices = notices
        channels = [
            ChannelSpec(f"lane {lane}, turn {turn}", PortKind.AUDIO)
            for lane in range(session.audio.lanes)
            for turn in range(TURNS)
        ]
        self._n_channels = len(channels)
        self._transport = ChannelTransport(session, site, keys, channels, notices, addresses)
        self._worker = Worker(
            "audio link", self._step, crashes or notices, code=Code.AUDIO_PROCESS_DOWN
        )
        self._stack = contextlib.ExitStack()
        self._n_microphones = {peer: len(session.microphones(peer)) for peer in session.peers(site)}
        self._outbox: deque[Packet] = deque(maxlen=BACKLOG)
        self._turn = 0
        # The latest packets, as (site, instance id, first frame), with the oldest first.
        self._seen: OrderedDict[tuple[str, int, int], None] = OrderedDict()
        # Each site's present audio process, and those that have been replaced.
        self._instances: dict[str, int] = {}
        self._packet_s: dict[str, float] = {}  # when the present one's last packet came
        self._replaced: deque[tuple[str, int]] = deque(maxlen=len(session.sites))

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._transport)
            stack.enter_context(self._worker)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def send(self, block: Packet) -> None:
        """Queues a packet for all peers. Safe in a callback: it neither waits nor uses ZeroMQ."""
        self._outbox.append(block)
        self._transport.wake()

    def silent_sites(self) -> list[str]:
        """Returns the peers from which not even keep-alives come. Any thread may call it."""
        now_s = now()
        return [site for site, at_s in self._transport.heard_s.items() if now_s - at_s > SILENT_S]

    def _step(self) -> None:
        for site, _, payload in self._transport.receive(KEEPALIVE_S):
            try:
                self._handle(site, payload)
            except ValueError:
                self._notices.warning(
                    Code.PEER_INVALID_AUDIO,
                    f"Site {site} sent audio that is not valid, which was ignored.",
                    "Check that both sites have the same dyadlink and session file.",
                    subject=site,
                )
        while self._outbox:
            payload = packet.encode(self._outbox.popleft())
            self._turn = (self._turn + 1) % TURNS
            for channel in range(self._turn, self._n_channels, TURNS):
                for site in self._n_microphones:
                    self._transport.send(site, channel, payload)

    def _handle(self, site: str, payload: bytes) -> None:
        instance_id, first_frame = packet.peek(payload)
        key = (site, instance_id, first_frame)
        if key in self._seen:
            return
        now_s = now()
        if (site, instance_id) in self._replaced:
            if now_s - self._packet_s[site] < SILENT_S:
                return
            # What replaced it was a second run, which has been refused since.
            self._replaced.remove((site, instance_id))
        block = packet.decode(payload, self._n_microphones[site])
        known_id = self._instances.setdefault(site, instance_id)
        if known_id != instance_id:
            # A slow connection can still deliver for the process that this one has replaced.
            self._replaced.append((site, known_id))
            self._instances[site] = instance_id
        self._packet_s[site] = now_s
        self._seen[key] = None
        if len(self._seen) > REMEMBERED:
            self._seen.popitem(last=False)
        self._on_packet(site, block, now_s)
