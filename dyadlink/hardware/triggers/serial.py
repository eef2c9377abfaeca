"""Trigger boxes on a serial port. Most take a code as one byte; a Cedrus box takes commands."""

import contextlib
import errno
import os
import re
import struct
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import serial
from serial.tools import list_ports

from dyadlink.config.triggers import TriggerBox
from dyadlink.errors import DyadlinkError

# Longer than a busy computer stalls, since pyserial counts a stall against the box.
TIMEOUT_S = 1.5
# By now a box that works has accepted every byte.
SENT_WITHIN_S = 0.5

ERRORS: tuple[type[Exception], ...] = (OSError, ValueError)
if sys.platform != "win32":
    import termios

    ERRORS += (termios.error,)

IN_USE_ERRNOS = (errno.EBUSY, errno.EAGAIN)
REMEDIES = {
    errno.EACCES: "Add this user to the port's group (often dialout), and log in again.",
}
PSEUDO_TERMINAL = re.compile(r"/dev/(pts/|ttys\d)")

# Cedrus's XID commands.
ASK_PROTOCOL = b"_c1"
ASK_PRODUCT = b"_d2"
ASK_FIRMWARE = b"_d4"
USE_XID_PROTOCOL = b"c10"
SET_LINES = b"mh"
SET_PULSE_MS = b"mp"
# The answer to ASK_PROTOCOL is "_xid" and a digit. This one is for the XID protocol itself.
XID_PROTOCOL = b"_xid0"
FIRST_GENERATION = b"1"
STIMTRACKER = b"S"


class _FirstOpening(NamedTuple):
    """What was on the port when it was first opened, and when that was."""

    usb_identity: tuple[int, int, str | None] | None
    time_ns: int


class OtherDeviceError(DyadlinkError):
    """The port exists again, but it leads to another device than the box."""


class SerialBox:
    """A trigger box on a serial port, as `TriggerLines`.

    `pulse_s` is sent to a Cedrus box that ends its own pulses.
    """

    def __init__(self, settings: TriggerBox, pulse_s: float) -> None:
        self._settings = settings
        self._pulse_ms = round(1000 * pulse_s)
        self._title = f"The {settings.model.title} on {settings.port}"
        self._serial: serial.Serial | None = None
        self._first: _FirstOpening | None = None
        self._written_s = 0.0

    def open(self) -> None:
        """Opens the port for this program alone, and sets every line low."""
        settings = self._settings
        try:
            # Windows has no file for a port. Elsewhere, one that appears later would go unchecked.
            if sys.platform != "win32":
                os.stat(settings.port)
            identity = _usb_identity(settings.port)
            if self._first:
                self._refuse_another(identity, self._first)
            self._serial = serial.Serial(
                settings.port,
                settings.baud or settings.model.baud,
                timeout=TIMEOUT_S,
                write_timeout=TIMEOUT_S,
                exclusive=True,
            )
        except ERRORS as error:
            raise self._cannot_open(error) from None
        if self._first is None:
            self._first = _FirstOpening(identity, time.time_ns())
        if settings.driver == "cedrus":
            with self._connected() as port:
                self._prepare_cedrus(port)
        self.write(0)

    def write(self, word: int) -> None:
        with self._connected() as port:
            if self._settings.driver == "cedrus":
                port.write(SET_LINES + struct.pack("<H", word))
            else:
                port.write(bytes([word]))
        self._written_s = time.monotonic()

    def check(self) -> None:
        with self._connected() as port:
            port.read(port.in_waiting)  # some boxes report their own inputs
            if time.monotonic() - self._written_s > SENT_WITHIN_S and port.out_waiting:
                raise serial.SerialTimeoutException

    def close(self) -> None:
        if self._serial is not None:
            with contextlib.suppress(*ERRORS):
                self._serial.close()
            self._serial = None

    @contextlib.contextmanager
    def _connected(self) -> Iterator[serial.Serial]:
        """Yields the open port, and turns its errors into a `DyadlinkError`."""
        assert self._serial is not None
        try:
            yield self._serial
        except ERRORS as error:
            # What is left would come out at a wrong time, or keep the port from closing.
            with contextlib.suppress(*ERRORS):
                self._serial.reset_output_buffer()
            if isinstance(error, serial.SerialTimeoutException):
                raise DyadlinkError(
                    f"{self._title} takes no more data. Unplug it, and plug it in again."
                ) from None
            raise DyadlinkError(f"{self._title} has gone. Plug it in again.") from None

    def _prepare_cedrus(self, port: serial.Serial) -> None:
        def ask(command: bytes, size: int) -> bytes:
            port.reset_input_buffer()
            port.write(command)
            return bytes(port.read(size))

        protocol = ask(ASK_PROTOCOL, len(XID_PROTOCOL))
        if not protocol.startswith(XID_PROTOCOL[:-1]):
            raise DyadlinkError(
                f"{self._title} does not answer at {port.baudrate} baud. Check that it is a Cedrus "
                "box, and give baud as it is set on the box."
            )
        if protocol != XID_PROTOCOL:
            port.write(USE_XID_PROTOCOL)
        if ask(ASK_FIRMWARE, 1) == FIRST_GENERATION and ask(ASK_PRODUCT, 1) != STIMTRACKER:
            raise DyadlinkError(
                f"{self._title} is a response device of the first generation, whose outputs take "
                "other commands. Use a c-pod, an m-pod or a StimTracker."
            )
        pulse_ms = self._pulse_ms if self._settings.is_self_ending else 0  # 0 holds each word
        port.write(SET_PULSE_MS + struct.pack("<I", pulse_ms))

    def _refuse_another(self, identity: object, first: _FirstOpening) -> None:
        """A name such as COM3 or ttyUSB0 goes to whatever is plugged in next."""
        path = self._settings.port
        if sys.platform == "win32" and first.usb_identity and not identity:
            raise FileNotFoundError(errno.ENOENT, path)
        if _is_another_terminal(path, first.time_ns) or identity != first.usb_identity:
            raise OtherDeviceError(
                f"{self._title} has been replaced by another device, which is left alone. Unplug "
                "that, and plug the box in again."
            )

    def _cannot_open(self, error: Exception) -> DyadlinkError:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number else str(error)
        remedy = REMEDIES.get(number, "Plug it in, or give a port that `dyadlink devices` lists.")
        if number in IN_USE_ERRNOS or "PermissionError" in cause:  # which is how Windows says it
            cause = "it is in use"
            remedy = "Close the other program that uses it."
        elif isinstance(error, ValueError):
            remedy = "Give a baud that its port can take."
        return DyadlinkError(f"{self._title} cannot be opened ({cause}). {remedy}")


def _is_another_terminal(path: str, opened_ns: int) -> bool:
    """A pseudo-terminal's name is reused too. A new one is a simulator only if linked later."""
    if not PSEUDO_TERMINAL.match(os.path.realpath(path)):
        return False
    linked_ns = os.lstat(path).st_mtime_ns if os.path.islink(path) else 0
    return os.stat(path).st_ctime_ns > max(opened_ns, linked_ns)


def _usb_identity(path: str) -> tuple[int, int, str | None] | None:
    """Returns a USB port's vendor, product and serial number, without opening any port."""
    names = (os.path.realpath(path), path.removeprefix("\\\\.\\").upper())
    for port in list_ports.comports():
        if port.vid is not None and port.device in names:
            return port.vid, port.pid, port.serial_number
    return None
