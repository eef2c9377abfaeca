"""Follows a FieldTrip buffer: what to ask it next, and what its answers mean."""

from collections.abc import Callable

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.channel_checks import MAX_MESSAGE_BYTES, marker_text
from dyadlink.hardware.tcp.fieldtrip_header import describe
from dyadlink.hardware.tcp.fieldtrip_messages import FieldtripHeader, FieldtripMessage

WAIT_MS = 100
# The size of the ring in FieldTrip's own server.
RING_SAMPLES = 600_000
RING_BYTES = 512 << 20
RING_CHANNELS = 256
RESTARTED = "The buffer has begun a new measurement. Leave the acquisition running."
EVENTS_LOST = "The buffer dropped events before they could be read. Write fewer of them at once."

Ask = Callable[[FieldtripMessage], FieldtripMessage]


def ask_header(ask: Ask) -> FieldtripHeader | None:
    """None until one has been written."""
    reply = ask(FieldtripMessage(ft.GET_HDR))
    return ft.read_header(reply.body) if reply.command == ft.GET_OK else None


class FieldtripDecoder:
    """One measurement, from where `header` says that it stands. `ask` gives a request's reply."""

    def __init__(self, header: FieldtripHeader, ask: Ask) -> None:
        self._header = header
        self._ask = ask
        self.layout, self.info, self._scales = describe(header)
        self._next = self._written = header.n_samples
        self._next_event = header.n_events
        self._trigger_names = {c.name for c in self.layout.channels if c.type == "stim"}
        self._problems: tuple[str, ...] = ()

    def take(self) -> Reading | None:
        """Whatever is new. The server waits a moment for that."""
        written, n_events = self._counts()
        if written < self._written or (written and not self._written and self._is_replaced()):
            raise DyadlinkError(RESTARTED)
        self._written = written
        if written == self._next and n_events == self._next_event:
            return None
        expected = self._next
        first, data = self._samples()
        markers = [
            DeviceMarker(event.sample - first, marker_text(event.kind, event.value))
            for event in self._events(n_events)
            if event.kind not in self._trigger_names  # those channels become markers themselves
        ]
        return Reading(data.T, lost=first - expected, markers=markers, problems=self._problems)

    def _counts(self) -> tuple[int, int]:
        waited = ft.WAIT.pack(self._next, self._next_event, WAIT_MS)
        reply = self._ask(FieldtripMessage(ft.WAIT_DAT, waited))
        if reply.command == ft.WAIT_OK and len(reply.body) == ft.PAIR.size:
            written, n_events = ft.PAIR.unpack(reply.body)
            return written, n_events
        # EEGsynth's server answers so when the time is up, and FieldTrip's when it has no header.
        if (header := ask_header(self._ask)) != self._header or header is None:
            raise DyadlinkError(RESTARTED)
        return header.n_samples, header.n_events

    def _is_replaced(self) -> bool:
        """A new header puts the count back to 0, which does not show if it stood there."""
        return ask_header(self._ask) != self._header

    def _samples(self) -> tuple[int, np.ndarray]:
        header = self._header
        first = self._next
        most = MAX_MESSAGE_BYTES // 2 // (header.n_channels * header.dtype.itemsize)
        while first < self._written:
            begin = safe_begin(first, header)
            stop = min(self._written, first + most)
            reply = self._ask(FieldtripMessage(ft.GET_DAT, ft.PAIR.pack(begin, stop - 1)))
            if reply.command == ft.GET_OK:
                values = ft.read_samples(reply.body, header, stop - begin)[first - begin :]
                data = np.empty(values.shape, self.layout.dtype)
                with np.errstate(all="ignore"):  # any four bytes are a float
                    np.multiply(values, self._scales, out=data)
                self._next = stop
                return first, data
            # They have been overwritten, and no request tells how many the buffer still holds.
            first += (self._written - first + 1) // 2
        self._next = first
        return first, np.empty((0, header.n_channels), self.layout.dtype)

    def _events(self, count: int) -> list[ft.FieldtripEvent]:
        first = self._next_event if count >= self._next_event else 0  # or they were flushed
        while first < count:
            stop = min(count, first + ft.MAX_EVENTS)
            reply = self._ask(FieldtripMessage(ft.GET_EVT, ft.PAIR.pack(first, stop - 1)))
            if reply.command == ft.GET_OK:
                self._next_event = stop
                return ft.read_events(reply.body)
            first += (count - first + 3) // 4
            self._problems = (EVENTS_LOST,)
        self._next_event = count
        return []


def safe_begin(first: int, header: FieldtripHeader) -> int:
    """Where to begin a request for `first` and on.

    FieldTrip's server finds a sample in its ring with 32-bit floats. After 2**24 samples those
    round up just before the ring's end, and it reads from outside it.
    """
    ring = RING_SAMPLES
    if header.n_channels > RING_CHANNELS:
        ring = RING_BYTES // (header.n_channels * header.dtype.itemsize)
    while int(np.float32(first) / np.float32(ring)) * ring > first:
        first -= 1
    return first
