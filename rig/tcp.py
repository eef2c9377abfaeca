"""Servers on loopback for the drivers that read a TCP port, and what MNE reads to compare with."""

import contextlib
import socket
import struct
import threading

import mne
import numpy as np

from dyadlink.config.amplifiers_tcp import ActiviewAmplifier, FieldtripAmplifier, RdaAmplifier
from dyadlink.hardware.registry import DRIVERS
from dyadlink.hardware.simulators.server import Client, Simulator, listen
from dyadlink.notices import Notices
from rig.waiting import wait_for

TABLES = {"rda": RdaAmplifier, "actiview": ActiviewAmplifier, "fieldtrip": FieldtripAmplifier}
GUID = bytes.fromhex("8E 45 58 43 96 C9 86 4C AF 4A 98 BB F6 C9 14 50")


def read_raw(path):
    options = {"allow_maxshield": "yes"} if path.suffix == ".fif" else {}
    return mne.io.read_raw(path, verbose="error", **options)


def annotations(raw):
    """As (sample, text)."""
    samples = np.rint((raw.annotations.onset - raw.first_time) * raw.info["sfreq"]).astype(int)
    return list(zip(samples.tolist(), map(str, raw.annotations.description), strict=True))


def fragments(data, seed=0):
    """Cut anywhere, into pieces from one byte to 64 kB."""
    rng = np.random.default_rng(seed)
    at = 0
    while at < len(data):
        size = int(2 ** rng.uniform(0, 16))
        yield data[at : at + size]
        at += size


def decode(decoder, data, seed=0):
    """All the readings in these bytes, given in fragments."""
    readings = []
    for fragment in fragments(data, seed):
        decoder.feed(fragment)
        readings += iter(decoder.next_reading, None)
    return readings


def gathered(readings):
    """The samples, and the markers counted from the first of them with the lost ones."""
    markers = []
    count = 0
    for reading in readings:
        count += reading.lost
        markers += [(count + sample, text) for sample, text in reading.markers]
        count += reading.data.shape[1]
    return np.concatenate([reading.data for reading in readings], axis=1), markers


def poll_for(device, n_samples):
    readings = []

    def has_enough():
        while sum(r.data.shape[1] for r in readings) < n_samples and (reading := device.poll()):
            readings.append(reading)
        return sum(reading.data.shape[1] for reading in readings) >= n_samples

    wait_for(has_enough, "samples")
    return readings


def rda_message(kind, body=b""):
    return GUID + struct.pack("<II", 24 + len(body), kind) + body


def rda_start(names, resolutions, interval_us=1000.0, encoding="cp1252"):
    fields = struct.pack(f"<Id{len(names)}d", len(names), interval_us, *resolutions)
    return rda_message(1, fields + "".join(f"{name}\0" for name in names).encode(encoding))


def rda_block(number, values, markers=()):
    """Takes (samples, channels) as int16 or float32, and markers as (position, text with zeros)."""
    body = struct.pack("<III", number, len(values), len(markers)) + values.tobytes()
    for position, text in markers:
        body += struct.pack("<IiIi", 16 + len(text.encode()), position, 1, -1) + text.encode()
    return rda_message(2 if values.dtype == np.int16 else 4, body)


class Fragmenting(Client):
    seed = 0

    def send(self, data):
        self.seed += 1
        for fragment in fragments(data, self.seed):
            super().send(fragment)


class Script:
    """A program that sends the first client these bytes and disconnects. The next gets the next."""

    def __init__(self, *talks):
        self._talks = list(talks)

    def serve(self, client):
        client.send(self._talks.pop(0) if self._talks else b"")


def address_of(listener):
    return f"127.0.0.1:{listener.getsockname()[1]}"


@contextlib.contextmanager
def serving(program, listener=None):
    """Yields the address at which the program answers, in fragments."""
    notices = Notices()
    with contextlib.ExitStack() as stack:
        listener = listener or stack.enter_context(listen("127.0.0.1", 0))
        stack.enter_context(Simulator(listener, program, notices, Fragmenting))
        yield address_of(listener)
    assert not notices.failed, notices.active()


@contextlib.contextmanager
def closed_port():
    """An address that is ours, and at which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield address_of(reserved)


def open_driver(driver, address, stop=None, **keys):
    settings = TABLES[driver].model_validate({"driver": driver, "address": address, **keys})
    return contextlib.closing(DRIVERS[driver](settings, stop or threading.Event()))
