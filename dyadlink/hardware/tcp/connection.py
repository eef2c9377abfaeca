"""The TCP connection of a driver, with its timeouts and its error messages."""

import contextlib
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias, TypeVar

from pylsl import local_clock

from dyadlink.config.value_types import Address
from dyadlink.errors import DyadlinkError

T = TypeVar("T")
# Receives the bytes that have arrived. They are valid only during the call.
Feed: TypeAlias = Callable[[memoryview], None]

# How long opening may take, how long one attempt to connect, and the pause between attempts.
FIND_S = 10.0
CONNECT_S = 1.5
RETRY_S = 0.2
# The longest that one read waits.
POLL_S = 0.1
# TCP reports neither a pulled cable nor a restarted computer, so silence counts as a lost link.
SILENCE_S = 5.0
READ_BYTES = 1 << 22
# What the resolver raises for an unknown or malformed host name.
NAME_ERRORS = (socket.gaierror, UnicodeError)


class DeviceConnection:
    """A connection to acquisition software, used by one thread.

    `software` names the other end in messages, and `remedy` says how to make it serve. Setting
    `stop` ends the opening with an `InterruptedError`.
    """

    def __init__(self, address: Address, software: str, remedy: str, stop: threading.Event) -> None:
        self.name = f"{software} at {address}"
        self._stop = stop
        self._opening_deadline_s = time.monotonic() + FIND_S
        self._buffer = memoryview(bytearray(READ_BYTES))
        self._socket = self._connect(address, remedy)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.settimeout(POLL_S)
        self._silent_since_s = time.monotonic()
        # When the newest bytes arrived, in LSL's clock.
        self.arrived_s = 0.0

    @contextlib.contextmanager
    def opening(self) -> Iterator[None]:
        """Wraps the rest of a driver's constructor, and closes the socket if that fails."""
        try:
            yield
        except BaseException:
            self.close()
            raise
        self._stop = threading.Event()  # a site that is stopping still reads its last samples

    def wait_for(self, attempt: Callable[[], T | None], complaint: str) -> T:
        """Repeats `attempt` until it returns something, for as long as opening may take.

        Then it raises an error, in which `complaint` follows the software's name.
        """
        deadline_s = max(self._opening_deadline_s, time.monotonic() + CONNECT_S)
        self._silent_since_s = deadline_s  # silence does not count until then
        while (result := attempt()) is None:
            if time.monotonic() > deadline_s:
                raise DyadlinkError(f"{self.name} {complaint}")
        self._silent_since_s = time.monotonic()
        return result

    def read(self, feed: Feed, decode: Callable[[], T | None]) -> T | None:
        """Feeds a decoder until `decode` returns something, or `POLL_S` has passed."""
        deadline_s = time.monotonic() + POLL_S
        while (result := decode()) is None and time.monotonic() < deadline_s:
            feed(self._receive())
        return result

    def gather(self, feed: Feed, seconds: float) -> None:
        """Feeds a decoder for this long. A lost connection shows at the next `read`."""
        deadline_s = local_clock() + seconds
        with contextlib.suppress(DyadlinkError):
            while local_clock() < deadline_s:
                feed(self._receive())

    def send(self, message: bytes) -> None:
        """Sends a request. The wait for its reply starts now."""
        self._silent_since_s = max(self._silent_since_s, time.monotonic())
        try:
            self._socket.sendall(message)
        except OSError as error:
            raise self._lost(f"cannot be written to ({error.strerror or error})") from None

    def pause(self) -> None:
        self._stop.wait(POLL_S)

    def close(self) -> None:
        self._socket.close()

    def _connect(self, address: Address, remedy: str) -> socket.socket:
        while not self._stop.is_set():
            try:
                return socket.create_connection(address, CONNECT_S)
            except NAME_ERRORS:
                raise DyadlinkError(
                    f"{self.name} is on no computer known here. Correct address."
                ) from None
            except OSError as error:
                if time.monotonic() > self._opening_deadline_s:
                    raise self._unreachable(error, remedy) from None
            self._stop.wait(RETRY_S)
        raise InterruptedError

    def _receive(self) -> memoryview:
        """Returns the bytes that arrive within `POLL_S`, which may be none."""
        if self._stop.is_set():
            raise InterruptedError
        try:
            if sys.platform == "linux":
                # With Nagle's algorithm, a server waits for our acknowledgement before it sends on.
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            n_bytes = self._socket.recv_into(self._buffer)
        except TimeoutError:
            if time.monotonic() - self._silent_since_s > SILENCE_S:
                raise self._lost(f"has been silent for {SILENCE_S:g} s") from None
            return self._buffer[:0]
        except OSError as error:
            raise self._lost(f"broke the connection ({error.strerror or error})") from None
        if not n_bytes:
            raise self._lost("closed the connection")
        self.arrived_s = local_clock()
        self._silent_since_s = time.monotonic()
        return self._buffer[:n_bytes]

    def _lost(self, how: str) -> DyadlinkError:
        return DyadlinkError(f"{self.name} {how}. Check that it is running, and the network.")

    def _unreachable(self, error: OSError, remedy: str) -> DyadlinkError:
        if isinstance(error, ConnectionRefusedError):
            return DyadlinkError(f"{self.name} takes no connection. {remedy}, or correct address.")
        return DyadlinkError(
            f"{self.name} does not answer. Check address, the cable, and that the firewall of that "
            "computer lets the port through."
        )
