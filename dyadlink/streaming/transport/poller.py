"""Waits on many ZeroMQ sockets, at a cost that does not grow with the quiet ones.

`zmq.Poller` asks every socket twice for each wait, and audio waits a thousand times a second.
"""

import contextlib
import selectors
import socket
from collections.abc import Collection
from typing import Any, TypeAlias

import zmq

Socket: TypeAlias = "zmq.Socket[bytes]"

# As a plain number: pyzmq's enums cost more than the calls.
POLLIN = int(zmq.POLLIN)


class Poller:
    """It belongs to one thread; only `wake` may be called from others.

    A socket's descriptor signals only a change, and any call on the socket can use that signal up.
    So whoever sends on a socket must add it to `used`, and it is asked before the next wait.
    """

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._bell, self._bell_pull = socket.socketpair()
        self._bell.setblocking(False)
        self._selector.register(self._bell_pull, selectors.EVENT_READ)
        self.used: set[Socket] = set()

    def close(self) -> None:
        self._selector.close()
        self._bell.close()
        self._bell_pull.close()

    def add(self, watched: Socket) -> None:
        self._selector.register(watched.fileno(), selectors.EVENT_READ, watched)
        self.used.add(watched)

    def remove(self, watched: Socket) -> None:
        self._selector.unregister(watched.fileno())
        self.used.discard(watched)

    def wake(self) -> None:
        """Makes `wait` return at once."""
        # A full bell has rung already, and a closed one has nobody left to wake.
        with contextlib.suppress(OSError):
            self._bell.send(b"\0")

    def wait(self, timeout_s: float) -> list[Socket]:
        """The sockets that have a message. The caller takes at least one from each."""
        ready = _with_message(self.used)
        signalled = self._signalled(0 if ready else timeout_s)
        ready += _with_message([changed for changed in signalled if changed not in ready])
        self.used = set(ready)
        return ready

    def _signalled(self, timeout_s: float) -> list[Socket]:
        sockets = [key.data for key, _ in self._selector.select(timeout_s)]
        if None in sockets:
            self._bell_pull.recv(4096)
            sockets.remove(None)
        return sockets


def _with_message(sockets: Collection[Socket]) -> list[Socket]:
    if not sockets:
        return []
    answers: list[tuple[Any, int]] = zmq.zmq_poll([(asked, POLLIN) for asked in sockets], 0)
    return [ready for ready, _ in answers]
