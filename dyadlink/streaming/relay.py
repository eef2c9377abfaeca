"""The relay: it forwards encrypted frames between sites that cannot accept connections.

For each channel of a pair of sites, both open a connection to the relay. What a site sends begins
with three bytes: the other site's place in the session file, the number of this connection, and the
number of the channel that the rest is for. The relay also sends empty frames, as keep-alives.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from dyadlink.config import Session, parse_session
from dyadlink.config.diagnostics.messages import SessionFileError, add_location
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.priority import ahead_of_other_programs
from dyadlink.streaming.transport.handshakes import HandshakeReporter
from dyadlink.streaming.transport.incumbent import Incumbent
from dyadlink.streaming.transport.keys import KeyPair, listed_keys, read_keys, relay_key
from dyadlink.streaming.transport.peer_connections import KEEPALIVE_S, NO_RELAY_S
from dyadlink.streaming.transport.poller import Socket
from dyadlink.streaming.transport.ports import CHECK_CHANNEL, PortKind, relay_limit
from dyadlink.streaming.transport.rate_limit import RateLimiter
from dyadlink.streaming.transport.sockets import Sockets

HEADER_BYTES = 3
# Enough for the link's largest burst. Audio that has waited this long is dropped by its receiver.
BACKLOG = 256


class _ConnectionKey(NamedTuple):
    """Connection `number` of `site`, which it has opened to reach `peer`."""

    site: str
    peer: str
    number: int


@dataclass
class _RelayClient:
    """The routing id of one connection to the relay, and when it last got a keep-alive."""

    connection: Incumbent[bytes] = field(default_factory=Incumbent)
    answered_s: float = -math.inf

    def routing_ids(self, now_s: float) -> list[bytes]:
        """Includes a second run's. A frame is encrypted for one run, and the other ignores it."""
        return [one for one in (self.connection.holder, self.connection.rival(now_s)) if one]


class Relay:
    """Listens on both ports, and forwards frames in `step`. It belongs to one thread.

    `heard_s` has the local time at which each site last sent anything.
    """

    def __init__(self, session: Session, keys: KeyPair, notices: Notices) -> None:
        assert session.relay is not None
        self._address = session.relay.address
        self._keys = keys
        self._notices = notices
        self._site_keys = listed_keys(session)
        self._sites = list(self._site_keys)
        self._handshakes = HandshakeReporter("relay.public_key", keys.public, notices)
        limits = {site: relay_limit(session, site) for site in self._sites}
        self._limiter = RateLimiter(limits, "traffic through the relay", notices)
        # The connections of each of the two listeners.
        self._clients: dict[Socket, dict[_ConnectionKey, _RelayClient]] = {}
        self.heard_s = dict.fromkeys(self._sites, -math.inf)

    def __enter__(self) -> Self:
        self._sockets = Sockets(self._keys, self._site_keys, self._limiter, BACKLOG, self._notices)
        try:
            for port in PortKind:
                listener = self._sockets.listen(
                    port.of(self._address),
                    "The relay",
                    "relay.address",
                    self._handshakes.handle_incoming,
                )
                self._clients[listener] = {}
        except BaseException:
            self._sockets.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    def step(self) -> None:
        """Waits a moment for frames, and forwards them."""
        for listener in self._sockets.wait(KEEPALIVE_S):
            self._forward_next(listener, now())

    def _forward_next(self, listener: Socket, now_s: float) -> None:
        site, routing_id, frame = self._sockets.receive_as_listener(listener)
        if site is None:
            return
        has_header = len(frame) > HEADER_BYTES and frame[0] < len(self._sites)
        if not has_header or self._sites[frame[0]] == site:
            self._notices.warning(
                Code.RELAY_INVALID_MESSAGE,
                f"Site {site} sent something that is not meant for a relay, which was ignored.",
                "Check that it has the same dyadlink and session file.",
                subject=site,
            )
            return
        self.heard_s[site] = now_s
        peer_index, number, channel = frame[:HEADER_BYTES]
        peer = self._sites[peer_index]
        # A check is answered by a running site on its first connection, or by another check.
        destinations = (0, CHECK_CHANNEL) if number == CHECK_CHANNEL else (channel,)
        for destination in destinations:
            receiver = self._clients[listener].get(_ConnectionKey(peer, site, destination))
            for receiver_id in receiver.routing_ids(now_s) if receiver else []:
                self._sockets.send(listener, frame[HEADER_BYTES:], receiver_id)
        self._keep_alive(listener, _ConnectionKey(site, peer, number), routing_id, now_s)

    def _keep_alive(
        self, listener: Socket, key: _ConnectionKey, routing_id: bytes, now_s: float
    ) -> None:
        """Remembers a connection that has sent a frame, and answers it now and then."""
        clients = self._clients[listener]
        if key not in clients:
            clients[key] = _RelayClient()
        client = clients[key]
        client.connection.hear(routing_id, now_s)
        if now_s - client.answered_s >= KEEPALIVE_S:
            client.answered_s = now_s
            for answered_id in client.routing_ids(now_s):
                self._sockets.send(listener, b"", answered_id)


def run_relay(
    path: Path, key_path: Path, notify: Callable[[Notice], None], stop: threading.Event
) -> None:
    """Runs the relay of the session file at `path`, until `stop` is set."""
    session, keys = _load(path, key_path)
    assert session.relay is not None
    notices = Notices()
    present: set[str] = set()
    reported_s = now()
    with Relay(session, keys, notices) as relay, ahead_of_other_programs():
        link_port, audio_port = (port.of(session.relay.address).port for port in PortKind)
        notices.info(
            Code.RELAY_STARTED,
            f"Relaying on TCP ports {link_port} and {audio_port}. Ctrl-C ends it.",
        )
        while not stop.is_set():
            relay.step()
            if now() - reported_s < KEEPALIVE_S:
                continue
            reported_s = now()
            heard = {site for site, at_s in relay.heard_s.items() if reported_s - at_s < NO_RELAY_S}
            _report_changes(present, heard, notices)
            present = heard
            for notice in notices.drain():
                notify(notice)


def _load(path: Path, key_path: Path) -> tuple[Session, KeyPair]:
    """Reads the session file and the key file, and checks that the key is the relay's."""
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
    except SessionFileError as error:
        raise add_location(error, text, path) from None
    if listed != keys.public:
        raise DyadlinkError(
            f"{key_path} is not the relay's key. Give --key the file made for it, or set "
            f'relay.public_key = "{keys.public}" here and at every site.'
        )
    return session, keys


def _report_changes(before: set[str], present: set[str], notices: Notices) -> None:
    for site in sorted(present - before):
        notices.info(Code.RELAY_PEER_CONNECTED, f"Site {site} has connected.", subject=site)
    for site in sorted(before - present):
        notices.info(Code.RELAY_PEER_GONE, f"Site {site} has gone.", subject=site)
