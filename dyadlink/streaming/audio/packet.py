"""One block of a site's microphones, as it crosses the link: a header, then 16-bit samples."""

import struct
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Floats
from dyadlink.streaming.codec import PROTOCOL_VERSION
from dyadlink.streaming.messages import MAX_TIME_S

# The protocol version, and then a `Packet`'s fields but the last.
HEADER = struct.Struct("<BIQIdd")
# What a valid packet can have. Frame numbers stay exact as floats, with room for a fraction.
MAX_FRAMES = 4096
MAX_FIRST_FRAME = 2**48
MIN_SFREQ = 1000
MAX_SFREQ = 384_000
# The effective sampling rate is within a tenth of the nominal one.
MIN_PERIOD_RATIO = 0.9
MAX_PERIOD_RATIO = 1.1
# Full scale, as a 16-bit number.
SCALE = 32768
# As arrays, which NumPy takes far quicker than numbers.
_SCALE = np.array(SCALE, np.float32)
_STEP = np.array(1 / SCALE, np.float32)
_LOWEST = np.array(-SCALE, np.float32)
_HIGHEST = np.array(SCALE - 1, np.float32)


class Packet(NamedTuple):
    """One block of audio, as (microphones, frames).

    `instance_id` identifies the sender's audio process, whose frames are numbered from 0. `sfreq`
    is the nominal sampling rate. The first frame was captured at `time_s`, and `period_s` is the
    measured time between frames, both in session time.
    """

    instance_id: int
    first_frame: int
    sfreq: int
    time_s: float
    period_s: float
    audio: Floats


def encode(packet: Packet) -> bytes:
    scaled = np.minimum(np.maximum(packet.audio * _SCALE, _LOWEST), _HIGHEST)
    samples: bytes = np.rint(scaled).astype("<i2").tobytes()
    return HEADER.pack(PROTOCOL_VERSION, *packet[:-1]) + samples


def peek(payload: bytes) -> tuple[int, int]:
    """Returns the instance id and the first frame, which are enough to recognise a duplicate."""
    if len(payload) <= HEADER.size:
        raise ValueError("no samples")
    return HEADER.unpack_from(payload)[1:3]


def decode(payload: bytes, n_microphones: int) -> Packet:
    """Raises ValueError on anything that is not a packet of that many microphones."""
    if len(payload) <= HEADER.size:
        raise ValueError("no samples")
    version, instance_id, first_frame, sfreq, time_s, period_s = HEADER.unpack_from(payload)
    samples = np.frombuffer(payload, "<i2", offset=HEADER.size).reshape(n_microphones, -1)
    is_valid = (
        version == PROTOCOL_VERSION
        and first_frame < MAX_FIRST_FRAME
        and MIN_SFREQ <= sfreq <= MAX_SFREQ
        and abs(time_s) < MAX_TIME_S
        and MIN_PERIOD_RATIO < period_s * sfreq < MAX_PERIOD_RATIO
        and samples.shape[1] <= MAX_FRAMES
    )
    if not is_valid:
        raise ValueError("an impossible header")
    audio = samples.astype(np.float32) * _STEP
    return Packet(instance_id, first_frame, sfreq, time_s, period_s, audio)
