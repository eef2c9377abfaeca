"""Measures how long ago a JACK server began its cycle, which PortAudio does not report.

JACK calls its clients one after another, and counts latencies from the start of the cycle. A
callback's own time is therefore late by the work of every client before it.
"""

import ctypes
import ctypes.util

# JackNoStartServer, of jack_options_t.
NO_START_SERVER = 1


class JackCycle:
    """A JACK client with no ports, which only reads the server's cycle clock.

    If it cannot connect, `late_s` is always 0.
    """

    def __init__(self, sfreq: int) -> None:
        self._sfreq = sfreq
        self._client = None
        path = ctypes.util.find_library("jack")
        if path is None:
            return
        self._jack = ctypes.CDLL(path)
        self._jack.jack_client_open.restype = ctypes.c_void_p
        # A PyDLL keeps the interpreter lock, which the audio callback must not release.
        self._frames_since_start = ctypes.PyDLL(path).jack_frames_since_cycle_start
        if client := self._jack.jack_client_open(b"dyadlink-clock", NO_START_SERVER, None):
            self._client = ctypes.c_void_p(client)

    def late_s(self, frames: int) -> float:
        """Returns the time since the cycle began, within a callback of this many frames."""
        elapsed: int = self._frames_since_start(self._client) if self._client else 0
        # A whole block or more is not an answer about this cycle.
        return elapsed / self._sfreq if 0 < elapsed < frames else 0.0

    def close(self) -> None:
        client = self._client
        self._client = None
        if client:
            self._jack.jack_client_close(client)
