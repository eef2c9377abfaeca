"""Trigger boxes on a serial port. Most take a code as one byte; a Cedrus box takes commands."""

import contextlib
import errno
import os
import re
import struct
import sys
import time
from collections.abc import Iterator

import serial
from serial.tools import list_ports

from dyadlink.config.triggers import TriggerBox
from dyadlink.errors import DyadlinkError

# Longer than a busy computer stalls, for pyserial would count that against the box.
PATIENCE_S = 1.5
# By now a box that works has taken every byte.
SENT_WITHIN_S = 0.5

ERRORS: tuple[type[Exception], ...] = (OSError, ValueError)
if sys.platform != "win32":
    import termios

    ERRORS += (termios.error,)

IS_TAKEN = "Close the other program that uses it."
TAKEN_ERRNOS = (errno.EBUSY, errno.EAGAIN)
REMEDIES = {
    errno.EACCES: "Add this user to the port's group (often dialout), and log in again.",
}


class OtherDeviceError(DyadlinkError):
    """The port is there again, but it is not the box."""


class SerialBox:
    def __init__(self, settings: TriggerBox, pulse_s: float) -> None:
        self._settings = settings
        self._pulse_ms = round(1000 * pulse_s)
        self._title = f"The {settings.model.title} on {settings.port}"
        self._serial: serial.Serial | None = None
        self._first: tuple[object, int] | None = None  # its USB identity, and when it was opened
        self._written_s = 0.0

    def open(self) -> None:
        settings = self._settings
        try:
            # Windows has no file for a port. Elsewhere, one that appears later would go unchecked.
            if sys.platform != "win32":
                os.stat(settings.port)
            identity = _usb_identity(settings.port)
            if self._first:
                self._refuse_another(identity, *self._first)
            self._serial = serial.Serial(
                settings.port,
                settings.baud or settings.model.baud,
                timeout=PATIENCE_S,
                write_timeout=PATIENCE_S,
                exclusive=True,
            )
        except ERRORS as error:
            raise self._cannot_open(error) from None
        self._first = self._first or (identity, time.time_ns())
        if settings.driver == "cedrus":
            with self._connected() as port:
                self._prepare_cedrus(port)
        self.write(0)

    def write(self, word: int) -> None:
        is_cedrus = self._settings.driver == "cedrus"
        with self._connected() as port:
            port.write(b"mh" + struct.pack("<H", word) if is_cedrus else bytes([word]))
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

        if not (mode := ask(b"_c1", 5)).startswith(b"_xid"):
            raise DyadlinkError(
                f"{self._title} does not answer at {port.baudrate} baud. Check that it is a Cedrus "
                "box, and give baud as it is set on the box."
            )
        if mode != b"_xid0":
            port.write(b"c10")
        if ask(b"_d4", 1) == b"1" and ask(b"_d2", 1) != b"S":
            raise DyadlinkError(
                f"{self._title} is a response device of the first generation, whose outputs take "
                "other commands. Use a c-pod, an m-pod or a StimTracker."
            )
        port.write(b"mp" + struct.pack("<I", self._pulse_ms * self._settings.is_self_ending))

    def _refuse_another(self, identity: object, first: object, opened_ns: int) -> None:
        """A name such as COM3 or ttyUSB0 goes to whatever is plugged in next."""
        path = self._settings.port
        if sys.platform == "win32" and first and not identity:
            raise FileNotFoundError(errno.ENOENT, path)
        is_other = identity != first
        # So does a terminal's. Only a link that was made for it shows it to be a simulator again.
        if re.match(r"/dev/(pts/|ttys\d)", os.path.realpath(path)):
            linked_ns = os.lstat(path).st_mtime_ns if os.path.islink(path) else 0
            is_other |= os.stat(path).st_ctime_ns > max(opened_ns, linked_ns)
        if is_other:
            raise OtherDeviceError(
                f"{self._title} has been replaced by another device, which is left alone. Unplug "
                "that, and plug the box in again."
            )

    def _cannot_open(self, error: Exception) -> DyadlinkError:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number else str(error)
        remedy = REMEDIES.get(number, "Plug it in, or give a port that `dyadlink devices` lists.")
        if number in TAKEN_ERRNOS or "PermissionError" in cause:  # which is how Windows says it
            cause = "it is in use"
            remedy = IS_TAKEN
        elif isinstance(error, ValueError):
            remedy = "Give a baud that its port can take."
        return DyadlinkError(f"{self._title} cannot be opened ({cause}). {remedy}")


def _usb_identity(path: str) -> tuple[int, int, str | None] | None:
    """Listing the ports opens none of them."""
    for port in list_ports.comports():
        names = (os.path.realpath(path), path.removeprefix("\\\\.\\").upper())
        if port.vid is not None and port.device in names:
            return port.vid, port.pid, port.serial_number
    return None
