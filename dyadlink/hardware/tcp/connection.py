"""The socket of a driver that reads a TCP port."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from pylsl import local_clock

from dyadlink.config.value_types import Address
from dyadlink.errors import DyadlinkError

T = TypeVar("T")

FIND_S = 10.0
CONNECT_S = 1.5
RETRY_S = 0.2
POLL_S = 0.1
# A reader is never told of a pulled cable or a computer that has restarted, so it dials anew.
SILENCE_S = 5.0
READ_BYTES = 1 << 22


class DeviceConnection:
    """`program` names the other end, and `remedy` says how to make it serve.

    `arrived_s` is when the newest bytes came, in LSL's clock. Setting `stop` ends the opening with
    an `InterruptedError`.
    """

    def __init__(self, address: Address, program: str, remedy: str, stop: threading.Event) -> None:
        self.name = f"{program} at {address}"
        self._stop = stop
        self._until_s = time.monotonic() + FIND_S
        self._buffer = memoryview(bytearray(READ_BYTES))
        while True:
            if stop.is_set():
                raise InterruptedError
            try:
                self._socket = socket.create_connection(address, CONNECT_S)
                break
            except (OSError, UnicodeError) as error:
                is_nameless = isinstance(error, socket.gaierror | UnicodeError)
                if is_nameless or time.monotonic() > self._until_s:
                    raise _unreachable(self.name, remedy, error) from None
            stop.wait(RETRY_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.settimeout(POLL_S)
        self._heard_s = time.monotonic()
        self.arrived_s = 0.0

    @contextlib.contextmanager
    def opening(self) -> Iterator[None]:
        """Closes the socket if the driver cannot be opened after all."""
        try:
            yield
        except BaseException:
            self.close()
            raise
        self._stop = threading.Event()  # a site that is stopping still reads its last samples

    def wait_for(self, attempt: Callable[[], T | None], complaint: str) -> T:
        """What `attempt` gives, within the time that opening may take."""
        self._heard_s = self._until_s = max(self._until_s, time.monotonic() + CONNECT_S)
        while (found := attempt()) is None:
            if time.monotonic() > self._until_s:
                raise DyadlinkError(f"{self.name} {complaint}")
        self._heard_s = time.monotonic()
        return found

    def read(self, take: Callable[[memoryview], None], give: Callable[[], T | None]) -> T | None:
        """Hands what comes to `take` until `give` has something, or a moment has passed."""
        until_s = time.monotonic() + POLL_S
        while (found := give()) is None and time.monotonic() < until_s:
            take(self._receive())
        return found

    def gather(self, take: Callable[[memoryview], None], seconds: float) -> None:
        """Hands on what comes for so long. A lost connection shows at the next `read`."""
        until_s = local_clock() + seconds
        with contextlib.suppress(DyadlinkError):
            while local_clock() < until_s:
                take(self._receive())

    def send(self, message: bytes) -> None:
        self._heard_s = max(self._heard_s, time.monotonic())
        try:
            self._socket.sendall(message)
        except OSError as error:
            raise self._lost(f"cannot be written to ({error.strerror or error})") from None

    def pause(self) -> None:
        self._stop.wait(POLL_S)

    def close(self) -> None:
        self._socket.close()

    def _receive(self) -> memoryview:
        if self._stop.is_set():
            raise InterruptedError
        try:
            count = self._socket.recv_into(self._buffer)
        except TimeoutError:
            if time.monotonic() - self._heard_s > SILENCE_S:
                raise self._lost(f"has been silent for {SILENCE_S:g} s") from None
            return self._buffer[:0]
        except OSError as error:
            raise self._lost(f"broke the connection ({error.strerror or error})") from None
        if not count:
            raise self._lost("closed the connection")
        self.arrived_s = local_clock()
        self._heard_s = time.monotonic()
        return self._buffer[:count]

    def _lost(self, how: str) -> DyadlinkError:
        return DyadlinkError(f"{self.name} {how}. Check that it is running, and the network.")


def _unreachable(name: str, remedy: str, error: Exception) -> DyadlinkError:
    if isinstance(error, socket.gaierror | UnicodeError):
        return DyadlinkError(f"{name} is on no computer known here. Correct address.")
    if isinstance(error, ConnectionRefusedError):
        return DyadlinkError(f"{name} takes no connection. {remedy}, or correct address.")
    return DyadlinkError(
        f"{name} does not answer. Check address, the cable, and that the firewall of that "
        "computer lets the port through."
    )
