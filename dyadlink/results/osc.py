"""Sends each window by Open Sound Control (OSC) over UDP. docs/results.md lists the addresses."""

import math
import re
import socket
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Self

from pythonosc.osc_message_builder import OscMessageBuilder

from dyadlink.analysis_online.summary.scores import ScoreLabels, WindowScores
from dyadlink.analysis_online.window import split_by_measure
from dyadlink.config.value_types import Address
from dyadlink.notices import Code, Notices
from dyadlink.results import hybrid_harmony
from dyadlink.results.hybrid_harmony import RValues
from dyadlink.runtime.clock import now

ROOT = "/dyadlink"
# The characters that OSC reserves or leaves undefined in an address, and the escape itself.
UNSAFE = re.compile(r"[^!-~]|[#*,/?\[\]{}%]")
# How many windows wait for a slow target. Beyond that, the oldest are dropped.
MAX_WAITING = 8
RETRY_S = 5.0
# A full send buffer must not keep the thread from ending.
SEND_TIMEOUT_S = 0.1
# A look-up of a host's name cannot be interrupted, so its thread is not waited for any longer.
JOIN_S = 1.0


def osc_address(names: Iterable[str]) -> str:
    """Returns the address of these names, each percent-encoded so that it is one literal part."""
    parts = [UNSAFE.sub(_percent_encode, name) for name in names if name]
    return "/".join([ROOT, *parts])


def _percent_encode(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode())


class OscMessages:
    """Encodes a window as OSC messages. The targets' threads share one."""

    def __init__(self, labels: ScoreLabels, rvalues: RValues) -> None:
        self._labels = labels
        self._rvalues = rvalues
        self._measure_addresses = [osc_address(measure) for measure in labels.measures]
        self._dialogue_addresses = {key: osc_address(key) for key in labels.dialogue}

    def encode(self, window: WindowScores, age_s: float) -> Iterator[bytes]:
        """Yields a datagram for each message."""
        yield _datagram(osc_address(["window"]), [window.end_s, age_s])
        rvalues = self._rvalues.values(window)
        if rvalues is not None:
            yield _datagram(hybrid_harmony.OSC_ADDRESS, rvalues.tolist())
        by_measure = split_by_measure(window.scores)
        for address, scores in zip(self._measure_addresses, by_measure, strict=True):
            yield _datagram(address, scores)
        if self._labels.states:
            yield _datagram(osc_address(["state"]), [self._labels.state_code(window)])
        for key, address in self._dialogue_addresses.items():
            yield _datagram(address, [window.dialogue.get(key, math.nan)])


def _datagram(address: str, values: Iterable[float]) -> bytes:
    builder = OscMessageBuilder(address)
    for value in values:
        builder.add_arg(float(value), OscMessageBuilder.ARG_TYPE_FLOAT)
    return builder.build().dgram


class OscTarget:
    """One program that OSC is sent to, from a thread of its own, so that it can delay nothing else.

    The engine's thread calls `send`. A window that has become older than `stale_s` is dropped. UDP
    reports a dead target only if the target's computer answers that the port is closed.
    """

    def __init__(
        self, target: Address, messages: OscMessages, stale_s: float, notices: Notices
    ) -> None:
        self._target = target
        self._messages = messages
        self._stale_s = stale_s
        self._notices = notices
        self._waiting: deque[tuple[WindowScores, float]] = deque(maxlen=MAX_WAITING)
        self._wakeup = threading.Event()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="OSC", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._wakeup.set()
        self._thread.join(JOIN_S)

    def send(self, window: WindowScores, timestamp_s: float) -> None:
        """Queues a window, and never waits. `timestamp_s` is its end on this computer's clock."""
        self._waiting.append((window, timestamp_s))
        self._wakeup.set()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                with self._connect() as udp:
                    self._send_until_stopped(udp)
            except (OSError, UnicodeError) as error:  # the latter from a malformed host name
                self._warn(error)
                self._stop.wait(RETRY_S)

    def _connect(self) -> socket.socket:
        found = socket.getaddrinfo(*self._target, type=socket.SOCK_DGRAM)
        # Most OSC programs listen on IPv4 alone, also where "localhost" has both versions.
        ipv4 = [entry for entry in found if entry[0] == socket.AF_INET]
        family, kind, _, _, socket_address = (ipv4 or found)[0]
        udp = socket.socket(family, kind)
        try:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            udp.settimeout(SEND_TIMEOUT_S)
            udp.connect(socket_address)
        except OSError:
            udp.close()
            raise
        return udp

    def _send_until_stopped(self, udp: socket.socket) -> None:
        is_ending = False
        while not is_ending:
            self._wakeup.wait()
            self._wakeup.clear()
            # Read before the queue is emptied, so that the last windows are still sent.
            is_ending = self._stop.is_set()
            while self._waiting:
                window, timestamp_s = self._waiting.popleft()
                self._send_window(udp, window, age_s=now() - timestamp_s)

    def _send_window(self, udp: socket.socket, window: WindowScores, age_s: float) -> None:
        if age_s > self._stale_s:
            return
        try:
            for datagram in self._messages.encode(window, age_s):
                udp.send(datagram)
        except OSError as error:
            self._warn(error)

    def _warn(self, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or error
        self._notices.warning(
            Code.OSC_UNREACHABLE,
            f"OSC does not reach {self._target} ({cause}); sending goes on.",
            "Start the program that listens there, or correct results.osc.",
            subject=str(self._target),
        )
