"""A parallel port on Linux, through the kernel's ppdev. Bits 0 to 7 are pins 2 to 9."""

import contextlib
import errno
import os
import struct
import sys

from dyadlink.errors import DyadlinkError

# From linux/ppdev.h, as on x86 and ARM.
PPEXCL = 0x708F
PPCLAIM = 0x708B
PPRELEASE = 0x708C
PPDATADIR = 0x40047090
PPWDATA = 0x40017086

SHARED_REMEDY = "Close any other program that uses it, and unload the printer driver (rmmod lp)."
REMEDIES = {
    errno.ENOENT: "Load its driver (modprobe ppdev), or correct port in the session file.",
    errno.EACCES: "Add this user to the group lp, and log in again.",
    errno.ENOTTY: "It is no parallel port: give one such as /dev/parport0, not a USB adapter.",
    errno.ENXIO: SHARED_REMEDY,
    errno.EBUSY: SHARED_REMEDY,
}


class ParallelPort:
    """The eight data pins of a parallel port, as `TriggerLines`."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._descriptor: int | None = None

    def open(self) -> None:
        """Claims the port for this program alone, and sets every line low."""
        if sys.platform != "linux":
            raise DyadlinkError("A parallel port works only on Linux. Use a serial trigger box.")
        try:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        except OSError as error:
            raise self._failure(error) from None
        # A claim on a port that is shared would wait for as long as another program holds it.
        self._ioctl(PPEXCL)
        self._ioctl(PPCLAIM)
        self._ioctl(PPDATADIR, struct.pack("i", 0))  # 0 is output
        self.write(0)

    def write(self, word: int) -> None:
        self._ioctl(PPWDATA, bytes([word]))

    def check(self) -> None:
        """A port cannot tell whether a cable is in it."""

    def close(self) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(DyadlinkError):
                self._ioctl(PPRELEASE)
            os.close(self._descriptor)
            self._descriptor = None

    def _ioctl(self, request: int, argument: bytes | int = 0) -> None:
        import fcntl  # Windows has none

        assert self._descriptor is not None
        try:
            fcntl.ioctl(self._descriptor, request, argument)
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> DyadlinkError:
        remedy = REMEDIES.get(error.errno or 0, "Check port in the session file.")
        return DyadlinkError(
            f"The parallel port {self._path} cannot be used ({error.strerror}). {remedy}"
        )
