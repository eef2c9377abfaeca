"""Holds every admitted site to its rate limit, and blocks one that floods for a while.

Three things are limited: messages and bytes, by a token bucket; the number of connections; and the
size of a message that has not ended, which ZeroMQ would gather without bound.
"""

import math
from collections import Counter
from collections.abc import Mapping

import zmq

from dyadlink.notices import Code, Notices
from dyadlink.streaming.transport.poller import POLLIN, Poller, Socket
from dyadlink.streaming.transport.ports import RateLimit
from dyadlink.streaming.transport.tcp_connection import TcpConnection
from dyadlink.streaming.transport.token_bucket import SiteAccount

INSPECT_EVERY_S = 0.05
# A longer time between two inspections means that this computer was suspended or busy, and does not
# count as a client's silence.
MAX_INSPECTION_INTERVAL_S = 4 * INSPECT_EVERY_S
# A client sends four times a second on each connection, and gives it up after 2 s with no answer.
MAX_QUIET_S = 3.0
# A handshake costs about as much as this many messages.
HANDSHAKE_MESSAGES = 50
# Twice the largest frame.
MAX_HELD_BYTES = 8_000_000
# More than the complete messages can be that wait while other connections are being read.
MAX_BACKLOG_BYTES = 300_000_000
SRCFD = int(zmq.SRCFD)


class RateLimiter:
    """The limits of one port, or of the relay. It belongs to the thread of its sockets.

    `traffic` names what it limits, for the operator. `blocked` has the sites from which nothing is
    accepted at present.
    """

    def __init__(self, limits: Mapping[str, RateLimit], traffic: str, notices: Notices) -> None:
        self._accounts = {site: SiteAccount(limit) for site, limit in limits.items()}
        self._traffic = traffic
        self._notices = notices
        # Each socket's connections, by their descriptors.
        self._connections: dict[Socket, dict[int, TcpConnection]] = {}
        self._listeners: set[Socket] = set()
        # The host from which each site last made a handshake, and when.
        self._handshakes: dict[str, tuple[str, float]] = {}
        self._inspected_s = -math.inf
        self.blocked: set[str] = set()

    def add_connection(
        self, socket: Socket, descriptor: int, site: str | None, now_s: float
    ) -> None:
        """`site` is the one that we have connected to, and None if `socket` is a listener."""
        connections = self._connections.setdefault(socket, {})
        connections[descriptor] = TcpConnection(descriptor, site, now_s)
        if site is None:
            self._listeners.add(socket)
        else:
            self._charge(site, HANDSHAKE_MESSAGES, 0, now_s)

    def remove_connection(self, socket: Socket, descriptor: int) -> None:
        self._connections.get(socket, {}).pop(descriptor, None)

    def remove_socket(self, socket: Socket) -> None:
        self._connections.pop(socket, None)

    def admits(self, site: str, host: str, now_s: float) -> bool:
        """Charges a handshake with a listener. Returns False if it is to be refused."""
        self._handshakes[site] = (host, now_s)
        return self._charge(site, HANDSHAKE_MESSAGES, 0, now_s)

    def charge_frame(self, socket: Socket, site: str, frame: zmq.Frame, now_s: float) -> bool:
        """Charges a frame that has come. Returns False if it is to be ignored."""
        n_bytes = len(frame)
        if connections := self._connections.get(socket):
            connection = connections.get(int(frame.get(SRCFD)))
            if connection:
                connection.count_frame(site, n_bytes)
        return self._charge(site, 1, n_bytes, now_s)

    def block(self, site: str, offence: str, now_s: float) -> None:
        """Blocks a site for a while. `offence` continues a sentence that begins with its name."""
        if site in self.blocked:
            return
        self.blocked.add(site)
        blocked_s = self._accounts[site].block(now_s)
        self._notices.raise_alarm(
            Code.PEER_CUT_OFF,
            f"Site {site} {offence}, so its {self._traffic} is cut off for {blocked_s:g} s; "
            "everything else goes on.",
            f"Start dyadlink again at {site}, and if this recurs, give it a new key.",
            subject=site,
        )

    def inspect(self, poller: Poller, now_s: float) -> None:
        """Ends the connections that must go. Every closed one must have been removed by now."""
        elapsed_s = now_s - self._inspected_s
        if elapsed_s < INSPECT_EVERY_S:
            return
        self._inspected_s = now_s
        self._unblock(now_s)
        for socket, connections in self._connections.items():
            if socket in self._listeners:
                self._limit_connections(connections, now_s)
            for descriptor, connection in list(connections.items()):
                if self._must_end(connection, socket, poller, now_s):
                    del connections[descriptor]
                    connection.end()
                else:
                    connection.add_silence(min(elapsed_s, MAX_INSPECTION_INTERVAL_S))

    def _charge(self, site: str, n_messages: int, n_bytes: int, now_s: float) -> bool:
        if site in self.blocked:
            return False
        if self._accounts[site].spend(n_messages, n_bytes, now_s):
            return True
        self.block(site, "sends far more than any session needs", now_s)
        return False

    def _unblock(self, now_s: float) -> None:
        for site in list(self.blocked):
            if not self._accounts[site].is_blocked(now_s):
                self.blocked.remove(site)
                self._notices.clear_alarm(Code.PEER_CUT_OFF, subject=site)

    def _limit_connections(self, connections: dict[int, TcpConnection], now_s: float) -> None:
        """Blocks a site that has too many, and ends the oldest of too many that have no site."""
        counts = Counter(connection.site for connection in connections.values())
        for site, account in self._accounts.items():
            if counts[site] > account.limit.connections:
                self.block(site, "keeps opening connections", now_s)
        max_anonymous = sum(account.limit.connections for account in self._accounts.values())
        n_surplus = counts[None] - max_anonymous
        if n_surplus > 0:
            anonymous = [number for number, one in connections.items() if one.site is None]
            for descriptor in anonymous[:n_surplus]:
                connections.pop(descriptor).end()

    def _must_end(
        self, connection: TcpConnection, socket: Socket, poller: Poller, now_s: float
    ) -> bool:
        if connection.quiet_s and _has_endless_message(connection, socket, poller):
            self._report_endless_message(connection, now_s)
            return True
        is_abandoned = socket in self._listeners and connection.quiet_s >= MAX_QUIET_S
        return is_abandoned or connection.site in self.blocked

    def _report_endless_message(self, connection: TcpConnection, now_s: float) -> None:
        """Blocks its sender. One that has sent nothing else is found by its handshake's host."""
        if connection.site:
            suspects = [connection.site]
        else:
            suspects = [
                site
                for site, (host, handshake_s) in self._handshakes.items()
                if host == connection.host and handshake_s >= connection.opened_s
            ]
        if len(suspects) == 1:
            self.block(suspects[0], "sends a message that has no end", now_s)
        else:
            self._notices.warning(
                Code.PEER_ENDLESS_MESSAGE,
                f"A site at {connection.host} sent a message that has no end, so its connection "
                "was closed.",
                "Start dyadlink again there.",
                subject=connection.host,
            )


def _has_endless_message(connection: TcpConnection, socket: Socket, poller: Poller) -> bool:
    # The bytes are counted first: complete messages among them would then show in the poll.
    held_bytes = connection.held_bytes()
    if held_bytes <= MAX_HELD_BYTES:
        return False
    poller.used.add(socket)
    return held_bytes > MAX_BACKLOG_BYTES or not socket.poll(0, POLLIN)
