"""`share = "full"`: sends this site's raw data on a line of their own, and takes the others'."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Self

from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Block, join
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.sharing.policy import copied_amplifiers
from dyadlink.site.sharing.raw_receiver import RawDataReceiver
from dyadlink.streaming import bulk
from dyadlink.streaming.bulk import BulkAck, BulkPacket, BulkReceiver, BulkSender, RawSamples
from dyadlink.streaming.link import Link
from dyadlink.sync.session_clock import SessionClock

STEP_S = 0.02
# What one site's parcels may take up between the link's thread and ours. More stays unconfirmed.
MAX_ARRIVED_BYTES = 2**24
MAX_ARRIVED = 4096


class RawDataSharing:
    """Side lines of the link, of which there are none unless some site shares in full."""

    def __init__(
        self, session: Session, site: str, recorder: Recorder, clock: SessionClock, notices: Notices
    ) -> None:
        self._session = session
        self._site = site
        self._clock = clock
        self._notices = notices
        self.n_lines = int(any(copied_amplifiers(session, name) for name in session.sites))
        senders = [name for name in session.peers(site) if copied_amplifiers(session, name)]
        self._turnstiles = {name: BulkReceiver() for name in senders}
        self._arrived: dict[str, deque[tuple[str, RawSamples]]] = {
            name: deque() for name in senders
        }
        # Each count has one writer: the link's thread, and ours.
        self._bytes_in = dict.fromkeys(senders, 0)
        self._bytes_out = dict.fromkeys(senders, 0)
        self._streams = {
            name: RawDataReceiver(session, site, name, recorder, clock, notices) for name in senders
        }
        self._owed: dict[str, BulkAck] = {}
        self._outboxes: dict[str, BulkSender] = {}
        self._taps: list[tuple[SiteAmplifier, deque[Block]]] = []
        self._counts: dict[str, int] = {}
        self._pack_s = -math.inf
        self._link: Link | None = None
        self._worker = Worker("copy of raw data", self._file, notices, STEP_S)

    def follow(self, link: Link, amplifiers: Sequence[SiteAmplifier]) -> Self:
        shared = copied_amplifiers(self._session, self._site)
        self._counts = dict.fromkeys(shared, 0)
        self._outboxes = {name: BulkSender(link.state.instance_id) for name in link.peers if shared}
        self._taps = [(one, one.tap()) for one in amplifiers if one.name in shared]
        self._link = link
        return self

    def __enter__(self) -> Self:
        if self._streams:
            self._worker.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        if self._streams:
            self._worker.__exit__()
            self._file()
        for streams in self._streams.values():
            streams.conclude()

    @property
    def are_delivered(self) -> bool:
        """Whether every site that is there has all that was recorded so far."""
        return not any(tap for _, tap in self._taps) and not any(
            outbox and self._is_there(name) for name, outbox in self._outboxes.items()
        )

    def receive(self, site: str, line: int, payload: bytes, now_s: float) -> None:
        message = bulk.decode(payload)
        if isinstance(message, BulkAck) and site in self._outboxes:
            self._outboxes[site].handle_ack(message, now_s)
        elif isinstance(message, BulkPacket) and self._can_take(site, message):
            is_next, self._owed[site] = self._turnstiles[site].handle_packet(message)
            if is_next:
                self._bytes_in[site] += message.samples.size
                self._arrived[site].append((message.instance_id, message.samples))

    def step(self, send: Callable[[str, int, bytes], object], now_s: float) -> float:
        while self._owed:
            site, taken = self._owed.popitem()
            send(site, 0, bulk.encode(taken))
        if self._link is None or not self._taps:
            return math.inf
        if now_s >= self._pack_s:
            self._pack_s = now_s + STEP_S
            self._pack(now_s)
        due_s = self._pack_s
        for site, outbox in self._outboxes.items():
            if self._is_there(site):
                for parcel in outbox.due(now_s):
                    send(site, 0, bulk.encode(parcel))
                due_s = min(due_s, outbox.due_s)
        return due_s

    def _is_there(self, site: str) -> bool:
        assert self._link is not None
        peer = self._link.peers[site]
        return peer.agrees and peer.is_up(now()) and not peer.has_ended

    def _can_take(self, site: str, parcel: BulkPacket) -> bool:
        if self._link is None or site not in self._streams or self._clock.span is None:
            return False
        peer = self._link.peers[site]
        n_bytes = self._bytes_in[site] - self._bytes_out[site]
        has_room = n_bytes < MAX_ARRIVED_BYTES and len(self._arrived[site]) < MAX_ARRIVED
        return (
            has_room
            and peer.agrees
            and peer.hello is not None
            and peer.hello.instance_id == parcel.instance_id
        )

    def _pack(self, now_s: float) -> None:
        for amplifier, tap in self._taps:
            if count := len(tap):
                local = join([tap[at] for at in range(count)])
                name = amplifier.name
                block = Block(local.data, self._clock.to_session(local.times_s))
                for samples in bulk.pack(name, amplifier.layout, self._counts[name], block):
                    self._post(samples, now_s)
                self._counts[name] += len(block)
            for _ in range(count):  # only now, so that `are_delivered` never misses one
                tap.popleft()

    def _post(self, samples: RawSamples, now_s: float) -> None:
        for site, outbox in self._outboxes.items():
            dropped = outbox.dropped
            outbox.add(samples, now_s)
            if outbox.dropped > dropped and self._is_there(site):
                self._notices.warning(
                    Code.RAW_COPY_GAPS,
                    f"The link to {site} is too slow for the raw data, so its copy has gaps. This "
                    "site's recording is whole.",
                    'Use a faster link, or share = "analysis".',
                    subject=site,
                )

    def _file(self) -> None:
        assert self._link is not None
        for site, streams in self._streams.items():
            peer = self._link.peers[site]
            if peer.agrees and peer.hello:
                streams.meet(peer.hello)
            if not streams.is_backed_up:
                arrived = drain(self._arrived[site])
                streams.file(arrived, self._clock.to_session(now()) if arrived else 0.0)
                self._bytes_out[site] += sum(samples.size for _, samples in arrived)
