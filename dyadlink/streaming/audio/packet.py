"""One block of a site's microphones, as it crosses the link: a header, then 16-bit samples."""

import struct
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.streaming.codec import PROTOCOL_VERSION

# Protocol version, the sender's run, first frame, nominal rate, session time, measured period.
HEADER = struct.Struct("<BIQIdd")
MAX_FRAMES = 4096
SCALE = 32768
# As arrays, which NumPy takes far quicker than numbers.
_SCALE, _STEP, _LOWEST, _HIGHEST = (
    np.array(number, np.float32) for number in (SCALE, 1 / SCALE, -SCALE, SCALE - 1)
)


class Packet(NamedTuple):
    """`sound` is (microphones, frames). `time_s` is when its first frame was captured."""

    run: int
    first: int
    sfreq: int
    time_s: float
    period_s: float
    sound: Floats


def encode(packet: Packet) -> bytes:
    scaled = np.minimum(np.maximum(packet.sound * _SCALE, _LOWEST), _HIGHEST)
    samples: bytes = np.rint(scaled).astype("<i2").tobytes()
    return HEADER.pack(PROTOCOL_VERSION, *packet[:5]) + samples


def peek(payload: bytes) -> tuple[int, int]:
    """The run and the first frame, which is enough to know a second copy by."""
    if len(payload) <= HEADER.size:
        raise ValueError("no samples")
    return HEADER.unpack_from(payload)[1:3]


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
    return Packet(run, first, sfreq, time_s, period_s, samples.astype(np.float32) * _STEP)
