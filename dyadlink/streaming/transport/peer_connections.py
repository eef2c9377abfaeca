"""Keeps numbered, encrypted TCP connections to every peer open, on one of a site's two ports.

Of two sites one listens and the other connects, or both connect to the relay. A listener learns a
connection's number from the first byte of its frames. The end that connects sends that byte alone
as a keep-alive, and connects again when nothing comes back.
"""

import enum
import math
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from dyadlink.config import Session
from dyadlink.config.relay import ListeningEnd
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming.transport.handshakes import HandshakeReporter
from dyadlink.streaming.transport.incumbent import Incumbent
from dyadlink.streaming.transport.keys import KeyPair, listed_keys, relay_key
from dyadlink.streaming.transport.poller import Socket
from dyadlink.streaming.transport.ports import PortKind, RateLimit
from dyadlink.streaming.transport.rate_limit import RateLimiter
from dyadlink.streaming.transport.relayed_peer import RelayedPeer
from dyadlink.streaming.transport.resolver import HostResolver
from dyadlink.streaming.transport.sockets import Sockets
from dyadlink.text import dotted, quote

KEEPALIVE_S = 0.25
# A connection that is silent for this long is replaced. That is quicker than TCP's back-off after
# an outage, and ZeroMQ itself stops trying after a refusal or an oversized frame.
RECONNECT_S = 2.0
# A relay that is silent for two tries is missing.
NO_RELAY_S = 2.5 * RECONNECT_S
# How many frames may wait on each connection. An audio connection carries every fourth block, so
# that is a third of a second of the usual blocks. Audio that has waited longer is of no use.
BACKLOG = {PortKind.LINK: 256, PortKind.AUDIO: 32}


class ConnectionKind(enum.Enum):
    """How a connection came about."""

    ACCEPTED = enum.auto()  # the peer connected to us
    DIRECT = enum.auto()  # we connected to the peer
    RELAYED = enum.auto()  # both connected to the relay


# The peer, the connection's number, its kind, and a frame of at least one byte. It is a plain
# tuple, since audio brings a thousand a second.
Arrival: TypeAlias = tuple[str, int, ConnectionKind, bytes]


@dataclass(frozen=True)
class ConnectionPlan:
    """The connections of one port.

    `opens` has the numbers of those that we open to each peer, unless it connects to us. `accepts`
    has the numbers that a peer may use with our listener. `limits` has each peer's rate limit.
    """

    port: PortKind
    opens: Sequence[int]
    accepts: Container[int]
    limits: Mapping[str, RateLimit]


@dataclass
class _ClientSocket:
    """A connection that we have opened. If `relayed` is set, it goes through the relay."""

    site: str
    number: int
    socket: Socket
    heard_s: float
    relayed: RelayedPeer | None


class PeerConnections:
    """The connections to all peers on one port.

    It belongs to one thread at a time; only `wake` may be called from others. `receive` also sends
    the keep-alives and reconnects, so it must be called several times a second.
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
        """`addresses` is the `HostResolver`'s."""
        self._session = session
        self._site = site
        self._keys = keys
        self._plan = plan
        self._notices = notices
        self._peer_keys = {name: key for name, key in listed_keys(session).items() if name != site}
        self._listening_ends = {
            peer: _listening_end(session, site, peer) for peer in self._peer_keys
        }
        sites = list(session.sites)
        self._relayed = {
            peer: RelayedPeer(peer, sites.index(peer), keys, key, plan.port, notices)
            for peer, key in self._peer_keys.items()
            if self._listening_ends[peer].is_relay
        }
        key_setting = dotted("sites", site, "public_key")
        self._handshakes = HandshakeReporter(key_setting, keys.public, notices)
        self._limiter = RateLimiter(plan.limits, plan.port.name.lower(), notices)
        # The connections that we have opened, by (peer, number) and by socket.
        self._clients: dict[tuple[str, int], _ClientSocket] = {}
        self._clients_by_socket: dict[Socket, _ClientSocket] = {}
        # Those that are to be opened as soon as their host's address is known.
        self._unopened: set[tuple[str, int]] = set()
        self._resolver = HostResolver(addresses)
        # ZeroMQ's routing id of each connection that our listener has accepted, by (peer, number).
        self._accepted: defaultdict[tuple[str, int], Incumbent[bytes]] = defaultdict(Incumbent)
        self._listener: Socket | None = None
        self._blocked: set[str] = set()
        self._maintained_s = -math.inf
        self._relay_heard_s = -math.inf

    def open(self) -> None:
        """Listens, if this site has an address, and begins to connect. Does not wait for peers."""
        port = self._plan.port
        self._sockets = Sockets(
            self._keys, self._peer_keys, self._limiter, BACKLOG[port], self._notices
        )
        self._relay_heard_s = now()
        try:
            if address := self._session.sites[self._site].address:
                self._listener = self._sockets.listen(
                    port.of(address),
                    f"Site {self._site}",
                    dotted("sites", self._site, "address"),
                    self._handshakes.handle_incoming,
                )
            for peer in self._listening_ends:
                self._connect_all(peer)
        except BaseException:
            self._sockets.close()
            raise

    def close(self) -> None:
        self._sockets.close()

    @property
    def key_refused(self) -> bool:
        return self._handshakes.key_refused

    def wake(self) -> None:
        """Makes `receive` return at once."""
        self._sockets.wake()

    def send(self, site: str, number: int, frame: bytes) -> bool:
        """Sends without waiting. Returns False if that connection is down or backed up."""
        if client := self._clients.get((site, number)):
            if client.relayed is None:
                return self._sockets.send(client.socket, frame)
            sealed = client.relayed.seal(number, frame, now(), self._tells_every_run(number))
            are_sent = [self._sockets.send(client.socket, message) for message in sealed]
            return any(are_sent)
        accepted = self._accepted.get((site, number))
        if self._listener is None or accepted is None:
            return False
        is_sent = self._sockets.send(self._listener, frame, accepted.holder)
        # Another connection may be the same run's new one, or that of a second run.
        if (not is_sent or self._tells_every_run(number)) and (rival := accepted.rival(now())):
            is_sent |= self._sockets.send(self._listener, frame, rival)
        return is_sent

    def receive(self, timeout_s: float) -> Iterator[Arrival]:
        """Waits for anything to happen, and yields the frames that came, keep-alives included."""
        ready = self._sockets.wait(timeout_s)
        now_s = now()
        for socket in ready:
            client = self._clients_by_socket.get(socket)
            arrival = self._read_client(client, now_s) if client else self._read_listener(socket)
            if arrival:
                yield arrival
        if now_s - self._maintained_s >= KEEPALIVE_S:
            self._maintained_s = now_s
            self._keep_alive(now_s)
            self._check_relay(now_s)
            self._check_names()
        if self._limiter.blocked != self._blocked:
            self._apply_blocking(set(self._limiter.blocked))

    def _tells_every_run(self, number: int) -> bool:
        """Whether a second run of a peer gets this too: the states, which refuse it."""
        return self._plan.port is PortKind.LINK and number == 0

    def _read_client(self, client: _ClientSocket, now_s: float) -> Arrival | None:
        frame = self._sockets.receive_as_client(client.socket, client.site)
        if frame is None:
            return None
        client.heard_s = now_s
        kind = ConnectionKind.DIRECT
        if client.relayed:
            kind = ConnectionKind.RELAYED
            self._relay_heard_s = now_s
            if frame:  # an empty one is the relay's own keep-alive
                frame = self._unseal(client, client.relayed, frame, now_s)
        return (client.site, client.number, kind, frame) if frame else None

    def _read_listener(self, listener: Socket) -> Arrival | None:
        site, routing_id, frame = self._sockets.receive_as_listener(listener)
        if site is None or not frame or frame[0] not in self._plan.accepts:
            return None
        number = frame[0]
        self._accepted[site, number].hear(routing_id, now())
        return site, number, ConnectionKind.ACCEPTED, frame

    def _unseal(
        self, client: _ClientSocket, relayed: RelayedPeer, message: bytes, now_s: float
    ) -> bytes | None:
        frame, reply = relayed.open(client.number, message, now_s)
        if reply:
            self._sockets.send(client.socket, reply)
        return frame

    def _keep_alive(self, now_s: float) -> None:
        for client in list(self._clients.values()):
            if now_s - client.heard_s > RECONNECT_S:
                self._disconnect(client)
                self._unopened.add((client.site, client.number))
                continue
            self.send(client.site, client.number, bytes([client.number]))
            if client.relayed and (offer := client.relayed.offer(client.number, now_s)):
                self._sockets.send(client.socket, offer)
        self._open_connections()

    def _check_names(self) -> None:
        if self._plan.port is not PortKind.LINK:  # one alarm is enough for both ports
            return
        for end in self._listening_ends.values():
            host = end.address.host
            if host in self._resolver.not_found:
                self._notices.raise_alarm(
                    Code.HOST_NOT_FOUND,
                    f"The host name {quote(host)} of {end.name} cannot be looked up.",
                    f"Check the network and {dotted(*end.table, 'address')}, or put the IP "
                    "address there.",
                    subject=end.name,
                )
            else:
                self._notices.clear_alarm(Code.HOST_NOT_FOUND, subject=end.name)

    def _check_relay(self, now_s: float) -> None:
        if self._blocked:  # all connections to the relay may be closed for that
            self._relay_heard_s = now_s
        relay = self._session.relay
        if self._relayed and relay and now_s - self._relay_heard_s > NO_RELAY_S:
            host, port = self._plan.port.of(relay.address)
            self._notices.raise_alarm(
                Code.RELAY_UNREACHABLE,
                f"The relay does not answer on TCP port {port} of {host}.",
                "Start `dyadlink relay` there, and let that port through to it.",
            )
        else:
            self._notices.clear_alarm(Code.RELAY_UNREACHABLE)

    def _apply_blocking(self, blocked: set[str]) -> None:
        """Disconnects from the peers that are blocked, and connects to those whose time is up."""
        for client in list(self._clients.values()):
            if client.site in blocked:
                self._disconnect(client)
        for site in self._blocked - blocked:
            self._connect_all(site)
        self._blocked = blocked

    def _connect_all(self, site: str) -> None:
        if self._listening_ends[site].table == ("sites", self._site):
            return  # it connects to us
        self._unopened |= {(site, number) for number in self._plan.opens}
        self._open_connections()

    def _open_connections(self) -> None:
        """Opens those whose host has an address. An error leaves the rest for next time."""
        wanted = sorted(key for key in self._unopened if key[0] not in self._limiter.blocked)
        hosts = {site: self._listening_ends[site].address.host for site, _ in wanted}
        ip_addresses = {host: self._resolver.address_of(host) for host in set(hosts.values())}
        for site, number in wanted:
            if ip_address := ip_addresses[hosts[site]]:
                self._connect(site, number, ip_address)
                self._unopened.remove((site, number))

    def _connect(self, site: str, number: int, ip_address: str) -> None:
        end = self._listening_ends[site]
        relayed = self._relayed.get(site)
        public_key = relay_key(self._session) if relayed else self._peer_keys[site]
        # All handshakes with a peer end alike, so only the first connection reports.
        on_handshake = None
        if number == self._plan.opens[0]:
            on_handshake = partial(self._handshakes.handle_outgoing, end)
        address = self._plan.port.of(end.address)._replace(host=ip_address)
        socket = self._sockets.connect(address, public_key, site, on_handshake)
        client = _ClientSocket(site, number, socket, now(), relayed)
        self._clients[site, number] = client
        self._clients_by_socket[socket] = client

    def _disconnect(self, client: _ClientSocket) -> None:
        del self._clients[client.site, client.number]
        del self._clients_by_socket[client.socket]
        self._sockets.close_socket(client.socket, linger_ms=0)


def _listening_end(session: Session, site: str, peer: str) -> ListeningEnd:
    end = session.listener(site, peer)
    if end is None:
        raise DyadlinkError(
            f"Neither {site} nor {peer} has an address, so neither can connect to the other. "
            'Give one of them address = "host:7400" in the session file, or add a [relay].'
        )
    return end
