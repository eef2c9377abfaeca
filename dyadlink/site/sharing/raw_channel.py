"""The link's channel for raw data, which exists only if some site has `share = "full"`."""

import math
from collections import deque
from collections.abc import Iterable, Mapping

from dyadlink.notices import Code
from dyadlink.runtime.threads import drain
from dyadlink.site.service import SiteContext
from dyadlink.site.sharing.policy import copied_amplifiers
from dyadlink.streaming import bulk
from dyadlink.streaming.bulk import BulkAck, BulkPacket, BulkReceiver, BulkSender, RawSamples
from dyadlink.streaming.hooks import ChannelSender, LinkChannel
from dyadlink.streaming.peer import Peer
from dyadlink.streaming.transport.ports import raw_data_channel

# What one peer's samples may take up before they are recorded. More are not acknowledged.
MAX_ARRIVED_BYTES = 2**24
MAX_ARRIVED = 4096


class _Inbox:
    """One peer's samples, each with its sender's `instance_id`, until they are recorded."""

    def __init__(self) -> None:
        self._arrived: deque[tuple[str, RawSamples]] = deque()
        # Two counts, so that each has one thread that writes it.
        self._n_bytes_added = 0
        self._n_bytes_drained = 0

    @property
    def has_room(self) -> bool:
        n_bytes = self._n_bytes_added - self._n_bytes_drained
        return n_bytes < MAX_ARRIVED_BYTES and len(self._arrived) < MAX_ARRIVED

    def add(self, packet: BulkPacket) -> None:
        self._n_bytes_added += packet.samples.size
        self._arrived.append((packet.instance_id, packet.samples))

    def drain(self) -> list[tuple[str, RawSamples]]:
        arrived = drain(self._arrived)
        self._n_bytes_drained += sum(samples.size for _, samples in arrived)
        return arrived


class RawDataChannel:
    """Sends this site's raw data to every peer, and takes in theirs, by `streaming/bulk.py`.

    The link's thread runs the handlers. `RawDataSharing` calls the public methods from its threads.
    `sending_peers` are the peers that share their raw data.
    """

    def __init__(self, context: SiteContext) -> None:
        session = context.session
        peers = session.peers(context.site)
        self._context = context
        self._spec = raw_data_channel(session)
        self.sending_peers = [name for name in peers if copied_amplifiers(session, name)]
        self._receivers = {name: BulkReceiver() for name in self.sending_peers}
        self._inboxes = {name: _Inbox() for name in self.sending_peers}
        self._acks_due: dict[str, BulkAck] = {}
        self._senders: dict[str, BulkSender] = {}
        if copied_amplifiers(session, context.site):
            self._senders = {name: BulkSender(context.instance_id) for name in peers}
        self._outgoing: deque[RawSamples] = deque()

    def link_channels(self) -> list[LinkChannel]:
        """Returns the channel, or nothing if no site shares its raw data."""
        if not (self._senders or self._receivers):
            return []
        return [LinkChannel(self._spec, self._receive, self._send_due)]

    def add_outgoing(self, samples: Iterable[RawSamples]) -> None:
        """Queues samples for every peer. They are taken when the link's thread next wakes."""
        self._outgoing.extend(samples)

    def drain_arrived(self, site: str) -> list[tuple[str, RawSamples]]:
        """Removes and returns a peer's samples, each with the `instance_id` of its sender."""
        return self._inboxes[site].drain()

    def is_delivered(self, peers: Mapping[str, Peer], now_s: float) -> bool:
        """Whether every peer that is listening has acknowledged all that was queued."""
        if self._outgoing:
            return False
        waiting = [site for site, sender in self._senders.items() if len(sender)]
        return not any(_is_listening(peers[site], now_s) for site in waiting)

    def _receive(self, peer: Peer, payload: bytes, now_s: float) -> None:
        site = peer.name
        message = bulk.decode(payload)
        if isinstance(message, BulkAck) and site in self._senders:
            self._senders[site].handle_ack(message, now_s)
        elif isinstance(message, BulkPacket) and self._can_accept(peer, message):
            is_next, ack = self._receivers[site].handle_packet(message)
            self._acks_due[site] = ack
            if is_next:
                self._inboxes[site].add(message)

    def _can_accept(self, peer: Peer, packet: BulkPacket) -> bool:
        inbox = self._inboxes.get(peer.name)
        if inbox is None or not inbox.has_room or self._context.clock.span is None:
            return False
        hello = peer.hello
        return peer.agrees and hello is not None and hello.instance_id == packet.instance_id

    def _send_due(self, link: ChannelSender, now_s: float) -> float:
        while self._acks_due:
            site, ack = self._acks_due.popitem()
            link.send(site, self._spec.name, bulk.encode(ack))
        # Each leaves the queue only after the senders have it, so `is_delivered` never misses it.
        for _ in range(len(self._outgoing)):
            self._add_to_senders(self._outgoing[0], link.peers, now_s)
            self._outgoing.popleft()
        due_s = math.inf
        for site, sender in self._senders.items():
            if _is_listening(link.peers[site], now_s):
                for packet in sender.due(now_s):
                    link.send(site, self._spec.name, bulk.encode(packet))
                due_s = min(due_s, sender.due_s)
        return due_s

    def _add_to_senders(self, samples: RawSamples, peers: Mapping[str, Peer], now_s: float) -> None:
        for site, sender in self._senders.items():
            n_dropped = sender.dropped
            sender.add(samples, now_s)
            if sender.dropped > n_dropped and _is_listening(peers[site], now_s):
                self._context.notices.warning(
                    Code.RAW_COPY_GAPS,
                    f"The link to {site} is too slow for the raw data, so its copy has gaps. This "
                    "site's recording is complete.",
                    'Use a faster link, or share = "analysis".',
                    subject=site,
                )


def _is_listening(peer: Peer, now_s: float) -> bool:
    return peer.agrees and peer.is_up(now_s) and not peer.has_ended
