"""Holds every admitted site to its budget, and cuts off one that floods."""

import math
from collections import Counter
from collections.abc import Mapping

import zmq

from dyadlink.notices import Code, Notices
from dyadlink.streaming.transport.connections import TcpConnection
from dyadlink.streaming.transport.poller import POLLIN, Poller, Socket
from dyadlink.streaming.transport.ports import RateLimit
from dyadlink.streaming.transport.token_bucket import HANDSHAKE_MESSAGES, SiteAccount

INSPECT_EVERY_S = 0.05
# A caller speaks four times a second on each line, and gives it up after 2 s with no answer.
MAX_QUIET_S = 3.0
# Twice the largest frame.
MAX_HELD_BYTES = 8_000_000
# More than whole messages can be that wait their turn, while other connections are being read.
WHATEVER_WAITS_BYTES = 300_000_000
SRCFD = int(zmq.SRCFD)


class RateLimiter:
    """One thread's, for one port. `what` names its traffic. `cut` has the offenders."""

    def __init__(self, allowed: Mapping[str, RateLimit], what: str, notices: Notices) -> None:
        self._budgets = {site: SiteAccount(one) for site, one in allowed.items()}
        self._what = what
        self._notices = notices
        self._connections: dict[Socket, dict[int, TcpConnection]] = {}
        self._callers: set[Socket] = set()
        self._admitted: dict[str, tuple[str, float]] = {}
        self._inspected_s = -math.inf
        self.cut: set[str] = set()

    def opened(self, under: Socket, descriptor: int, site: str | None, now_s: float) -> None:
        """`site` is whom we dialled, and None for a caller."""
        connections = self._connections.setdefault(under, {})
        connections[descriptor] = TcpConnection(descriptor, site, now_s)
        if site is not None:
            self.charge(site, HANDSHAKE_MESSAGES, 0, now_s)
        else:
            self._callers.add(under)

    def closed(self, under: Socket, descriptor: int | None = None) -> None:
        """One of a socket's connections, or all."""
        if descriptor is None:
            self._connections.pop(under, None)
        else:
            self._connections.get(under, {}).pop(descriptor, None)

    def admits(self, site: str, host: str, now_s: float) -> bool:
        self._admitted[site] = (host, now_s)
        return self.charge(site, HANDSHAKE_MESSAGES, 0, now_s)

    def takes(self, under: Socket, site: str, frame: zmq.Frame, now_s: float) -> bool:
        """Accounts for a frame that has come. False if it is to be ignored."""
        n_bytes = len(frame)
        connections = self._connections.get(under)
        if connections and (connection := connections.get(int(frame.get(SRCFD)))):
            connection.site = site
            connection.took(n_bytes)
        return self.charge(site, 1, n_bytes, now_s)

    def charge(self, site: str, n_messages: int, n_bytes: int, now_s: float) -> bool:
        if site in self.cut:
            return False
        if self._budgets[site].spend(n_messages, n_bytes, now_s):
            return True
        self.cut_off(site, "sends far more than any session needs", now_s)
        return False

    def inspect(self, readiness: Poller, now_s: float) -> None:
        """Ends the connections that must go. It must have been told of all that were closed."""
        if (elapsed_s := now_s - self._inspected_s) < INSPECT_EVERY_S:
            return
        self._inspected_s = now_s
        for site in [site for site in self.cut if not self._budgets[site].is_cut(now_s)]:
            self.cut.remove(site)
            self._notices.clear_alarm(Code.PEER_CUT_OFF, subject=site)
        for under, connections in self._connections.items():
            if under in self._callers:
                self._limit_callers(connections, now_s)
            for number, connection in list(connections.items()):
                if connection.quiet_s and _never_ends(connection, under, readiness):
                    self._blame(connection, now_s)
                elif connection.site not in self.cut and (
                    connection.quiet_s < MAX_QUIET_S or under not in self._callers
                ):
                    # Time for which this computer stood still is not the caller's silence.
                    connection.quiet_s += min(elapsed_s, 4 * INSPECT_EVERY_S)
                    continue
                connections.pop(number).end()

    def _limit_callers(self, connections: dict[int, TcpConnection], now_s: float) -> None:
        counts = Counter(connection.site for connection in connections.values())
        for site, budget in self._budgets.items():
            if counts[site] > budget.allowed.connections:
                self.cut_off(site, "keeps opening connections", now_s)
        room = sum(budget.allowed.connections for budget in self._budgets.values())
        if counts[None] > room:
            nameless = [number for number, one in connections.items() if one.site is None]
            for number in nameless[: counts[None] - room]:
                connections.pop(number).end()

    def _blame(self, connection: TcpConnection, now_s: float) -> None:
        suspects = [connection.site] if connection.site else []
        suspects = suspects or [
            site
            for site, (host, at_s) in self._admitted.items()
            if host == connection.host and at_s >= connection.since_s
        ]
        if len(suspects) == 1:
            self.cut_off(suspects[0], "sends a message that has no end", now_s)
        else:
            self._notices.warning(
                Code.PEER_ENDLESS_MESSAGE,
                f"A site at {connection.host} sent a message that has no end, so its connection "
                "was closed.",
                "Start dyadlink again there.",
                subject=connection.host,
            )

    def cut_off(self, site: str, offence: str, now_s: float) -> None:
        if site in self.cut:
            return
        self.cut.add(site)
        self._notices.raise_alarm(
            Code.PEER_CUT_OFF,
            f"Site {site} {offence}, so its {self._what} is cut off for "
            f"{self._budgets[site].cut(now_s):g} s; everything else goes on.",
            f"Start dyadlink again at {site}, and if this recurs, give it a new key.",
            subject=site,
        )


def _never_ends(connection: TcpConnection, under: Socket, readiness: Poller) -> bool:
    # In this order: whole messages that were among those bytes would be waiting now.
    if (held := connection.held_bytes()) <= MAX_HELD_BYTES:
        return False
    readiness.used.add(under)
    return held > WHATEVER_WAITS_BYTES or not under.poll(0, POLLIN)
