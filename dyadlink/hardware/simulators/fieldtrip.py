"""Stands in for a FieldTrip buffer that neuromag2ft or ctf2ft fills. Clients cannot write to it."""

import struct
import tempfile
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators.served import ServedRecording
from dyadlink.hardware.simulators.server import POLL_S, Client, SamplePacer
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.channel_checks import MAX_MESSAGE_BYTES, split_marker_text
from dyadlink.hardware.tcp.fieldtrip_decoder import RING_SAMPLES
from dyadlink.hardware.tcp.fieldtrip_messages import FieldtripMessage
from dyadlink.hardware.tcp.neuromag_header import TAG_HEADER_BYTES
from dyadlink.signals import with_ascii_names

# What neuromag2ft delivers at 1 kHz with its shortest --chunksize.
BLOCK_S = 0.029
RING_EVENTS = 100
# As the last index of a request, it means the newest.
NEWEST = 0xFFFFFFFF
# These entries of an mne.Info describe the sensors, and say nothing about the person.
SERVED_INFO = ("chs", "dig", "dev_head_t", "projs", "bads", "highpass", "lowpass", "line_freq")
# A FIF tag's data are all numbers, except for text and for the name that ends a channel's record.
NUMERIC_BYTES = {FIFF.FIFFT_STRING: 0, FIFF.FIFFT_CH_INFO_STRUCT: 80}
# The lower half of a FIF type is that of its elements.
ELEMENT_TYPE_MASK = 0xFFFF


class FieldtripSimulator:
    """Serves a recording as a FieldTrip buffer that holds the last `ring` samples.

    A CTF recording is sent as counts with its .res4, and any other as floats with FIF tags. Each
    client's thread calls `serve`.
    """

    def __init__(
        self, served: ServedRecording, block_s: float = BLOCK_S, ring: int = RING_SAMPLES
    ) -> None:
        self._served = served
        self._ring = ring
        self.pace = SamplePacer(served.layout.sfreq, block_s)
        self._dtype: np.dtype[Any] = np.dtype("<i4" if served.res4 else served.layout.dtype)
        self._type_code = ft.TYPES.index(self._dtype)
        self._chunks = _header_chunks(served)
        self._lock = threading.Lock()  # for the three below
        self._events: deque[bytes] = deque(maxlen=RING_EVENTS)
        self._n_samples = 0
        self._n_events = 0
        self.keys: dict[str, object] = {}
        self.remarks: list[str] = []

    def serve(self, client: Client) -> None:
        """Answers a client's requests until it disconnects."""
        requests = ft.MessageDecoder()
        while True:
            try:
                while (request := requests.next_message()) is None:
                    requests.feed(client.receive())
            except DyadlinkError:  # FieldTrip's own server disconnects too
                raise ConnectionAbortedError from None
            if request.command == ft.WAIT_DAT and len(request.body) == ft.WAIT.size:
                self._wait(client, *ft.WAIT.unpack(request.body))
            client.send(self.answer(request, self.pace.begin()).encode())

    def answer(self, request: FieldtripMessage, n_written: int) -> FieldtripMessage:
        """Returns the reply to a request at the time when `n_written` samples have been written."""
        with self._lock:
            self._advance_to(n_written)
            n_samples = self._n_samples
            n_events = self._n_events
            events = list(self._events)
        command, body = request
        if command == ft.WAIT_DAT and len(body) == ft.WAIT.size:
            return FieldtripMessage(ft.WAIT_OK, ft.PAIR.pack(n_samples, n_events))
        reply = None
        if command == ft.GET_HDR:
            reply = self._encode_header(n_samples, n_events)
        elif command == ft.GET_DAT:
            reply = self._encode_samples(_requested(body, n_samples, self._ring))
        elif command == ft.GET_EVT and (wanted := _requested(body, n_events, RING_EVENTS)):
            oldest = n_events - len(events)
            reply = b"".join(events[wanted.start - oldest : wanted.stop - oldest])
        if reply is None:
            error_of_its_family = (command & 0xFF00) | (ft.GET_ERR & 0xFF)
            return FieldtripMessage(error_of_its_family)
        return FieldtripMessage(ft.GET_OK, reply)

    def _wait(self, client: Client, n_samples: int, n_events: int, timeout_ms: int) -> None:
        """Waits until there are more samples or events than these, or for the timeout."""
        deadline_s = time.monotonic() + timeout_ms / 1000
        while (n_written := self.pace.begin()) <= n_samples and time.monotonic() < deadline_s:
            client.check()
            with self._lock:
                self._advance_to(n_written)
            if self._n_events > n_events:
                return
            remaining_s = max(0.0, deadline_s - time.monotonic())
            self.pace.sleep_until(n_written + self.pace.block, min(POLL_S, remaining_s))

    def _advance_to(self, n_samples: int) -> None:
        """Writes the events up to this sample into the buffer."""
        if n_samples <= self._n_samples:
            return
        for sample, text in self._served.markers(self._n_samples, n_samples):
            self._events.append(_encode_event(int(sample), text))
            self._n_events += 1
        self._n_samples = n_samples

    def _encode_header(self, n_samples: int, n_events: int) -> bytes:
        layout = self._served.layout
        fields = (len(layout.channels), n_samples, n_events, layout.sfreq, self._type_code)
        return ft.HEADER.pack(*fields, len(self._chunks)) + self._chunks

    def _encode_samples(self, wanted: range) -> bytes | None:
        n_channels = len(self._served.layout.channels)
        size = len(wanted) * n_channels * self._dtype.itemsize
        if not 0 < size <= MAX_MESSAGE_BYTES:
            return None
        values = self._served.read(wanted.start, wanted.stop).T
        if self._served.res4:
            values = np.rint(values / [channel["cal"] for channel in self._served.info["chs"]])
        fields = ft.DATA.pack(n_channels, len(wanted), self._type_code, size)
        return fields + values.astype(self._dtype, order="C").tobytes()


def _requested(body: bytes, n_written: int, n_held: int) -> range:
    """Returns the indices that a request asks for, or none unless the buffer holds them all."""
    oldest = max(0, n_written - n_held)
    first, last = ft.PAIR.unpack(body) if len(body) == ft.PAIR.size else (oldest, NEWEST)
    if last == NEWEST:
        last = n_written - 1
    if first < oldest or last >= n_written:
        return range(0)
    return range(first, last + 1)


def _encode_event(sample: int, text: str) -> bytes:
    kind, value = (part.encode() for part in split_marker_text(text))
    lengths = (ft.TEXT_CODE, len(kind), ft.TEXT_CODE, len(value))
    return ft.EVENT.pack(*lengths, sample % 2**31, 0, 0, len(kind + value)) + kind + value


def _header_chunks(served: ServedRecording) -> bytes:
    names = [channel.name for channel in served.layout.channels]
    if served.res4:
        names = [name.partition("-")[0] for name in names]  # without the serial number
        sensors = _chunk(ft.CTF_RES4, served.res4)
    else:
        sensors = _chunk(ft.NEUROMAG, _fif_tags(with_ascii_names(served.info)))
    return _chunk(ft.NAMES, "".join(f"{name}\0" for name in names).encode()) + sensors


def _chunk(kind: int, data: bytes) -> bytes:
    return ft.CHUNK.pack(kind, len(data)) + data


def _fif_tags(info: mne.Info) -> bytes:
    """Returns the sensors as neuromag2ft sends them: little-endian, with the last block open."""
    fif = _sensors_as_fif(info)
    tags: list[bytes] = []
    offset = 0
    while True:
        header = struct.unpack_from(">4i", fif, offset)
        kind, tag_type, size, _ = header
        offset += TAG_HEADER_BYTES
        data = fif[offset : offset + size]
        offset += size
        if kind == FIFF.FIFF_BLOCK_END and data == struct.pack(">i", FIFF.FIFFB_MEAS):
            return b"".join(tags)
        tags.append(struct.pack("<4i", *header) + _swap_bytes(data, tag_type))


def _sensors_as_fif(info: mne.Info) -> bytes:
    sensors = mne.create_info(info["ch_names"], info["sfreq"], verbose="error")
    with sensors._unlock():
        sensors.update({key: info[key] for key in SERVED_INFO})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "served-info.fif")
        mne.io.write_info(path, sensors, verbose="error")
        return path.read_bytes()


def _swap_bytes(data: bytes, tag_type: int) -> bytes:
    """Reverses the byte order of the numbers in a tag. All but doubles have 4 bytes."""
    n_numeric = NUMERIC_BYTES.get(tag_type, len(data))
    word = "u8" if (tag_type & ELEMENT_TYPE_MASK) == FIFF.FIFFT_DOUBLE else "u4"
    return np.frombuffer(data[:n_numeric], word).byteswap().tobytes() + data[n_numeric:]
