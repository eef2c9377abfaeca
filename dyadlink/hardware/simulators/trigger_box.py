"""A serial trigger box on a pseudo-terminal, to rehearse without one."""

import contextlib
import math
import os
import select
import struct
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

from dyadlink.config.triggers import BOX_MODELS
from dyadlink.errors import DyadlinkError

# A c-pod's answers: its mode, its product, its model and its firmware.
CEDRUS_ANSWERS = {b"_c1": b"_xid0", b"_d2": b"4", b"_d3": b"0", b"_d4": b"2"}
CEDRUS_SIZES = dict.fromkeys([*CEDRUS_ANSWERS, b"c10"], 3) | {b"mh": 4, b"mp": 6}


class Level(NamedTuple):
    """The lines carry `word` from `time_s`: for `length_s`, or until the next level."""

    time_s: float
    word: int
    length_s: float


class BoxOutputs:
    """What a box does with the bytes that it gets.

    One with a fixed pulse holds back a byte that comes during a pulse, as an MMBT-S does.
    """

    def __init__(self, driver: str) -> None:
        self._is_cedrus = driver == "cedrus"
        self._length_s = (BOX_MODELS[driver].pulse_ms or math.inf) / 1000
        self._free_s = -math.inf
        self._command = b""

    def take(self, data: bytes, now_s: float) -> tuple[list[Level], bytes]:
        """Gives the levels that follow, and the box's answer."""
        levels = []
        answer = b""
        for byte in data:
            if not self._is_cedrus:
                levels.append(Level(max(now_s, self._free_s), byte, self._length_s))
                if self._length_s < math.inf:
                    self._free_s = levels[-1].time_s + self._length_s
            elif command := self._whole_command(byte):
                answer += CEDRUS_ANSWERS.get(command, b"")
                if command.startswith(b"mp"):
                    self._length_s = struct.unpack("<I", command[2:])[0] / 1000 or math.inf
                elif command.startswith(b"mh"):
                    levels.append(Level(now_s, command[2] + 256 * command[3], self._length_s))
        return levels, answer

    def _whole_command(self, byte: int) -> bytes:
        self._command += bytes([byte])
        while self._command:
            for name, size in CEDRUS_SIZES.items():
                if name.startswith(self._command[: len(name)]):
                    if len(self._command) < size:
                        return b""
                    command = self._command
                    self._command = b""
                    return command
            self._command = self._command[1:]
        return b""


class BoxSimulator:
    """While it is open, `link` leads to its terminal, as a name in /dev/serial leads to a port.

    `received` has the bytes that the last `read` found.
    """

    def __init__(self, driver: str, link: Path, now: Callable[[], float]) -> None:
        self._outputs = BoxOutputs(driver)
        self._link = link
        self._now = now
        self.received = b""

    def __enter__(self) -> Self:
        if sys.platform == "win32":
            raise DyadlinkError(
                "The trigger box simulator needs a pseudo-terminal, which Windows does not have. "
                'Rehearse with timecode = { line = "simulated" }.'
            )
        import tty

        with contextlib.ExitStack() as stack:
            # With the far end kept open, this one lasts while programs come and go.
            self._near, far = os.openpty()
            stack.callback(os.close, self._near)
            stack.callback(os.close, far)
            tty.setraw(far)
            os.set_blocking(self._near, False)
            try:
                self._link.symlink_to(os.ttyname(far))
            except OSError as error:
                raise DyadlinkError(
                    f"The simulator cannot make the port {self._link} ({error.strerror}). Choose "
                    "another path, or delete what an earlier simulator left there."
                ) from None
            stack.callback(self._link.unlink, missing_ok=True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def read(self, wait_s: float) -> list[Level]:
        """Waits for bytes, and gives what they do to the lines."""
        is_ready = select.select([self._near], [], [], wait_s)[0]
        now_s = self._now()
        self.received = os.read(self._near, 4096) if is_ready else b""
        levels, answer = self._outputs.take(self.received, now_s)
        if answer:
            with contextlib.suppress(BlockingIOError):  # nobody reads the answers
                os.write(self._near, answer)
        return levels
