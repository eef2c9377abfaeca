"""A serial trigger box on a pseudo-terminal, to rehearse without one."""

import contextlib
import math
import os
import select
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

from dyadlink.config.triggers import BOX_MODELS
from dyadlink.errors import DyadlinkError

# A c-pod's answers: its mode, its product, its model and its firmware.
CEDRUS_ANSWERS = {b"_c1": b"_xid0", b"_d2": b"4", b"_d3": b"0", b"_d4": b"2"}
# The bytes in each command, with its argument.
CEDRUS_SIZES = dict.fromkeys([*CEDRUS_ANSWERS, b"c10"], 3) | {b"mh": 4, b"mp": 6}
READ_BYTES = 4096


class Level(NamedTuple):
    """A state of the trigger lines: `word` from `time_s`, for `length_s` or until the next."""

    time_s: float
    word: int
    length_s: float


class BoxOutputs:
    """The firmware of a trigger box: what its lines do with the bytes that it receives.

    One with a fixed pulse holds back a byte that comes during a pulse, as an MMBT-S does.
    """

    def __init__(self, driver: str) -> None:
        self._is_cedrus = driver == "cedrus"
        self._length_s = (BOX_MODELS[driver].pulse_ms or math.inf) / 1000
        self._busy_until_s = -math.inf
        self._command = b""

    def receive(self, data: bytes, now_s: float) -> tuple[list[Level], bytes]:
        """Returns the levels that these bytes cause, and the box's answer."""
        if not self._is_cedrus:
            return [self._output_byte(byte, now_s) for byte in data], b""
        levels = []
        answer = b""
        for byte in data:
            command = self._complete_command(byte)
            answer += CEDRUS_ANSWERS.get(command, b"")
            argument = int.from_bytes(command[2:], "little")
            if command.startswith(b"mp"):  # the pulse length in ms, or 0 to hold each word
                self._length_s = argument / 1000 if argument else math.inf
            elif command.startswith(b"mh"):
                levels.append(Level(now_s, argument, self._length_s))
        return levels, answer

    def _output_byte(self, byte: int, now_s: float) -> Level:
        level = Level(max(now_s, self._busy_until_s), byte, self._length_s)
        if self._length_s < math.inf:
            self._busy_until_s = level.time_s + self._length_s
        return level

    def _complete_command(self, byte: int) -> bytes:
        """Adds a byte, and returns the command that it completes, if any. Noise is dropped."""
        self._command += bytes([byte])
        while self._command and _command_size(self._command) is None:
            self._command = self._command[1:]
        command = self._command
        if not command or len(command) != _command_size(command):
            return b""
        self._command = b""
        return command


def _command_size(start: bytes) -> int | None:
    """Returns the size of the Cedrus command that begins with these bytes, if there is one."""
    for name, size in CEDRUS_SIZES.items():
        if name.startswith(start[: len(name)]):
            return size
    return None


class BoxSimulator:
    """A trigger box behind a pseudo-terminal.

    While it is open, the symbolic link `link` leads to the terminal, as a name in /dev/serial leads
    to a port. `received` has the bytes that the last `read` found.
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
            # With the slave end kept open, the master stays usable while programs come and go.
            self._master, slave = os.openpty()
            stack.callback(os.close, self._master)
            stack.callback(os.close, slave)
            tty.setraw(slave)
            os.set_blocking(self._master, False)
            try:
                self._link.symlink_to(os.ttyname(slave))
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
        """Waits for bytes, and returns what they do to the lines."""
        readable, _, _ = select.select([self._master], [], [], wait_s)
        now_s = self._now()
        self.received = os.read(self._master, READ_BYTES) if readable else b""
        levels, answer = self._outputs.receive(self.received, now_s)
        if answer:
            with contextlib.suppress(BlockingIOError):  # nobody reads the answers
                os.write(self._master, answer)
        return levels
