"""Writes a small CTF data set, there being no real one among the test data. MNE reads it."""

import struct

import numpy as np

# Name, type, sensor gain, and where its second coil is from the first, in cm.
SENSORS = [
    ("SCLK01-177", 17, 1.0, None),
    ("BG1-2908", 0, -4.1e7, None),
    ("G11-2908", 1, 3.2e8, "along"),
    ("G12-2908", 1, -3.3e8, "across"),
    ("MLC11-2908", 5, 2.9e9, "along"),
    ("MRT57-2908", 5, -3.4e9, "along"),
    ("EEG001", 9, 5.0, None),
    ("UPPT001", 11, 1.0, None),
]
Q_GAIN = 2.0**20
SFREQ = 1200.0


def res4():
    rng = np.random.default_rng(0)
    description = b"a run\0"
    head = bytearray(b"MEG42RS\0".ljust(1844, b"\0"))
    head[778:786] = b"12:00:00"
    head[1033:1044] = b"01-Jan-2020"
    struct.pack_into(">ih2xddh", head, 1288, 600, len(SENSORS), SFREQ, 0.5, 1)
    struct.pack_into(">i", head, 1836, len(description))
    filters = struct.pack(">h", 2) + struct.pack(">diih", 300, 1, 1, 0)
    filters += struct.pack(">diihd", 60, 1, 3, 1, 2.5)
    names = b""
    records = b""
    for name, kind, gain, second in SENSORS:
        at = rng.normal(0, 8, 3)
        normal = rng.normal(size=3)
        normal /= np.linalg.norm(normal)
        offset = 5 * (np.cross(normal, [0, 0, 1]) if second == "across" else normal)
        coils = struct.pack(">3d8x3d24x", *at, *normal) + struct.pack(">3d", *(at + offset))
        coils = coils if kind in (0, 1, 5) else b""
        q_gain = 1.0 if kind == 11 else Q_GAIN
        record = struct.pack(">hhiddddhh4x", kind, 0, 0, gain, q_gain, 1.0, 0.0, 2, 0) + coils
        names += name.encode().ljust(32, b"\0")
        records += record.ljust(1328, b"\0")
    balance = struct.pack(">h32s4s4xh1550s400s", 1, b"MLC11-2908", b"G1BR", 1, b"BG1-2908", b"")
    return bytes(head) + description + filters + names + records + balance


def write_dataset(folder):
    """Returns its path, and its counts as (channels, samples)."""
    counts = np.random.default_rng(1).integers(-(2**20), 2**20, (len(SENSORS), 600))
    counts[0] = 1 + np.arange(600)
    counts[-1] = 0
    counts[-1, 100:110] = 5
    counts[-1, 300:310] = 2**30 + 1
    path = folder / "run.ds"
    path.mkdir()
    (path / "run.res4").write_bytes(res4())
    (path / "run.meg4").write_bytes(b"MEG41CP\0" + counts.astype(">i4").tobytes())
    return path, counts
