"""ZeroMQ sockets as every site and relay has them: encrypted, bounded, and waited on together."""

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
from dyadlink.streaming.transport.connections import CAN_COUNT_BYTES
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.streaming.transport.poller import POLLIN, Poller, Socket
from dyadlink.streaming.transport.rate_limit import RateLimiter

MAX_MESSAGE_BYTES = 4_000_000
# What CURVE, and a seal for the relay, add to a message.
OVERHEAD_BYTES = 128
CONNECT_TIMEOUT_MS = 1000
# A message with no end wakes nobody, and grows for two of these before it is found.
LONGEST_WAIT_S = 0.05
HANDSHAKES = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
OPENED = zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED
# Of a storm of callers, this many events are taken before the lines have their turn again.
EVENTS_AT_ONCE = 200
# As plain numbers: pyzmq's enums cost more than the calls, and audio makes thousands a second.
NOW = int(zmq.DONTWAIT)
MORE = int(zmq.SNDMORE)


# Is told ZeroMQ's event and value for each handshake.
Judge: TypeAlias = Callable[[int, int], None]


class _Watched(NamedTuple):
    socket: Socket
    site: str | None
    judge: Judge | None


class Sockets:
    """One thread's. `admitted` has each site's public key. `backlog` frames may wait on a line."""

    def __init__(
        self,
        keys: KeyPair,
        admitted: Mapping[str, str],
        warden: RateLimiter,
        backlog: int,
        notices: Notices,
    ) -> None:
        self._keys = keys
        self._warden = warden
        self._backlog = backlog
        self._context: zmq.Context[Socket] = zmq.Context()
        self._monitors: dict[Socket, Socket | None] = {}
        self._watched: dict[Socket, _Watched] = {}
        self.readiness = Poller()
        self._gatekeeper = Authenticator(
            self._context, admitted, lambda site, host: warden.admits(site, host, now()), notices
        )
        self.readiness.add(self._gatekeeper.socket)

    def close(self) -> None:
        for opened in list(self._monitors):
            self.hang_up(opened, linger_ms=200)
        self._context.destroy()
        self.readiness.close()

    def wait(self, timeout_s: float) -> list[Socket]:
        """The listeners and dialled sockets that have a message. Take one from each."""
        ready = []
        is_up_to_date = True
        for source in self.readiness.wait(min(timeout_s, LONGEST_WAIT_S)):
            if source in self._monitors:
                ready.append(source)
            elif source is self._gatekeeper.socket:
                self._gatekeeper.answer()
            else:
                is_up_to_date &= self._take_events(source)
        if is_up_to_date:
            self._warden.inspect(self.readiness, now())
        return ready

    def listen(self, address: Address, who: str, key: str, judge: Judge) -> Socket:
        """`who` and the session file's `key` for the address are for the operator."""
        local = Address(_interface(address.host), address.port)
        listener = self._open(zmq.ROUTER, local.host, None, judge)
        listener.router_mandatory = True
        self._gatekeeper.guard(listener, self._keys.secret)
        try:
            listener.bind(f"tcp://{local}")
        except zmq.ZMQError as error:
            raise DyadlinkError(
                f"{who} cannot listen on port {local.port} ({zmq.strerror(error.errno or 0)}). "
                f"End the program that has it, or change {key}."
            ) from None
        return listener

    def dial(self, address: Address, public_key: str, site: str, judge: Judge | None) -> Socket:
        """`site` answers for what comes on it."""
        dealer = self._open(zmq.DEALER, address.host, site, judge)
        dealer.immediate = True  # nothing stale is kept for a line that is down
        dealer.connect_timeout = CONNECT_TIMEOUT_MS
        dealer.curve_serverkey = public_key.encode()
        dealer.curve_publickey = self._keys.public.encode()
        dealer.curve_secretkey = self._keys.secret.encode()
        dealer.connect(f"tcp://{address}")
        return dealer

    def hang_up(self, opened: Socket, linger_ms: int) -> None:
        if (monitor := self._monitors.pop(opened)) is not None:
            opened.disable_monitor()
            self.readiness.remove(monitor)
            del self._watched[monitor]
            monitor.close()
        self._warden.closed(opened)
        self.readiness.remove(opened)
        opened.close(linger_ms)

    def send(self, opened: Socket, frame: bytes, caller: bytes | None = None) -> bool:
        """Without waiting. False if the line is down or backed up. A listener names its caller."""
        self.readiness.used.add(opened)
        try:
            if caller:
                opened.send(caller, NOW | MORE)
            opened.send(frame, NOW)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return False
        return True

    def from_caller(self, listener: Socket) -> tuple[str | None, bytes, bytes]:
        """The next message: whose key it came under, on which connection, and its content.

        There is no site if it is to be ignored.
        """
        caller = listener.recv()
        frame = listener.recv(copy=False)
        site = self._gatekeeper.sites_by_key[str(frame.get("User-Id"))]
        now_s = now()
        if self._warden.takes(listener, site, frame, now_s) and not frame.more:
            return site, caller, frame.bytes
        while frame.more:  # we never send a message in parts
            frame = listener.recv(copy=False)
            self._warden.takes(listener, site, frame, now_s)
        return None, caller, b""

    def from_dialled(self, dealer: Socket, site: str) -> bytes | None:
        """The next message, or None. If `site` is cut off by then, hang up and read no more.

        Unlike a listener, a dialled socket drops what it holds the moment its connection breaks.
        """
        try:
            frame = dealer.recv(NOW, copy=False)
        except zmq.Again:
            return None
        if frame.more:  # ZeroMQ aborts the process if the rest is dropped while it is being read
            self._warden.cut_off(site, "sends a message in parts", now())
        return frame.bytes if self._warden.takes(dealer, site, frame, now()) else None

    def _take_events(self, monitor: Socket) -> bool:
        """False if more are waiting, so that a descriptor may no longer be what it was."""
        watched, site, judge = self._watched[monitor]
        for _ in range(EVENTS_AT_ONCE):
            report = recv_monitor_message(monitor)
            event = report["event"]
            value = int(report["value"])
            if event & OPENED:
                self._warden.opened(watched, value, site, now())
            elif event == zmq.EVENT_DISCONNECTED:
                self._warden.closed(watched, value)
            elif judge:
                judge(event, value)
            if not monitor.poll(0, POLLIN):
                return True
        return False

    def _open(self, kind: int, host: str, site: str | None, judge: Judge | None) -> Socket:
        opened = self._context.socket(kind)
        opened.linger = 0
        opened.maxmsgsize = MAX_MESSAGE_BYTES + OVERHEAD_BYTES
        opened.sndhwm = opened.rcvhwm = self._backlog
        opened.ipv6 = ":" in host
        opened.tcp_keepalive = 1
        opened.tcp_keepalive_idle = 30
        self.readiness.add(opened)
        self._monitors[opened] = None
        if judge or CAN_COUNT_BYTES:
            self._monitors[opened] = monitor = self._watch(opened)
            self._watched[monitor] = _Watched(opened, site, judge)
        return opened

    def _watch(self, watched: Socket) -> Socket:
        # A name of its own: a redialled socket can get the old one's default before that is free.
        events = HANDSHAKES | OPENED | zmq.EVENT_DISCONNECTED
        monitor = watched.get_monitor_socket(events, f"inproc://monitor-{uuid.uuid4()}")
        monitor.linger = 0
        self.readiness.add(monitor)
        return monitor


def _interface(host: str) -> str:
    """Where to listen: on the address itself if it is ours, otherwise (behind NAT) on all."""
    if host == "localhost":
        return "127.0.0.1"
    try:
        family = socket.AF_INET6 if ipaddress.ip_address(host).version == 6 else socket.AF_INET
        with socket.socket(family) as probe:
            probe.bind((host, 0))
    except (ValueError, OSError):
        return "::" if ":" in host else "0.0.0.0"
    return host
