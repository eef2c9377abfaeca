"""The TCP connections under a ZeroMQ socket, which ZeroMQ neither meters nor lets us end.

It limits the size of a frame but not their number in a message, and shows nothing of a message
before its last frame. Only the system knows how much has come.
"""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterator

CAN_COUNT_BYTES = sys.platform == "linux"
# In Linux's `struct tcp_info`.
BYTES_RECEIVED = struct.Struct("128xQ")
CURVE_BYTES = 33


class TcpConnection:
    """The descriptor is ZeroMQ's. A caller has no `site` until its first message."""

    def __init__(self, descriptor: int, site: str | None, now_s: float) -> None:
        self._descriptor = descriptor
        self.site = site
        self.since_s = now_s
        self.quiet_s = 0.0
        self._taken = 0
        self._far_end: tuple[str, int] | None = None
        with contextlib.suppress(OSError), self._borrowed() as tcp:
            self._far_end = tcp.getpeername()

    @property
    def host(self) -> str:
        return self._far_end[0] if self._far_end else ""

    def took(self, n_bytes: int) -> None:
        """Notes a frame that ZeroMQ has handed over."""
        n_bytes += CURVE_BYTES
        self._taken += n_bytes + (2 if n_bytes < 256 else 9)
        self.quiet_s = 0.0

    def held_bytes(self) -> int:
        """What ZeroMQ has read and not handed over; 0 where the system does not say."""
        if sys.platform == "linux":
            import fcntl
            import termios

            with contextlib.suppress(OSError, struct.error), self._borrowed() as tcp:
                info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, BYTES_RECEIVED.size)
                (unread,) = struct.unpack("i", fcntl.ioctl(tcp, termios.FIONREAD, bytes(4)))
                return int(BYTES_RECEIVED.unpack(info)[0] - unread - self._taken)
        return 0

    def end(self) -> None:
        """ZeroMQ then finds it broken, and frees all that it held for it."""
        with contextlib.suppress(OSError), self._borrowed() as tcp:
            if self._far_end:
                tcp.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[socket.socket]:
        tcp = socket.socket(fileno=self._descriptor)
        try:
            if self._far_end and tcp.getpeername() != self._far_end:
                raise OSError("it was closed, and its number has gone to another")
            yield tcp
        finally:
            tcp.detach()
