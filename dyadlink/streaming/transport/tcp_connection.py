"""The TCP connections under a ZeroMQ socket, which ZeroMQ neither meters nor lets us end.

ZeroMQ limits the size of a frame, but not the number of frames in a message, and shows nothing of a
message before its last frame. Only the operating system knows how much has come.
"""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterator

CAN_COUNT_BYTES = sys.platform == "linux"
# `tcpi_bytes_received`, at byte 128 of Linux's `struct tcp_info`.
BYTES_RECEIVED = struct.Struct("128xQ")
# What CURVE adds to a frame, and then ZeroMQ's header: a short one if the size fits in a byte.
CURVE_BYTES = 33
MAX_SHORT_FRAME_BYTES = 255
SHORT_HEADER_BYTES = 2
LONG_HEADER_BYTES = 9


class TcpConnection:
    """One TCP connection, whose descriptor is borrowed from ZeroMQ.

    One that a listener has accepted has no `site` until its first message. `quiet_s` is the time
    since its last frame.
    """

    def __init__(self, descriptor: int, site: str | None, now_s: float) -> None:
        self._descriptor = descriptor
        self.site = site
        self.opened_s = now_s
        self.quiet_s = 0.0
        self._n_delivered_bytes = 0
        self._remote_address: tuple[str, int] | None = None
        with contextlib.suppress(OSError), self._borrowed() as tcp:
            self._remote_address = tcp.getpeername()

    @property
    def host(self) -> str:
        return self._remote_address[0] if self._remote_address else ""

    def count_frame(self, site: str, n_bytes: int) -> None:
        """Records a frame that ZeroMQ has delivered, and whose key it came under."""
        encrypted_bytes = n_bytes + CURVE_BYTES
        is_short = encrypted_bytes <= MAX_SHORT_FRAME_BYTES
        header_bytes = SHORT_HEADER_BYTES if is_short else LONG_HEADER_BYTES
        self._n_delivered_bytes += header_bytes + encrypted_bytes
        self.site = site
        self.quiet_s = 0.0

    def add_silence(self, seconds: float) -> None:
        self.quiet_s += seconds

    def held_bytes(self) -> int:
        """Returns what ZeroMQ has read and not delivered; 0 where the system does not say."""
        if sys.platform == "linux":
            import fcntl
            import termios

            with contextlib.suppress(OSError, struct.error), self._borrowed() as tcp:
                info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, BYTES_RECEIVED.size)
                (unread,) = struct.unpack("i", fcntl.ioctl(tcp, termios.FIONREAD, bytes(4)))
                (received,) = BYTES_RECEIVED.unpack(info)
                return int(received - unread - self._n_delivered_bytes)
        return 0

    def end(self) -> None:
        """Shuts it down. ZeroMQ then finds it broken, and frees all that it held for it."""
        with contextlib.suppress(OSError), self._borrowed() as tcp:
            if self._remote_address:
                tcp.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[socket.socket]:
        tcp = socket.socket(fileno=self._descriptor)
        try:
            if self._remote_address and tcp.getpeername() != self._remote_address:
                raise OSError("it was closed, and its descriptor belongs to another")
            yield tcp
        finally:
            tcp.detach()
