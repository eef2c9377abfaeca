"""One block of a site's microphones, as it crosses the link: a header, then 16-bit samples."""

import struct
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.streaming.messages import PROTOCOL_VERSION

# Protocol version, the sender's run, first frame, nominal rate, session time, measured period.
HEADER = struct.Struct("<BIQIdd")
MAX_FRAMES = 4096
SCALE = 32768


class Packet(NamedTuple):
    """`sound` is (microphones, frames). `time_s` is when its first frame was captured."""

    run: int
    first: int
    sfreq: int
    time_s: float
    period_s: float
    sound: Floats


def encode(packet: Packet) -> bytes:
    samples = np.rint(packet.sound * SCALE).clip(-SCALE, SCALE - 1).astype("<i2")
    return HEADER.pack(PROTOCOL_VERSION, *packet[:5]) + samples.tobytes()


def peek(payload: bytes) -> tuple[int, int]:
    """The run and the first frame, which is enough to know a second copy by."""
    if len(payload) <= HEADER.size:
        raise ValueError("no samples")
    _, run, first, *_ = HEADER.unpack_from(payload)
    return run, first


def decode(payload: bytes, n_microphones: int) -> Packet:
    """Raises ValueError on anything that is not a packet of that many microphones."""
    peek(payload)
    version, run, first, sfreq, time_s, period_s = HEADER.unpack_from(payload)
    samples = np.frombuffer(payload, "<i2", offset=HEADER.size).reshape(n_microphones, -1)
    if not (
        version == PROTOCOL_VERSION
        and first < 2**48
        and 1000 <= sfreq <= 384_000
        and abs(time_s) < 1e10
        and 0.9 < period_s * sfreq < 1.1
        and samples.shape[1] <= MAX_FRAMES
    ):
        raise ValueError("a header that cannot be right")
    return Packet(run, first, sfreq, time_s, period_s, samples * np.float32(1 / SCALE))
