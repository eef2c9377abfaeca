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

# With a round trip of 30 ms, a lost segment holds up about 13 of the usual blocks on one
# connection, and 5 on one of four.
TURNS = 4
# A third of a second of the usual blocks. Sound that has waited longer is of no use.
BACKLOG = 128
# A copy that comes after this many other packets is taken as new, which harms nothing.
REMEMBERED = 4096


class Lanes:
    """Has a thread of its own, which stamps each arrival and calls `on_packet(site, packet, now)`.

    Packets can overtake each other.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        on_packet: Callable[[str, Packet, float], None],
        notices: Notices,
        crashes: Notices | None = None,
    ) -> None:
        self._crashes = crashes or notices
        self._n_lanes = session.audio.lanes
        channels = [ChannelSpec(f"audio {n}", PortKind.AUDIO) for n in range(self._n_lanes * TURNS)]
        self._board = ChannelTransport(session, site, keys, channels, notices)
        self._on_packet = on_packet
        self._notices = notices
        self._widths = {peer: len(session.microphones(peer)) for peer in session.peers(site)}
        self._seen: OrderedDict[tuple[str, int, int], None] = OrderedDict()
        self._runs: dict[str, int] = {}
        self._replaced: deque[tuple[str, int]] = deque(maxlen=len(session.sites))
        self._turn = 0
        self._outbox: deque[Packet] = deque(maxlen=BACKLOG)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._board)
            worker = Worker("audio link", self._step, self._crashes, code=Code.AUDIO_PROCESS_DOWN)
            stack.enter_context(worker)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def send(self, block: Packet) -> None:
        """Safe in a callback: it neither waits nor touches a ZeroMQ socket."""
        self._outbox.append(block)
        self._board.wake()

    def silent_sites(self) -> list[str]:
        now_s = now()
        return [site for site, at_s in self._board.heard_s.items() if now_s - at_s > SILENT_S]

    def _step(self) -> None:
        for site, _, payload in self._board.receive(KEEPALIVE_S):
            try:
                self._take(site, payload)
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
            for line in range(self._turn, self._n_lanes * TURNS, TURNS):
                for site in self._widths:
                    self._board.send(site, line, payload)

    def _take(self, site: str, payload: bytes) -> None:
        key = (site, *packet.peek(payload))
        if key in self._seen or key[:2] in self._replaced:
            return
        now_s = now()
        block = packet.decode(payload, self._widths[site])
        if (running := self._runs.setdefault(site, block.run)) != block.run:
            # A slow connection can still deliver for the process that this one has replaced.
            self._replaced.append((site, running))
            self._runs[site] = block.run
        self._seen[key] = None
        if len(self._seen) > REMEMBERED:
            self._seen.popitem(last=False)
        self._on_packet(site, block, now_s)
