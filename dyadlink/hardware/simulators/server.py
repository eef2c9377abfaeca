"""The TCP server that the simulators share: its sockets, threads and pacing."""

import contextlib
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Protocol, Self

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.threads import Worker, crash_notice

# The longest that a thread waits before it checks whether the server has ended.
POLL_S = 0.05
MAX_CLIENTS = 16
MAX_BLOCKS_AT_ONCE = 32
RECEIVE_BYTES = 1 << 16


class SamplePacer:
    """The sample clock of a simulated amplifier, shared by all of its clients.

    It starts at the first call of `begin`, and its samples come in blocks of `block`.
    """

    def __init__(self, sfreq: float, block_s: float) -> None:
        self._sfreq = sfreq
        self.block = max(1, round(block_s * sfreq))
        self.began_s: float | None = None

    def begin(self) -> int:
        """Starts the clock if it is not running, and returns `count`."""
        count = self.count()
        if self.began_s is None:
            self.began_s = time.perf_counter()
        return count

    def count(self) -> int:
        """Returns how many samples have been acquired, in whole blocks."""
        if self.began_s is None:
            return 0
        n_samples = int((time.perf_counter() - self.began_s) * self._sfreq + 1)
        return n_samples // self.block * self.block

    def sleep_until(self, count: int, max_s: float = POLL_S) -> None:
        """Sleeps until `count` samples have been acquired, but for `max_s` at most."""
        due_s = (self.began_s or 0.0) + (count - 1) / self._sfreq
        time.sleep(min(max(0.0, due_s - time.perf_counter()), max_s))


class Client:
    """A connected client. Each call raises an `OSError` once it has gone or the server ends."""

    def __init__(self, connection: socket.socket, ended: threading.Event) -> None:
        self._socket = connection
        self._ended = ended
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(POLL_S)

    def check(self) -> None:
        """Raises if the server is ending."""
        if self._ended.is_set():
            raise InterruptedError

    def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            self.check()
            with contextlib.suppress(TimeoutError):
                rest = rest[self._socket.send(rest) :]

    def receive(self) -> bytes:
        while True:
            self.check()
            with contextlib.suppress(TimeoutError):
                if data := self._socket.recv(RECEIVE_BYTES):
                    return data
                raise ConnectionResetError

    def blocks(self, pace: SamplePacer) -> Iterator[tuple[int, int]]:
        """Yields the sample range of each block as its time comes, or of several to catch up."""
        start = pace.begin()
        while True:
            while pace.count() < start + pace.block:
                self.check()
                pace.sleep_until(start + pace.block)
            stop = min(pace.count(), start + MAX_BLOCKS_AT_ONCE * pace.block)
            yield start, stop
            start = stop


class Program(Protocol):
    """A vendor's acquisition software, as a simulator imitates it.

    `keys` are what a session file needs besides `driver` and `address`.
    """

    keys: dict[str, object]
    remarks: list[str]

    def serve(self, client: Client) -> None:
        """Serves one client until it disconnects, in that client's thread."""


def listen(host: str, port: int) -> socket.socket:
    """Returns a listening socket. Port 0 is any free one."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise DyadlinkError(
            f"Port {port} of {host} cannot be opened ({cause}). Give another --port, or as --host "
            "an address of this computer."
        ) from None


class Simulator:
    """A server that accepts clients on `listener`, and serves each from a thread of its own."""

    def __init__(
        self,
        listener: socket.socket,
        program: Program,
        notices: Notices,
        client_class: Callable[[socket.socket, threading.Event], Client] = Client,
    ) -> None:
        self._listener = listener
        self._program = program
        self._notices = notices
        self._client_class = client_class
        self._ended = threading.Event()
        self._threads: list[threading.Thread] = []
        self._worker = Worker("simulator", self._accept, notices)
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(self._worker)
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._stack.close()
        for thread in self._threads:
            thread.join()

    def _accept(self) -> None:
        readable, _, _ = select.select([self._listener], [], [], POLL_S)
        if not readable:
            return
        try:
            connection, (host, *_) = self._listener.accept()
        except ConnectionError:  # it has left already
            return
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        if len(self._threads) >= MAX_CLIENTS:
            self._notices.warning(
                Code.SIMULATOR_READER_REFUSED,
                f"A reader was turned away, because {MAX_CLIENTS} are connected.",
            )
            connection.close()
            return
        thread = threading.Thread(target=self._serve, args=(connection, host))
        self._threads.append(thread)
        thread.start()

    def _serve(self, connection: socket.socket, host: str) -> None:
        self._notices.info(
            Code.SIMULATOR_READER_CONNECTED, f"A reader on {host} has connected.", subject=host
        )
        with connection:
            try:
                self._program.serve(self._client_class(connection, self._ended))
            except InterruptedError:
                pass
            except OSError:
                self._notices.info(
                    Code.SIMULATOR_READER_GONE, f"The reader on {host} has gone.", subject=host
                )
            except Exception as error:
                self._notices.add(crash_notice(error, "simulator"))
