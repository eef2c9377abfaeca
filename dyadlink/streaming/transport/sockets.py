"""The ZeroMQ sockets of a site or a relay: encrypted with CURVE, bounded, and polled together.

A listener is a ROUTER socket, and each connection that we open is a DEALER socket.
"""

import ipaddress
import socket
import uuid
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import zmq
from zmq.utils.monitor import recv_monitor_message

from dyadlink.config.value_types import Address
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming.transport.auth import Authenticator
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.poller import POLLIN, Poller, Socket
from dyadlink.streaming.transport.rate_limit import RateLimiter
from dyadlink.streaming.transport.tcp_connection import CAN_COUNT_BYTES

MAX_MESSAGE_BYTES = 4_000_000
# What CURVE, and the encryption for the relay, add to a message.
OVERHEAD_BYTES = 128
CONNECT_TIMEOUT_MS = 1000
# At the end, the last messages get this long to leave.
CLOSING_LINGER_MS = 200
# The system probes a connection that has been idle for this long, and so finds a dead one.
TCP_KEEPALIVE_IDLE_S = 30
# A message with no end wakes nobody, and grows for two of these before it is found.
LONGEST_WAIT_S = 0.05
HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
OPENING_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED
# In a storm of connections, this many events are read before messages are read again.
EVENTS_AT_ONCE = 200
# As plain numbers: pyzmq's enums cost more than the calls, and audio makes thousands a second.
DONTWAIT = int(zmq.DONTWAIT)
SNDMORE = int(zmq.SNDMORE)

# Is called with ZeroMQ's event and its value, for each handshake.
HandshakeHandler: TypeAlias = Callable[[int, int], None]


class _Monitored(NamedTuple):
    """A socket whose events a monitor socket reports. A listener has no `site`."""

    socket: Socket
    site: str | None
    on_handshake: HandshakeHandler | None


class Sockets:
    """All the sockets of one thread, with their authentication and their rate limits.

    `admitted` has the public key of each site that may connect. `backlog` frames may wait on each
    connection. Only `wake` may be called from other threads.
    """

    def __init__(
        self,
        keys: KeyPair,
        admitted: Mapping[str, str],
        limiter: RateLimiter,
        backlog: int,
        notices: Notices,
    ) -> None:
        self._keys = keys
        self._limiter = limiter
        self._backlog = backlog
        self._context: zmq.Context[Socket] = zmq.Context()
        # Every listener and client socket, with its monitor socket if it has one.
        self._monitors: dict[Socket, Socket | None] = {}
        self._monitored: dict[Socket, _Monitored] = {}
        self._poller = Poller()
        self._authenticator = Authenticator(
            self._context, admitted, lambda site, host: limiter.admits(site, host, now()), notices
        )
        self._poller.add(self._authenticator.socket)

    def close(self) -> None:
        for opened in list(self._monitors):
            self.close_socket(opened, CLOSING_LINGER_MS)
        self._context.destroy()
        self._poller.close()

    def wake(self) -> None:
        """Makes `wait` return at once."""
        self._poller.wake()

    def wait(self, timeout_s: float) -> list[Socket]:
        """Returns the listeners and clients that have a message. Receive one from each.

        It also answers handshakes and enforces the rate limits, and may return early for that.
        """
        ready = []
        has_all_events = True
        for source in self._poller.wait(min(timeout_s, LONGEST_WAIT_S)):
            if source in self._monitors:
                ready.append(source)
            elif source is self._authenticator.socket:
                self._authenticator.answer()
            elif not self._read_events(source):
                has_all_events = False
        if has_all_events:
            self._limiter.inspect(self._poller, now())
        return ready

    def listen(
        self, address: Address, who: str, setting: str, on_handshake: HandshakeHandler
    ) -> Socket:
        """Opens a listener. `who` and the address's `setting` name it in an error."""
        local = Address(_interface(address.host), address.port)
        listener = self._open(zmq.ROUTER, local.host, None, on_handshake)
        listener.router_mandatory = True
        self._authenticator.guard(listener, self._keys.secret)
        try:
            listener.bind(f"tcp://{local}")
        except zmq.ZMQError as error:
            raise DyadlinkError(
                f"{who} cannot listen on port {local.port} ({zmq.strerror(error.errno or 0)}). "
                f"End the program that has it, or change {setting}."
            ) from None
        return listener

    def connect(
        self, address: Address, public_key: str, site: str, on_handshake: HandshakeHandler | None
    ) -> Socket:
        """Opens a client socket to an IP address, without waiting. `site` is charged for it."""
        client = self._open(zmq.DEALER, address.host, site, on_handshake)
        client.immediate = True  # nothing stale is kept for a connection that is down
        client.connect_timeout = CONNECT_TIMEOUT_MS
        client.curve_serverkey = public_key.encode()
        client.curve_publickey = self._keys.public.encode()
        client.curve_secretkey = self._keys.secret.encode()
        try:
            client.connect(f"tcp://{address}")
        except zmq.ZMQError:
            self.close_socket(client, linger_ms=0)
            raise
        return client

    def close_socket(self, opened: Socket, linger_ms: int) -> None:
        """Closes a listener or a client. Unsent messages get `linger_ms` to leave."""
        monitor = self._monitors.pop(opened)
        if monitor is not None:
            opened.disable_monitor()
            self._poller.remove(monitor)
            del self._monitored[monitor]
            monitor.close()
        self._limiter.remove_socket(opened)
        self._poller.remove(opened)
        opened.close(linger_ms)

    def send(self, opened: Socket, frame: bytes, routing_id: bytes | None = None) -> bool:
        """Sends without waiting. Returns False if the connection is down or backed up.

        A listener needs the `routing_id` of one of its connections.
        """
        self._poller.used.add(opened)
        try:
            if routing_id:
                opened.send(routing_id, DONTWAIT | SNDMORE)
            opened.send(frame, DONTWAIT)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return False
        return True

    def receive_as_listener(self, listener: Socket) -> tuple[str | None, bytes, bytes]:
        """Returns the next message: the site whose key it came under, the routing id, the frame.

        The site is None if the message is to be ignored.
        """
        routing_id = listener.recv()
        frame = listener.recv(copy=False)
        site = self._authenticator.sites_by_key[str(frame.get("User-Id"))]
        now_s = now()
        is_allowed = self._limiter.charge_frame(listener, site, frame, now_s)
        if is_allowed and not frame.more:
            return site, routing_id, frame.bytes
        while frame.more:  # we never send a message in parts
            frame = listener.recv(copy=False)
            self._limiter.charge_frame(listener, site, frame, now_s)
        return None, routing_id, b""

    def receive_as_client(self, client: Socket, site: str) -> bytes | None:
        """Returns the next frame, or None. If `site` is blocked by then, close the socket unread.

        Unlike a listener, a client socket drops what it holds the moment its connection breaks.
        """
        try:
            frame = client.recv(DONTWAIT, copy=False)
        except zmq.Again:
            return None
        if frame.more:  # ZeroMQ aborts the process if the rest is dropped while it is being read
            self._limiter.block(site, "sends a message in parts", now())
        is_allowed = self._limiter.charge_frame(client, site, frame, now())
        return frame.bytes if is_allowed else None

    def _read_events(self, monitor: Socket) -> bool:
        """Returns False if more are waiting, so that a descriptor may no longer be what it was."""
        monitored, site, on_handshake = self._monitored[monitor]
        for _ in range(EVENTS_AT_ONCE):
            report = recv_monitor_message(monitor)
            event = report["event"]
            value = int(report["value"])  # a descriptor, or why a handshake failed
            if event & OPENING_EVENTS:
                self._limiter.add_connection(monitored, value, site, now())
            elif event == zmq.EVENT_DISCONNECTED:
                self._limiter.remove_connection(monitored, value)
            elif on_handshake:
                on_handshake(event, value)
            if not monitor.poll(0, POLLIN):
                return True
        return False

    def _open(
        self, kind: int, host: str, site: str | None, on_handshake: HandshakeHandler | None
    ) -> Socket:
        opened = self._context.socket(kind)
        opened.linger = 0
        opened.maxmsgsize = MAX_MESSAGE_BYTES + OVERHEAD_BYTES
        opened.sndhwm = self._backlog
        opened.rcvhwm = self._backlog
        opened.ipv6 = ":" in host
        opened.tcp_keepalive = 1
        opened.tcp_keepalive_idle = TCP_KEEPALIVE_IDLE_S
        self._poller.add(opened)
        self._monitors[opened] = None
        if on_handshake or CAN_COUNT_BYTES:
            try:
                monitor = self._open_monitor(opened)
            except zmq.ZMQError:  # such as too many open files
                self.close_socket(opened, linger_ms=0)
                raise
            self._monitors[opened] = monitor
            self._monitored[monitor] = _Monitored(opened, site, on_handshake)
        return opened

    def _open_monitor(self, monitored: Socket) -> Socket:
        events = HANDSHAKE_EVENTS | OPENING_EVENTS | zmq.EVENT_DISCONNECTED
        # A name of its own: a new socket can get a closed one's default name before that is free.
        monitor = monitored.get_monitor_socket(events, f"inproc://monitor-{uuid.uuid4()}")
        monitor.linger = 0
        self._poller.add(monitor)
        return monitor


def _interface(host: str) -> str:
    """Returns where to listen: on `host` if it is our address, otherwise (behind NAT) on all."""
    if host == "localhost":
        return "127.0.0.1"
    try:
        family = socket.AF_INET6 if ipaddress.ip_address(host).version == 6 else socket.AF_INET
        with socket.socket(family) as probe:
            probe.bind((host, 0))
    except (ValueError, OSError):
        return "::" if ":" in host else "0.0.0.0"
    return host
