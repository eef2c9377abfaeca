"""The sockets, threads and pace that the simulators share."""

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

LOOK_S = 0.05
MAX_CLIENTS = 16
MAX_BLOCKS_AT_ONCE = 32


class SamplePacer:
    """Samples are taken from the moment that `begin` is first called, and come in whole blocks."""

    def __init__(self, sfreq: float, block_s: float) -> None:
        self._sfreq = sfreq
        self.block = max(1, round(block_s * sfreq))
        self.began_s: float | None = None

    def begin(self) -> int:
        """Gives how many samples there are so far."""
        count = self.count()
        self.began_s = self.began_s or time.perf_counter()
        return count

    def count(self) -> int:
        if self.began_s is None:
            return 0
        return (
            int((time.perf_counter() - self.began_s) * self._sfreq + 1) // self.block * self.block
        )

    def sleep_until(self, count: int, most_s: float = LOOK_S) -> None:
        """Towards the moment at which the last of that many samples is taken."""
        due_s = (self.began_s or 0.0) + (count - 1) / self._sfreq
        time.sleep(min(max(0.0, due_s - time.perf_counter()), most_s))


class Client:
    """Each call raises an `OSError` once the client has gone or the simulator ends."""

    def __init__(self, connection: socket.socket, ended: threading.Event) -> None:
        self._socket = connection
        self._ended = ended
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(LOOK_S)

    def check(self) -> None:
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
                if data := self._socket.recv(1 << 16):
                    return data
                raise ConnectionResetError

    def blocks(self, pace: SamplePacer) -> Iterator[tuple[int, int]]:
        """The range of each block from now on, as its time comes; of several, if it is behind."""
        start = pace.begin()
        while True:
            while pace.count() < start + pace.block:
                self.check()
                pace.sleep_until(start + pace.block)
            stop = min(pace.count(), start + MAX_BLOCKS_AT_ONCE * pace.block)
            yield start, stop
            start = stop


class Program(Protocol):
    """A vendor's program. `keys` are what a session file needs besides `driver` and `address`."""

    keys: dict[str, object]
    remarks: list[str]

    def talk(self, client: Client) -> None: ...


def listen(host: str, port: int) -> socket.socket:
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
    """Serves each client of `listener` from a thread of its own."""

    def __init__(
        self,
        listener: socket.socket,
        program: Program,
        notices: Notices,
        client: Callable[[socket.socket, threading.Event], Client] = Client,
    ) -> None:
        self._listener = listener
        self._program = program
        self._notices = notices
        self._client = client
        self._ended = threading.Event()
        self._threads: list[threading.Thread] = []
        self._worker = Worker("simulator", self._accept, notices)

    def __enter__(self) -> Self:
        self._worker.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._worker.__exit__()
        for thread in self._threads:
            thread.join()

    def _accept(self) -> None:
        if not select.select([self._listener], [], [], LOOK_S)[0]:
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
        self._threads.append(threading.Thread(target=self._serve, args=(connection, host)))
        self._threads[-1].start()

    def _serve(self, connection: socket.socket, host: str) -> None:
        self._notices.info(
            Code.SIMULATOR_READER_CONNECTED, f"A reader on {host} has connected.", subject=host
        )
        with connection:
            try:
                self._program.talk(self._client(connection, self._ended))
            except InterruptedError:
                pass
            except OSError:
                self._notices.info(
                    Code.SIMULATOR_READER_GONE, f"The reader on {host} has gone.", subject=host
                )
            except Exception as error:
                self._notices.add(crash_notice(error, "simulator"))
