"""Reads the channels of the .res4 file that ctf2ft puts into a FieldTrip header."""

import math
import re
import struct

import numpy as np
from mne.io.constants import FIFF

from dyadlink.hardware.tcp.channel_checks import as_text
from dyadlink.hardware.tcp.neuromag_header import Record
from dyadlink.signals import MAX_CHANNELS, Floats

N_CHANNELS_AT = 1292
DESCRIPTION_SIZE_AT = 1836
DESCRIPTION_AT = 1844
NAME_BYTES = 32
# Of a channel's coils the first two matter. Each is a position in cm and a direction.
SENSOR = np.dtype(
    {
        "names": ["type", "sensor_gain", "q_gain", "io_gain", "grade", "at", "normal", "second_at"],
        "formats": ["u1", ">f8", ">f8", ">f8", "u1", "(3,)>f8", "(3,)>f8", "(3,)>f8"],
        "offsets": [1, 8, 16, 24, 43, 48, 80, 128],
        "itemsize": 1328,
    }
)
REFERENCE_MAGNETOMETER = 0
REFERENCE_GRADIOMETER = 1
MEG = 5
EEG = 9
TRIGGER = 11
COILS = {
    REFERENCE_MAGNETOMETER: FIFF.FIFFV_COIL_CTF_REF_MAG,
    REFERENCE_GRADIOMETER: FIFF.FIFFV_COIL_CTF_REF_GRAD,
    MEG: FIFF.FIFFV_COIL_CTF_GRAD,
}
# MNE's device frame is the dewar's, turned by 45 degrees and moved down by 19 cm.
TURN = np.array([[1, -1, 0], [1, 1, 0], [0, 0, math.sqrt(2)]]) / math.sqrt(2)
SHIFT_M = np.array([0, 0, 0.19])


def read(res4: bytes) -> list[Record]:
    (count,) = struct.unpack_from(">H", res4, N_CHANNELS_AT)
    if not res4.startswith((b"MEG41RS", b"MEG42RS")) or count > 2 * MAX_CHANNELS:
        raise ValueError
    at = DESCRIPTION_AT + struct.unpack_from(">I", res4, DESCRIPTION_SIZE_AT)[0]
    (n_filters,) = struct.unpack_from(">H", res4, at)
    at = at + 2
    for _ in range(n_filters):
        at += 18 + 8 * struct.unpack_from(">H", res4, at + 16)[0]
    names = np.frombuffer(res4, f"S{NAME_BYTES}", count, at)
    sensors = np.frombuffer(res4, SENSOR, count, at + names.nbytes)
    # After the hyphen comes the scanner's serial number.
    return [
        _channel(as_text(re.split(rb"[\0- -]", name)[0]), sensor)
        for name, sensor in zip(names, sensors, strict=True)
    ]


def _channel(name: str, sensor: np.void) -> Record:
    gain = sensor["io_gain"] / (sensor["q_gain"] * sensor["sensor_gain"])
    record = {"ch_name": name, "cal": float(gain), "range": 1.0}
    if sensor["type"] == TRIGGER or name.startswith("UPPT"):
        return record | {"kind": FIFF.FIFFV_STIM_CH}
    if sensor["type"] == EEG:
        eeg = {"kind": FIFF.FIFFV_EEG_CH, "coil_type": FIFF.FIFFV_COIL_EEG}
        return record | eeg | {"unit": FIFF.FIFF_UNIT_V}
    if sensor["type"] not in COILS:
        return record
    # A sensor with a positive gain looks the other way.
    normal = -np.sign(sensor["sensor_gain"]) * _unit(sensor["normal"])
    centre_m = sensor["at"] / 100
    coil = COILS[sensor["type"]]
    across = _unit(np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))]))
    baseline = sensor["at"] - sensor["second_at"]
    if sensor["type"] == REFERENCE_GRADIOMETER and abs(_unit(baseline) @ normal) < 1e-3:
        across = _unit(baseline)
        centre_m = centre_m - baseline / 200
        coil = FIFF.FIFFV_COIL_CTF_OFFDIAG_REF_GRAD
    axes = np.array([across, np.cross(normal, across), normal]) @ TURN.T
    return record | {
        "kind": FIFF.FIFFV_MEG_CH if sensor["type"] == MEG else FIFF.FIFFV_REF_MEG_CH,
        "unit": FIFF.FIFF_UNIT_T,
        "coil_type": int(coil) | int(sensor["grade"]) << 16,
        "loc": np.concatenate([TURN @ centre_m + SHIFT_M, axes.ravel()]),
        "coord_frame": FIFF.FIFFV_COORD_DEVICE,
    }


def _unit(vector: Floats) -> Floats:
    return np.asarray(vector / np.linalg.norm(vector))
