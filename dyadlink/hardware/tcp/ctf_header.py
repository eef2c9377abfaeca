"""Reads the channels of the big-endian .res4 file that ctf2ft puts into a FieldTrip header."""

import math
import re
import struct

import numpy as np
from mne.io.constants import FIFF

from dyadlink.hardware.tcp.channel_checks import as_text
from dyadlink.hardware.tcp.neuromag_header import MAX_DESCRIBED_CHANNELS, InfoFields
from dyadlink.signals import Floats

SIGNATURES = (b"MEG41RS", b"MEG42RS")
# Offsets in the file. After the description come the filters, the names and the sensors.
N_CHANNELS_AT = 1292
DESCRIPTION_SIZE_AT = 1836
DESCRIPTION_AT = 1844
# A filter has these bytes, then its number of parameters, and then each as a double.
FILTER_BYTES = 16
PARAMETER_BYTES = 8
NAME_BYTES = 32
# A name ends at a control character, a space, or the hyphen before the scanner's serial number.
NAME_END = re.compile(rb"[\x00-\x20-]")
# Of a sensor's coils, only the first two matter. Positions are in cm, in the dewar's frame.
SENSOR = np.dtype(
    {
        "names": [
            *("type", "sensor_gain", "q_gain", "io_gain", "grade"),
            *("position", "normal", "second_position"),
        ],
        "formats": ["u1", ">f8", ">f8", ">f8", "u1", "(3,)>f8", "(3,)>f8", "(3,)>f8"],
        "offsets": [1, 8, 16, 24, 43, 48, 80, 128],
        "itemsize": 1328,
    }
)
# The types of sensor.
REFERENCE_MAGNETOMETER = 0
REFERENCE_GRADIOMETER = 1
MEG = 5
EEG = 9
TRIGGER = 11
COIL_TYPES = {
    REFERENCE_MAGNETOMETER: FIFF.FIFFV_COIL_CTF_REF_MAG,
    REFERENCE_GRADIOMETER: FIFF.FIFFV_COIL_CTF_REF_GRAD,
    MEG: FIFF.FIFFV_COIL_CTF_GRAD,
}
# MNE keeps the compensation grade in the upper half of the coil type.
GRADE_SHIFT = 16
# A gradiometer is off-diagonal if the cosine between its baseline and its normal is below this.
MAX_OFF_DIAGONAL_COSINE = 1e-3
# MNE's device frame is the dewar's, turned by 45 degrees and moved down by 19 cm.
ROTATION = np.array([[1, -1, 0], [1, 1, 0], [0, 0, math.sqrt(2)]]) / math.sqrt(2)
SHIFT_M = np.array([0, 0, 0.19])


def read(res4: bytes) -> list[InfoFields]:
    """Returns each channel's entries for an `mne.Info`."""
    n_channels = _read_count(res4, N_CHANNELS_AT)
    if not res4.startswith(SIGNATURES) or n_channels > MAX_DESCRIBED_CHANNELS:
        raise ValueError("not a .res4 file")
    (description_size,) = struct.unpack_from(">I", res4, DESCRIPTION_SIZE_AT)
    names_at = _skip_filters(res4, DESCRIPTION_AT + description_size)
    names = np.frombuffer(res4, f"S{NAME_BYTES}", n_channels, names_at)
    sensors = np.frombuffer(res4, SENSOR, n_channels, names_at + names.nbytes)
    return [
        _read_channel(as_text(NAME_END.split(name)[0]), sensor)
        for name, sensor in zip(names, sensors, strict=True)
    ]


def _read_count(res4: bytes, offset: int) -> int:
    return int(struct.unpack_from(">H", res4, offset)[0])


def _skip_filters(res4: bytes, offset: int) -> int:
    """Returns the offset after the list of filters."""
    count_bytes = struct.calcsize(">H")
    n_filters = _read_count(res4, offset)
    offset += count_bytes
    for _ in range(n_filters):
        n_parameters = _read_count(res4, offset + FILTER_BYTES)
        offset += FILTER_BYTES + count_bytes + n_parameters * PARAMETER_BYTES
    return offset


def _read_channel(name: str, sensor: np.void) -> InfoFields:
    gain = sensor["io_gain"] / (sensor["q_gain"] * sensor["sensor_gain"])
    channel: InfoFields = {"ch_name": name, "cal": float(gain), "range": 1.0}
    if sensor["type"] == TRIGGER or name.startswith("UPPT"):
        channel["kind"] = FIFF.FIFFV_STIM_CH
    elif sensor["type"] == EEG:
        channel["kind"] = FIFF.FIFFV_EEG_CH
        channel["coil_type"] = FIFF.FIFFV_COIL_EEG
        channel["unit"] = FIFF.FIFF_UNIT_V
    elif sensor["type"] in COIL_TYPES:
        channel |= _read_coil(sensor)
    return channel


def _read_coil(sensor: np.void) -> InfoFields:
    """Returns a magnetic sensor's kind, coil type, and `loc` in MNE's device frame."""
    # A sensor with a positive gain points the other way.
    normal = -np.sign(sensor["sensor_gain"]) * _unit_vector(sensor["normal"])
    baseline_cm = sensor["position"] - sensor["second_position"]
    centre_m = sensor["position"] / 100
    is_off_diagonal = (
        sensor["type"] == REFERENCE_GRADIOMETER
        and abs(_unit_vector(baseline_cm) @ normal) < MAX_OFF_DIAGONAL_COSINE
    )
    if is_off_diagonal:
        coil_type = FIFF.FIFFV_COIL_CTF_OFFDIAG_REF_GRAD
        x_axis = _unit_vector(baseline_cm)
        centre_m = centre_m - baseline_cm / 200  # midway between the coils
    else:
        coil_type = COIL_TYPES[sensor["type"]]
        # The coil is round, so any direction in its plane will do.
        least_parallel = np.eye(3)[np.argmin(np.abs(normal))]
        x_axis = _unit_vector(np.cross(normal, least_parallel))
    axes = np.array([x_axis, np.cross(normal, x_axis), normal]) @ ROTATION.T
    return {
        "kind": FIFF.FIFFV_MEG_CH if sensor["type"] == MEG else FIFF.FIFFV_REF_MEG_CH,
        "unit": FIFF.FIFF_UNIT_T,
        "coil_type": int(coil_type) | (int(sensor["grade"]) << GRADE_SHIFT),
        "loc": np.concatenate([ROTATION @ centre_m + SHIFT_M, axes.ravel()]),
        "coord_frame": FIFF.FIFFV_COORD_DEVICE,
    }


def _unit_vector(vector: Floats) -> Floats:
    return np.asarray(vector / np.linalg.norm(vector))
