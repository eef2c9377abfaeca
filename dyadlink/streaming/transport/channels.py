"""Numbered, encrypted lines to every other site, each on a TCP connection of its own.

Of two sites one dials and the other listens, or both dial the relay; above this module all look
alike. A frame is the line's number and then the payload. One with no payload keeps a line alive.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming.transport.handshakes import Handshakes
from dyadlink.streaming.transport.keys import KeyPair, listed_keys, relay_key
from dyadlink.streaming.transport.poller import Socket
from dyadlink.streaming.transport.ports import ChannelSpec, PortKind, port_limit
from dyadlink.streaming.transport.rate_limit import RateLimiter
from dyadlink.streaming.transport.relay_cipher import RelayCipher
from dyadlink.streaming.transport.sockets import Sockets
from dyadlink.text import dotted

KEEPALIVE_S = 0.25
# A silent line is dialled anew. That outruns TCP's back-off after an outage, and ZeroMQ itself
# gives up for good after a refusal or an oversized frame.
REDIAL_S = 2.0
# A relay that is silent for two tries is missing.
NO_RELAY_S = 2.5 * REDIAL_S
# The line of `dyadlink check`. It takes no other line's place, and does not count as the site.
CHECK_CHANNEL = 255
# How many frames may wait on each connection.
BACKLOG = {PortKind.LINK: 256, PortKind.AUDIO: 32}


@dataclass
class _ClientSocket:
    """With a `seal` it goes through the relay, which reads the `route`."""

    site: str
    line: int
    socket: Socket
    heard_s: float
    seal: RelayCipher | None
    route: bytes


class ChannelTransport:
    """Sends and receives on `channels`, which are on one port and are numbered from 0.

    It belongs to one thread at a time; only `wake` may be called from others.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        channels: Sequence[ChannelSpec],
        notices: Notices,
        is_check: bool = False,
    ) -> None:
        self._session = session
        self._site = site
        self._keys = keys
        (self.port,) = {channel.port for channel in channels}
        self._n_channels = len(channels)
        self._is_check = is_check
        self._notices = notices
        self._listed = {name: key for name, key in listed_keys(session).items() if name != site}
        self._listeners = {}
        for peer in self._listed:
            if (listener := session.listener(site, peer)) is None:
                raise DyadlinkError(
                    f"Neither {site} nor {peer} has an address, so neither can call the other. "
                    'Give one of them address = "host:7400" in the session file, or add a [relay].'
                )
            self._listeners[peer] = listener
        self._seals = {
            peer: RelayCipher(keys, self._listed[peer])
            for peer, listener in self._listeners.items()
            if listener.is_relay
        }
        self._handshakes = Handshakes(dotted("sites", site, "public_key"), keys.public, notices)
        allowed = {peer: port_limit(session, peer, self.port, channels) for peer in self._listed}
        self._warden = RateLimiter(allowed, self.port.name.lower(), notices)
        self._dialled: dict[tuple[str, int], _ClientSocket] = {}
        self._by_socket: dict[Socket, _ClientSocket] = {}
        self._callers: dict[tuple[str, int], bytes] = {}
        self._shunned: set[str] = set()
        self._tended_s = -math.inf
        self._listener: Socket | None = None
        self.heard_s = dict.fromkeys(self._listed, -math.inf)

    def __enter__(self) -> Self:
        site = self._site
        self._sockets = sockets = Sockets(
            self._keys, self._listed, self._warden, BACKLOG[self.port], self._notices
        )
        self._relay_heard_s = now()
        try:
            if address := self._session.sites[site].address:
                key = dotted("sites", site, "address")
                self._listener = sockets.listen(
                    self.port.of(address),
                    f"Site {site}",
                    key,
                    self._handshakes.judge_a_callers,
                )
            for peer in self._listeners:
                self._dial_all(peer)
        except BaseException:
            sockets.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    @property
    def key_refused(self) -> bool:
        return self._handshakes.key_refused

    def wake(self) -> None:
        """Makes `receive` return at once."""
        self._sockets.readiness.wake()

    def send(self, site: str, line: int, payload: bytes) -> bool:
        """Sends without waiting. False if the line is down or backed up."""
        frame = bytes([CHECK_CHANNEL if self._is_check else line]) + payload
        if dialled := self._dialled.get((site, 0 if line == CHECK_CHANNEL else line)):
            if dialled.seal:
                frame = dialled.route + frame[:1] + dialled.seal.close(frame)
            return self._sockets.send(dialled.socket, frame)
        if self._listener is not None and (caller := self._callers.get((site, line))):
            return self._sockets.send(self._listener, frame, caller)
        return False

    def receive(self, timeout_s: float) -> Iterator[tuple[str, int, bytes]]:
        """Waits for anything to happen, and gives what came as (site, line, payload)."""
        ready = self._sockets.wait(timeout_s)
        now_s = now()
        for source in ready:
            if dialled := self._by_socket.get(source):
                yield from self._from_dialled(dialled, now_s)
            else:
                yield from self._from_callers(source, now_s)
        if now_s - self._tended_s >= KEEPALIVE_S:
            self._tended_s = now_s
            self._tend_lines(now_s)
        if self._warden.cut != self._shunned:
            self._shun(set(self._warden.cut))

    def _shun(self, sites: set[str]) -> None:
        """Hangs up on those that have been cut off, and dials those whose time is up."""
        for dialled in [one for one in self._dialled.values() if one.site in sites]:
            del self._dialled[dialled.site, dialled.line], self._by_socket[dialled.socket]
            self._sockets.hang_up(dialled.socket, linger_ms=0)
        for site in self._shunned - sites:
            self._dial_all(site)
        self._shunned = sites

    def _dial_all(self, site: str) -> None:
        if self._listeners[site].table != ("sites", self._site):
            for line in range(self._n_channels):
                self._dial(site, line)

    def _from_dialled(
        self, dialled: _ClientSocket, now_s: float
    ) -> Iterator[tuple[str, int, bytes]]:
        if (frame := self._sockets.from_dialled(dialled.socket, dialled.site)) is None:
            return
        dialled.heard_s = now_s
        if dialled.seal:
            self._relay_heard_s = now_s
            frame = frame and self._unseal(dialled.site, dialled.seal, frame)
        if not frame:
            return
        line = self._heard(
            dialled.site, CHECK_CHANNEL if frame[0] == CHECK_CHANNEL else dialled.line, now_s
        )
        if len(frame) > 1:
            yield dialled.site, line, frame[1:]
        elif dialled.seal and line == CHECK_CHANNEL:
            self.send(dialled.site, line, b"")

    def _unseal(self, site: str, seal: RelayCipher, sealed: bytes) -> bytes:
        if (frame := seal.open(sealed)) is None:
            self._notices.warning(
                Code.RELAY_INVALID_MESSAGE,
                f"The relay passed on something that {site} did not seal for this site, which was "
                "ignored.",
                "Check that the sites and the relay list the same keys, in the same order.",
                subject=site,
            )
        return frame or b""

    def _from_callers(self, listener: Socket, now_s: float) -> Iterator[tuple[str, int, bytes]]:
        site, caller, frame = self._sockets.from_caller(listener)
        if site is None or not frame or self._n_channels <= frame[0] < CHECK_CHANNEL:
            return
        line = self._heard(site, frame[0], now_s)
        self._callers[site, line] = caller
        if len(frame) > 1:
            yield site, line, frame[1:]
        else:
            self.send(site, line, b"")

    def _heard(self, site: str, line: int, now_s: float) -> int:
        if line == CHECK_CHANNEL and not self._is_check:
            return CHECK_CHANNEL
        self.heard_s[site] = now_s
        return 0 if line == CHECK_CHANNEL else line

    def _tend_lines(self, now_s: float) -> None:
        for dialled in list(self._dialled.values()):
            if now_s - dialled.heard_s > REDIAL_S:
                del self._by_socket[dialled.socket]
                self._sockets.hang_up(dialled.socket, linger_ms=0)
                self._dial(dialled.site, dialled.line)
            else:
                self.send(dialled.site, dialled.line, b"")
        if self._shunned:  # the lines to the relay may all be theirs
            self._relay_heard_s = now_s
        if self._seals and self._session.relay and now_s - self._relay_heard_s > NO_RELAY_S:
            host, port = self.port.of(self._session.relay.address)
            self._notices.raise_alarm(
                Code.RELAY_UNREACHABLE,
                f"The relay does not answer on TCP port {port} of {host}.",
                "Start `dyadlink relay` there, and let that port through to it.",
            )
        else:
            self._notices.clear_alarm(Code.RELAY_UNREACHABLE)

    def _dial(self, site: str, line: int) -> None:
        address = self.port.of(self._listeners[site].address)
        seal = self._seals.get(site)
        key = relay_key(self._session) if seal else self._listed[site]
        judge = partial(self._handshakes.judge_ours, self._listeners[site]) if line == 0 else None
        dealer = self._sockets.dial(address, key, site, judge)
        own_line = CHECK_CHANNEL if self._is_check else line
        route = bytes([list(self._session.sites).index(site), own_line])
        dialled = _ClientSocket(site, line, dealer, now(), seal, route)
        self._dialled[site, line] = self._by_socket[dealer] = dialled
