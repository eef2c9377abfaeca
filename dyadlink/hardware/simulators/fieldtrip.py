"""Stands in for a FieldTrip buffer that neuromag2ft or ctf2ft fills. Nobody can write to it."""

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
from dyadlink.hardware.simulators.server import LOOK_S, Client, SamplePacer
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.channel_checks import MAX_MESSAGE_BYTES
from dyadlink.hardware.tcp.fieldtrip_decoder import RING_SAMPLES
from dyadlink.hardware.tcp.fieldtrip_messages import FieldtripMessage
from dyadlink.signals import with_ascii_names

# What neuromag2ft gives at 1 kHz with its shortest --chunksize.
BLOCK_S = 0.029
RING_EVENTS = 100
NEWEST = 0xFFFFFFFF
SERVED_INFO = ("chs", "dig", "dev_head_t", "projs", "bads", "highpass", "lowpass", "line_freq")


class FieldtripSimulator:
    """A CTF recording goes as counts with its .res4, and any other as floats with FIF tags."""

    def __init__(
        self, served: ServedRecording, block_s: float = BLOCK_S, ring: int = RING_SAMPLES
    ) -> None:
        self._served = served
        self._ring = ring
        layout = served.layout
        self.pace = SamplePacer(layout.sfreq, block_s)
        names = [channel.name for channel in layout.channels]
        self._dtype: np.dtype[Any] = np.dtype("<i4" if served.res4 else layout.dtype)
        if served.res4:
            names = [name.partition("-")[0] for name in names]
            chunk = ft.CTF_RES4, served.res4
        else:
            chunk = ft.NEUROMAG, _fif_tags(with_ascii_names(served.info))
        chunks = ((ft.NAMES, "".join(f"{name}\0" for name in names).encode()), chunk)
        self._chunks = b"".join(ft.CHUNK.pack(kind, len(data)) + data for kind, data in chunks)
        self._events: deque[bytes] = deque(maxlen=RING_EVENTS)
        self._n_samples = 0
        self._n_events = 0
        self._lock = threading.Lock()
        self.keys: dict[str, object] = {}
        self.remarks: list[str] = []

    def talk(self, client: Client) -> None:
        requests = ft.MessageDecoder()
        while True:
            try:
                while (request := requests.take()) is None:
                    requests.feed(client.receive())
            except DyadlinkError:  # FieldTrip's own server hangs up too
                raise ConnectionAbortedError from None
            if request.command == ft.WAIT_DAT and len(request.body) == ft.WAIT.size:
                self._wait(client, *ft.WAIT.unpack(request.body))
            client.send(self.answer(request, self.pace.begin()).encode())

    def answer(self, request: FieldtripMessage, n_samples: int) -> FieldtripMessage:
        """The reply, once that many samples have been written."""
        with self._lock:
            self._write_events(n_samples)
            counts = (self._n_samples, self._n_events)
            events = list(self._events)
        layout = self._served.layout
        (command, body) = request
        code = ft.TYPES.index(self._dtype)
        n_channels = len(layout.channels)
        if command == ft.GET_HDR:
            fields = ft.HEADER.pack(n_channels, *counts, layout.sfreq, code, len(self._chunks))
            return FieldtripMessage(ft.GET_OK, fields + self._chunks)
        if command == ft.WAIT_DAT and len(body) == ft.WAIT.size:
            return FieldtripMessage(ft.WAIT_OK, ft.PAIR.pack(*counts))
        if command == ft.GET_EVT and (wanted := _asked(body, counts[1], RING_EVENTS)):
            held = counts[1] - len(events)
            return FieldtripMessage(
                ft.GET_OK, b"".join(events[wanted.start - held : wanted.stop - held])
            )
        wanted = _asked(body, counts[0], self._ring)
        size = len(wanted) * n_channels * self._dtype.itemsize
        if command == ft.GET_DAT and 0 < size <= MAX_MESSAGE_BYTES:
            fields = ft.DATA.pack(n_channels, len(wanted), code, size)
            return FieldtripMessage(ft.GET_OK, fields + self._values(wanted))
        return FieldtripMessage(command & 0xFF00 | ft.GET_ERR & 0xFF)

    def _wait(self, client: Client, n_samples: int, n_events: int, timeout_ms: int) -> None:
        until_s = time.monotonic() + timeout_ms / 1000
        block = self.pace.block
        while (count := self.pace.begin()) <= n_samples and time.monotonic() < until_s:
            client.check()
            with self._lock:
                self._write_events(count)
            if self._n_events > n_events:
                return
            self.pace.sleep_until(count + block, max(0.0, min(LOOK_S, until_s - time.monotonic())))

    def _write_events(self, n_samples: int) -> None:
        if n_samples <= self._n_samples:
            return
        for sample, text in self._served.markers(self._n_samples, n_samples):
            parts = text.partition("/") if text.strip("/") == text else (text, "", "")
            kind, _, value = (part.encode() for part in parts)
            fields = 0, len(kind), 0, len(value), int(sample) % 2**31, 0, 0, len(kind + value)
            self._events.append(ft.EVENT.pack(*fields) + kind + value)
            self._n_events += 1
        self._n_samples = n_samples

    def _values(self, wanted: range) -> bytes:
        values = self._served.read(wanted.start, wanted.stop).T
        if self._served.res4:
            values = np.rint(values / [channel["cal"] for channel in self._served.info["chs"]])
        return values.astype(self._dtype, order="C").tobytes()


def _asked(body: bytes, count: int, ring: int) -> range:
    """Empty unless the buffer holds them all."""
    oldest = max(0, count - ring)
    first, last = ft.PAIR.unpack(body) if len(body) == ft.PAIR.size else (oldest, NEWEST)
    last = count - 1 if last == NEWEST else last
    return range(first, last + 1) if oldest <= first and last < count else range(0)


def _fif_tags(info: mne.Info) -> bytes:
    """The sensors and nothing on the person, little-endian and with the measurement left open."""
    sensors = mne.create_info(info["ch_names"], info["sfreq"], verbose="error")
    with sensors._unlock():
        sensors.update({key: info[key] for key in SERVED_INFO})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "served-info.fif")
        mne.io.write_info(path, sensors, verbose="error")
        fif = path.read_bytes()
    tags = list[bytes]()
    at = 0
    while True:
        kind, tag_type, size, following = struct.unpack_from(">4i", fif, at)
        data = fif[at + 16 : at + 16 + size]
        at = at + 16 + size
        if kind == FIFF.FIFF_BLOCK_END and data == struct.pack(">i", FIFF.FIFFB_MEAS):
            return b"".join(tags)
        # All are made of 4-byte numbers, but for text, doubles and the name that ends a channel.
        numbers = {FIFF.FIFFT_STRING: 0, FIFF.FIFFT_CH_INFO_STRUCT: 80}.get(tag_type, size)
        word = "u8" if tag_type & 0xFFFF == FIFF.FIFFT_DOUBLE else "u4"
        swapped = np.frombuffer(data[:numbers], word).byteswap().tobytes()
        tags.append(struct.pack("<4i", kind, tag_type, size, following) + swapped + data[numbers:])
