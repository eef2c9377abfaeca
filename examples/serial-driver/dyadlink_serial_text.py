"""A driver for a home-made board, such as an Arduino, that prints a line for each sample.

    17,512,498      the sample's number, then each channel in counts
    #button         a marker, for the next sample

Install it with `pip install ./examples/serial-driver`. A session file can then say:

    [sites.lab.amplifiers.eeg]
    driver = "serial-text"
    port = "COM3"
    sfreq = 250
    n_channels = 2
    units = "0.5 uV"
"""

import numpy as np
import serial

from dyadlink import Channel, DeviceMarker, DyadlinkError, Layout, Reading

MAX_LINE_BYTES = 16_384


class SerialText:
    """The driver. Its arguments are keys in the session file, and are checked by their types."""

    def __init__(self, port: str, sfreq: float, n_channels: int, baud: int = 115_200) -> None:
        # The board does not say what a count is worth. dyadlink's own key `units` does.
        channels = tuple(Channel(str(at + 1), "eeg", "unknown") for at in range(n_channels))
        self.layout = Layout(sfreq, channels)
        try:
            self._serial = serial.serial_for_url(port, baud, timeout=0)
        except (serial.SerialException, ValueError) as error:
            raise DyadlinkError(f"{port} does not open ({error}). Plug the board in.") from None
        self._unread = b""
        self._is_first_line = True
        self._next_number: int | None = None  # of the sample that should come next

    def poll(self) -> Reading | None:
        """Returns the samples and markers that have arrived, or None. It never waits."""
        *lines, incomplete = self._read_lines()
        samples: list[list[int]] = []
        markers = []
        lost = 0
        while lines:
            if lines[0].startswith(b"#"):
                text = lines[0][1:].decode(errors="replace").strip()
                markers.append(DeviceMarker(len(samples), text))
            elif numbers := self._parse(lines[0]):
                number, *counts = numbers
                missing = 0 if self._next_number is None else max(0, number - self._next_number)
                if missing and samples:  # a reading has no gap in it, so the rest must wait
                    break
                lost += missing
                self._next_number = number + 1
                samples.append(counts)
            del lines[0]
        self._unread = b"\n".join([*lines, incomplete])
        if not samples and not markers:
            return None
        data = np.array(samples, float).reshape(-1, len(self.layout.channels))
        return Reading(data.T, lost=lost, markers=markers)  # (channels, samples)

    def close(self) -> None:
        self._serial.close()

    def _read_lines(self) -> list[bytes]:
        """Returns the unread lines. The last is incomplete, and may be empty."""
        # If the cable is pulled this raises an OSError, and dyadlink opens the driver again.
        lines = (self._unread + self._serial.read(MAX_LINE_BYTES)).split(b"\n")
        lines[-1] = lines[-1][-MAX_LINE_BYTES:]
        if self._is_first_line and len(lines) > 1:  # we may have joined in its middle
            self._is_first_line = False
            del lines[0]
        return lines

    def _parse(self, line: bytes) -> list[int] | None:
        """Returns None for a garbled line, which the next one's number then shows as lost."""
        try:
            numbers = [int(part) for part in line.split(b",")]
        except ValueError:
            return None
        return numbers if len(numbers) == 1 + len(self.layout.channels) else None
