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
# Each wake-up is one byte, and all that are pending count as one.
WAKEUPS_AT_ONCE = 4096


class Poller:
    """A poller over the sockets' descriptors. Only `wake` may be called from other threads.

    A socket's descriptor signals only a change, and any call on the socket can use that signal up.
    So whoever sends on a socket must add it to `used`, and it is asked before the next wait.
    """

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._wakeup, self._wakeup_reader = socket.socketpair()
        self._wakeup.setblocking(False)
        self._selector.register(self._wakeup_reader, selectors.EVENT_READ)
        self.used: set[Socket] = set()

    def close(self) -> None:
        self._selector.close()
        self._wakeup.close()
        self._wakeup_reader.close()

    def add(self, watched: Socket) -> None:
        self._selector.register(watched.fileno(), selectors.EVENT_READ, watched)
        self.used.add(watched)

    def remove(self, watched: Socket) -> None:
        self._selector.unregister(watched.fileno())
        self.used.discard(watched)

    def wake(self) -> None:
        """Makes `wait` return at once."""
        # If it is full a wake-up is pending, and if it is closed nobody is left to wake.
        with contextlib.suppress(OSError):
            self._wakeup.send(b"\0")

    def wait(self, timeout_s: float) -> list[Socket]:
        """Returns the sockets that have a message. Receive at least one from each."""
        ready = _with_message(self.used)
        signalled = self._signalled(0 if ready else timeout_s)
        ready += _with_message([changed for changed in signalled if changed not in ready])
        self.used = set(ready)
        return ready

    def _signalled(self, timeout_s: float) -> list[Socket]:
        sockets = [key.data for key, _ in self._selector.select(timeout_s)]
        if None in sockets:  # the wake-up socket has no data
            self._wakeup_reader.recv(WAKEUPS_AT_ONCE)
            sockets.remove(None)
        return sockets


def _with_message(sockets: Collection[Socket]) -> list[Socket]:
    if not sockets:
        return []
    answers: list[tuple[Any, int]] = zmq.zmq_poll([(asked, POLLIN) for asked in sockets], 0)
    return [ready for ready, _ in answers]
