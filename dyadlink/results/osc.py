"""Sends each window by OSC. A target has a thread of its own, and can hold up nothing else."""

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
from dyadlink.results.hybrid_harmony import ADDRESS, RValues
from dyadlink.runtime.clock import now

ROOT = "/dyadlink"
# What OSC gives a meaning to or leaves undefined, and the escape itself.
UNSAFE = re.compile(r"[^!-~]|[#*,/?\[\]{}%]")
# Windows that wait for a slow target. Beyond these the oldest are dropped.
BACKLOG = 8
RETRY_S = 5.0


def address(names: Iterable[str]) -> str:
    """Each name stays one part of the address, and no pattern."""
    return "/".join([ROOT, *(UNSAFE.sub(_escape, name) for name in names if name)])


def _escape(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode())


class OscMessages:
    def __init__(self, legend: ScoreLabels, rvalues: RValues) -> None:
        self._legend = legend
        self._rvalues = rvalues
        self._measures = [address(measure) for measure in legend.measures]
        self._dialogue = {path: address(path) for path in legend.dialogue}

    def of(self, readout: WindowScores, age_s: float) -> Iterator[bytes]:
        yield _message(address(["window"]), [readout.end_s, age_s])
        if (values := self._rvalues.values(readout)) is not None:
            yield _message(ADDRESS, values.tolist())
        for where, scores in zip(self._measures, split_by_measure(readout.scores), strict=True):
            yield _message(where, scores)
        if self._legend.states:
            yield _message(address(["state"]), [self._legend.state_code(readout)])
        for path, where in self._dialogue.items():
            yield _message(where, [readout.dialogue.get(path, float("nan"))])


def _message(where: str, values: Iterable[float]) -> bytes:
    builder = OscMessageBuilder(where)
    for value in values:
        builder.add_arg(float(value), OscMessageBuilder.ARG_TYPE_FLOAT)
    return builder.build().dgram


class OscTarget:
    """UDP tells of a dead target only if its computer answers for it."""

    def __init__(
        self, target: Address, messages: OscMessages, stale_s: float, notices: Notices
    ) -> None:
        self._target = target
        self._messages = messages
        self._stale_s = stale_s
        self._notices = notices
        self._waiting: deque[tuple[WindowScores, float]] = deque(maxlen=BACKLOG)
        self._posted = threading.Event()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="OSC", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._posted.set()
        self._thread.join(1.0)  # the look-up of a name cannot be interrupted

    def send(self, readout: WindowScores, stamp_s: float) -> None:
        """Never waits. `stamp_s` is the window's end in this computer's clock."""
        self._waiting.append((readout, stamp_s))
        self._posted.set()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                with self._connect() as line:
                    self._serve(line)
            except (OSError, UnicodeError) as error:
                self._complain(error)
                self._stop.wait(RETRY_S)

    def _connect(self) -> socket.socket:
        found = socket.getaddrinfo(*self._target, type=socket.SOCK_DGRAM)
        # Most OSC programs listen on IPv4 alone, also where "localhost" has both.
        family, kind, _, _, where = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        line = socket.socket(family, kind)
        try:
            line.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            line.settimeout(0.1)
            line.connect(where)
        except OSError:
            line.close()
            raise
        return line

    def _serve(self, line: socket.socket) -> None:
        is_ending = False
        while not is_ending:
            self._posted.wait()
            self._posted.clear()
            is_ending = self._stop.is_set()
            while self._waiting:
                readout, stamp_s = self._waiting.popleft()
                if (age_s := now() - stamp_s) > self._stale_s:
                    continue
                try:
                    for message in self._messages.of(readout, age_s):
                        line.send(message)
                except OSError as error:
                    self._complain(error)

    def _complain(self, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or error
        self._notices.warning(
            Code.OSC_UNREACHABLE,
            f"OSC does not reach {self._target} ({cause}); sending goes on.",
            "Start the program that listens there, or correct results.osc.",
            subject=str(self._target),
        )
