"""Passes sealed frames between sites that can only dial out.

Each line of each pair is one connection from each of its sites. What a site sends begins with three
bytes: the other site's place in the session file, the line that this connection is, and the line
that the rest is for. The relay also sends empty frames, to show that it is there.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from dyadlink.config import Session, parse_session
from dyadlink.config.diagnostics.messages import add_location
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.priority import ahead_of_other_programs
from dyadlink.streaming.transport.channels import CHECK_CHANNEL, KEEPALIVE_S, NO_RELAY_S
from dyadlink.streaming.transport.handshakes import Handshakes
from dyadlink.streaming.transport.keys import KeyPair, listed_keys, read_keys, relay_key
from dyadlink.streaming.transport.poller import Socket
from dyadlink.streaming.transport.ports import PortKind, relay_limit
from dyadlink.streaming.transport.rate_limit import RateLimiter
from dyadlink.streaming.transport.sockets import Sockets

HEADER_BYTES = 3
# Enough for the link's largest burst. Sound that has waited this long is dropped by its receiver.
BACKLOG = 256


@dataclass
class _RelayClient:
    caller: bytes
    answered_s: float = -math.inf


class Relay:
    """`heard_s` says when each site last sent anything."""

    def __init__(self, session: Session, keys: KeyPair, notices: Notices) -> None:
        assert session.relay is not None
        self._address = session.relay.address
        self._keys = keys
        self._notices = notices
        self._listed = listed_keys(session)
        self._sites = list(self._listed)
        self._handshakes = Handshakes("relay.public_key", keys.public, notices)
        allowed = {site: relay_limit(session, site) for site in self._sites}
        self._warden = RateLimiter(allowed, "way through the relay", notices)
        # By port, and then by the site that dialled, the site that it wants, and the line.
        self._ports: dict[Socket, dict[tuple[str, str, int], _RelayClient]] = {}
        self.heard_s = dict.fromkeys(self._sites, -math.inf)

    def __enter__(self) -> Self:
        self._sockets = sockets = Sockets(
            self._keys, self._listed, self._warden, BACKLOG, self._notices
        )
        try:
            judge = self._handshakes.judge_a_callers
            for kind in PortKind:
                port = sockets.listen(kind.of(self._address), "The relay", "relay.address", judge)
                self._ports[port] = {}
        except BaseException:
            sockets.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    def step(self) -> None:
        """Waits a moment for frames, and passes them on."""
        for port in self._sockets.wait(KEEPALIVE_S):
            self._pass_on(port, now())

    def _pass_on(self, port: Socket, now_s: float) -> None:
        sockets = self._sockets
        connections = self._ports[port]
        site, caller, frame = sockets.from_caller(port)
        if site is None:
            return
        is_routed = len(frame) > HEADER_BYTES and frame[0] < len(self._sites)
        if not is_routed or self._sites[frame[0]] == site:
            self._notices.warning(
                Code.RELAY_INVALID_MESSAGE,
                f"Site {site} sent something that is not meant for a relay, which was ignored.",
                "Check that it has the same dyadlink and session file.",
                subject=site,
            )
            return
        other = self._sites[frame[0]]
        own_line = frame[1]
        line = frame[2]
        self.heard_s[site] = now_s
        # A check is answered by a running site on line 0, or by another check.
        for to in (0, CHECK_CHANNEL) if own_line == CHECK_CHANNEL else (line,):
            if far := connections.get((other, site, to)):
                sockets.send(port, frame[HEADER_BYTES:], far.caller)
        near = connections.get((site, other, own_line))
        if near is None or near.caller != caller:
            near = connections[site, other, own_line] = _RelayClient(caller)
        if now_s - near.answered_s >= KEEPALIVE_S:
            near.answered_s = now_s
            sockets.send(port, b"", caller)


def run_relay(
    path: Path, key_path: Path, tell: Callable[[Notice], None], stop: threading.Event
) -> None:
    text = read_text(path)
    session = parse_session(text, path)
    keys = read_keys(key_path)
    if session.relay is None:
        raise DyadlinkError(
            f'{path} has no relay. Add a [relay] table with address = "host:7400" and '
            f'public_key = "{keys.public}", here and at every site.'
        )
    try:
        listed = relay_key(session)
    except DyadlinkError as error:
        raise add_location(error, text, path) from None
    if listed != keys.public:
        raise DyadlinkError(
            f"{key_path} is not the relay's key. Give --key the file made for it, or set "
            f'relay.public_key = "{keys.public}" here and at every site.'
        )
    notices = Notices()
    present = set[str]()
    told_s = now()
    with Relay(session, keys, notices) as relay, ahead_of_other_programs():
        port = session.relay.address.port
        notices.info(
            Code.RELAY_STARTED, f"Relaying on TCP ports {port} and {port + 1}. Ctrl-C ends it."
        )
        while not stop.is_set():
            relay.step()
            if now() - told_s < KEEPALIVE_S:
                continue
            told_s = now()
            before = present
            present = {site for site, at_s in relay.heard_s.items() if told_s - at_s < NO_RELAY_S}
            for site in sorted(present ^ before):
                if site in present:
                    text = f"Site {site} has connected."
                    notices.info(Code.RELAY_PEER_CONNECTED, text, subject=site)
                else:
                    notices.info(Code.RELAY_PEER_GONE, f"Site {site} has gone.", subject=site)
            for notice in notices.drain():
                tell(notice)
