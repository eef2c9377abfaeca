"""The client side of the FieldTrip buffer protocol: what to request, and what the replies mean."""

from collections.abc import Callable

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.channel_checks import MAX_MESSAGE_BYTES, marker_text
from dyadlink.hardware.tcp.fieldtrip_header import describe
from dyadlink.hardware.tcp.fieldtrip_messages import FieldtripHeader, FieldtripMessage
from dyadlink.signals import Floats

# How long the server may wait for new samples before it replies.
WAIT_MS = 100
MAX_REQUEST_BYTES = MAX_MESSAGE_BYTES // 2
# The ring buffer of FieldTrip's own server: so many samples up to so many channels, then bytes.
RING_SAMPLES = 600_000
RING_CHANNELS = 256
RING_BYTES = 512 << 20
RESTARTED = "The buffer has begun a new measurement. Leave the acquisition running."
EVENTS_LOST = "The buffer dropped events before they could be read. Write fewer of them at once."

# Sends a request, and returns its reply.
Ask = Callable[[FieldtripMessage], FieldtripMessage]


def ask_header(ask: Ask) -> FieldtripHeader | None:
    """Returns the buffer's header, or None if none has been written yet."""
    reply = ask(FieldtripMessage(ft.GET_HDR))
    return ft.read_header(reply.body) if reply.command == ft.GET_OK else None


class FieldtripDecoder:
    """Reads one measurement from a buffer, starting after the samples that `header` counts."""

    def __init__(self, header: FieldtripHeader, ask: Ask) -> None:
        self._header = header
        self._ask = ask
        self.layout, self.info, self._scales = describe(header)
        self._max_request_samples = MAX_REQUEST_BYTES // header.sample_bytes
        self._n_written = header.n_samples
        self._next_sample = header.n_samples
        self._next_event = header.n_events
        self._trigger_names = {c.name for c in self.layout.channels if c.type == "stim"}
        self._problems: tuple[str, ...] = ()

    @property
    def n_unread(self) -> int:
        """How many of the announced samples did not fit into the last reading."""
        return self._n_written - self._next_sample

    def next_reading(self) -> Reading | None:
        """Returns the new samples and events. The server waits up to `WAIT_MS` for some."""
        n_written, n_events = self._wait_for_counts()
        if self._has_restarted(n_written):
            raise DyadlinkError(RESTARTED)
        self._n_written = n_written
        if n_written == self._next_sample and n_events == self._next_event:
            return None
        expected = self._next_sample
        first, data = self._get_samples()
        markers = [
            DeviceMarker(event.sample - first, marker_text(event.kind, event.value))
            for event in self._get_events(n_events)
            if event.kind not in self._trigger_names  # those channels become markers themselves
        ]
        return Reading(data.T, lost=first - expected, markers=markers, problems=self._problems)

    def _wait_for_counts(self) -> tuple[int, int]:
        """Returns how many samples and events have been written in all."""
        thresholds = ft.WAIT.pack(self._next_sample, self._next_event, WAIT_MS)
        reply = self._ask(FieldtripMessage(ft.WAIT_DAT, thresholds))
        if reply.command == ft.WAIT_OK and len(reply.body) == ft.PAIR.size:
            n_written, n_events = ft.PAIR.unpack(reply.body)
            return n_written, n_events
        # EEGsynth's server replies with an error at the timeout, and FieldTrip's with no header.
        header = ask_header(self._ask)
        if header is None or header != self._header:
            raise DyadlinkError(RESTARTED)
        return header.n_samples, header.n_events

    def _has_restarted(self, n_written: int) -> bool:
        """A new header resets the count to 0. If it was 0 already, only the header shows that."""
        if self._n_written == 0 and n_written > 0:
            return ask_header(self._ask) != self._header
        return n_written < self._n_written

    def _get_samples(self) -> tuple[int, Floats]:
        """Returns the first unread sample that is still held, and (samples, channels) from it."""
        header = self._header
        first = self._next_sample
        while first < self._n_written:
            begin = safe_begin(first, header)
            stop = min(self._n_written, first + self._max_request_samples)
            reply = self._ask(FieldtripMessage(ft.GET_DAT, ft.PAIR.pack(begin, stop - 1)))
            if reply.command == ft.GET_OK:
                values = ft.read_samples(reply.body, header, stop - begin)[first - begin :]
                data = np.empty(values.shape, self.layout.dtype)
                with np.errstate(all="ignore"):  # the values may be NaN, infinite or huge
                    np.multiply(values, self._scales, out=data)
                self._next_sample = stop
                return first, data
            # They have been overwritten. No request tells what is left, so skip half and retry.
            first += (self._n_written - first + 1) // 2
        self._next_sample = first
        return first, np.empty((0, header.n_channels), self.layout.dtype)

    def _get_events(self, n_events: int) -> list[ft.FieldtripEvent]:
        was_flushed = n_events < self._next_event
        first = 0 if was_flushed else self._next_event
        while first < n_events:
            stop = min(n_events, first + ft.MAX_EVENTS)
            reply = self._ask(FieldtripMessage(ft.GET_EVT, ft.PAIR.pack(first, stop - 1)))
            if reply.command == ft.GET_OK:
                self._next_event = stop
                return ft.read_events(reply.body)
            # They have been overwritten: skip a quarter and retry.
            first += (n_events - first + 3) // 4
            self._problems = (EVENTS_LOST,)
        self._next_event = n_events
        return []


def safe_begin(first: int, header: FieldtripHeader) -> int:
    """Returns the sample at which to begin a request for `first` onwards: that or a little before.

    FieldTrip's server finds a sample in its ring buffer with 32-bit floats. After 2**24 samples
    those round up just before the ring's end, and it reads from outside it.
    """
    ring_samples = RING_SAMPLES
    if header.n_channels > RING_CHANNELS:
        ring_samples = RING_BYTES // header.sample_bytes
    while int(np.float32(first) / np.float32(ring_samples)) * ring_samples > first:
        first -= 1
    return first
