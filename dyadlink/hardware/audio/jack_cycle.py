"""How long ago a JACK server began its cycle, which PortAudio does not pass on.

JACK calls its clients one after another, and counts latencies from the start of the cycle. A
callback's own time is therefore late by the work of every client before it.
"""

import ctypes
import ctypes.util

NO_START_SERVER = 1


class JackCycle:
    """A client with no ports, which takes no part in the cycle. Without one, nothing is late."""

    def __init__(self, sfreq: int) -> None:
        self._sfreq = sfreq
        self._client = None
        if (path := ctypes.util.find_library("jack")) is None:
            return
        self._jack = ctypes.CDLL(path)
        self._jack.jack_client_open.restype = ctypes.c_void_p
        # This one keeps the interpreter lock, which the callback must not give up.
        self._since = ctypes.PyDLL(path).jack_frames_since_cycle_start
        if client := self._jack.jack_client_open(b"dyadlink-clock", NO_START_SERVER, None):
            self._client = ctypes.c_void_p(client)

    def late_s(self, frames: int) -> float:
        """For a callback of this many frames. More than that is no answer for this cycle."""
        since: int = self._since(self._client) if self._client else 0
        return since / self._sfreq if 0 < since < frames else 0.0

    def close(self) -> None:
        client = self._client
        self._client = None
        if client:
            self._jack.jack_client_close(client)
