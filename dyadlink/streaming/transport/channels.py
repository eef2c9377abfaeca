"""Numbered channels to every peer: those of a running site, and the one of `dyadlink check`.

A frame is the channel's number in one byte, and then the payload. A frame with no payload is a
keep-alive, which the listening end answers.

A check uses the site's own key, but must neither take a channel's place nor count as that site. So
its frames have the number `CHECK_CHANNEL`, and a running site answers on the same connection.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Self

from dyadlink.config import Session
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.peer_connections import (
    ConnectionKind,
    ConnectionPlan,
    PeerConnections,
)
from dyadlink.streaming.transport.ports import CHECK_CHANNEL, ChannelSpec, PortKind, port_limit


class _Transport:
    """What both kinds of transport share: the connections of one port, and their life cycle.

    `heard_s` has the local time at which each peer was last heard. A transport belongs to one
    thread at a time; only `wake` may be called from others.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        plan: ConnectionPlan,
        notices: Notices,
        addresses: dict[str, str] | None = None,
    ) -> None:
        self.port = plan.port
        self.heard_s = dict.fromkeys(plan.limits, -math.inf)
        self._connections = PeerConnections(session, site, keys, plan, notices, addresses)

    def __enter__(self) -> Self:
        self._connections.open()
        return self

    def __exit__(self, *_: object) -> None:
        self._connections.close()

    @property
    def key_refused(self) -> bool:
        """Whether a peer or the relay has refused this site's key."""
        return self._connections.key_refused

    def wake(self) -> None:
        """Makes `receive` return at once."""
        self._connections.wake()


class ChannelTransport(_Transport):
    """A running site's `channels`, which are all on one port and are numbered from 0.

    Each has the connection of the same number. What a peer's check sends arrives on
    `CHECK_CHANNEL`, and is answered by sending on that.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        channels: Sequence[ChannelSpec],
        notices: Notices,
        addresses: dict[str, str] | None = None,
    ) -> None:
        """`addresses` has each host name's last known IP address, and is kept up to date."""
        (port,) = {channel.port for channel in channels}
        numbers = range(len(channels))
        limits = {peer: port_limit(session, peer, port, channels) for peer in session.peers(site)}
        plan = ConnectionPlan(port, opens=numbers, accepts={*numbers, CHECK_CHANNEL}, limits=limits)
        super().__init__(session, site, keys, plan, notices, addresses)
        # The connection on which each peer's check was last heard.
        self._check_connections = dict.fromkeys(limits, CHECK_CHANNEL)

    def send(self, site: str, channel: int, payload: bytes) -> bool:
        """Sends without waiting. Returns False if the channel is down or backed up."""
        connection = self._check_connections[site] if channel == CHECK_CHANNEL else channel
        return self._connections.send(site, connection, bytes([channel]) + payload)

    def receive(self, timeout_s: float) -> Iterator[tuple[str, int, bytes]]:
        """Waits for anything to happen, and yields what came as (site, channel, payload)."""
        for site, connection, kind, frame in self._connections.receive(timeout_s):
            if frame[0] == CHECK_CHANNEL:
                channel = CHECK_CHANNEL
                self._check_connections[site] = connection
                # Through the relay, our own keep-alives do not reach a check.
                must_answer = kind is not ConnectionKind.DIRECT
            else:
                channel = connection
                self.heard_s[site] = now()
                must_answer = kind is ConnectionKind.ACCEPTED
            if len(frame) > 1:
                yield site, channel, frame[1:]
            elif must_answer:
                self.send(site, channel, b"")


class CheckTransport(_Transport):
    """The one channel of `dyadlink check` on one port, to running sites and to other checks.

    A running site that connects to it opens all of its channels. Only the first is accepted.
    """

    def __init__(
        self, session: Session, site: str, keys: KeyPair, port: PortKind, notices: Notices
    ) -> None:
        limits = {peer: port_limit(session, peer, port, []) for peer in session.peers(site)}
        plan = ConnectionPlan(
            port, opens=[CHECK_CHANNEL], accepts={0, CHECK_CHANNEL}, limits=limits
        )
        super().__init__(session, site, keys, plan, notices)
        # The connection on which each peer was last heard.
        self._peer_connections = dict.fromkeys(limits, CHECK_CHANNEL)

    def send(self, site: str, payload: bytes) -> bool:
        """Sends without waiting. Returns False if the channel is down or backed up."""
        frame = bytes([CHECK_CHANNEL]) + payload
        return self._connections.send(site, self._peer_connections[site], frame)

    def receive(self, timeout_s: float) -> Iterator[tuple[str, bytes]]:
        """Waits for anything to happen, and yields what came as (site, payload)."""
        for site, connection, kind, frame in self._connections.receive(timeout_s):
            self.heard_s[site] = now()
            self._peer_connections[site] = connection
            if len(frame) > 1:
                yield site, frame[1:]
            elif kind is ConnectionKind.ACCEPTED:
                self.send(site, b"")
