"""Reads the FIF tags that neuromag2ft puts into a FieldTrip header.

MNE cannot: the first chunk is little-endian, and stops with its blocks still open.
"""

import itertools
import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import mne
import numpy as np
from mne._fiff._digitization import DigPoint
from mne.io.constants import FIFF

from dyadlink.hardware.tcp.channel_checks import as_text
from dyadlink.signals import MAX_CHANNELS

# Entries for an mne.Info, or for one of its channels.
InfoFields: TypeAlias = dict[str, Any]

# A scanner may describe more channels than it sends.
MAX_DESCRIBED_CHANNELS = 2 * MAX_CHANNELS
# A digitised head has some hundred points, or some thousand from a laser.
MAX_TAGS = 50_000
MAX_PROJECTORS = 64
# A tag begins with its kind, type, size and a pointer to the next.
TAG_HEADER_BYTES = 16
# A matrix ends with its two sizes and its number of dimensions.
MATRIX_TRAILER_BYTES = 12
NO_BLOCK = 0
CHANNEL_BLOCKS = (NO_BLOCK, FIFF.FIFFB_MEAS, FIFF.FIFFB_MEAS_INFO)
DIG_POINT_BLOCKS = (NO_BLOCK, FIFF.FIFFB_ISOTRAK)
FREQUENCY_KEYS = {
    FIFF.FIFF_LOWPASS: "lowpass",
    FIFF.FIFF_HIGHPASS: "highpass",
    FIFF.FIFF_LINE_FREQ: "line_freq",
}
COORDINATE_FRAMES = {
    FIFF.FIFFV_MEG_CH: FIFF.FIFFV_COORD_DEVICE,
    FIFF.FIFFV_REF_MEG_CH: FIFF.FIFFV_COORD_DEVICE,
    FIFF.FIFFV_EEG_CH: FIFF.FIFFV_COORD_HEAD,
}
# A device-to-head transform is used only if it is a rotation within this, and moves less than this.
ROTATION_TOLERANCE = 0.01
MAX_TRANSLATION_M = 2


class _FifTag(NamedTuple):
    """One tag, with the kind of the innermost block around it and `struct`'s byte order."""

    block: int
    kind: int
    byte_order: str
    data: bytes

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(self.byte_order + layout, self.data)

    def names(self) -> list[str]:
        return as_text(self.data).split(":", MAX_CHANNELS)


def read(header: bytes, isotrak: bytes, hpi_result: bytes) -> tuple[list[InfoFields], InfoFields]:
    """Returns each channel's entries for an `mne.Info`, and its other entries."""
    channels: list[InfoFields] = []
    fields: InfoFields = {}
    points: dict[tuple[int, int], DigPoint] = {}
    projectors: list[mne.Projection] = []
    projector_tags: dict[int, _FifTag] = {}  # of the one being read, by kind
    for tag in itertools.chain(_read_tags(header), _read_tags(isotrak), _read_tags(hpi_result)):
        if tag.kind == FIFF.FIFF_CH_INFO and tag.block in CHANNEL_BLOCKS:
            channels.append(_read_channel(tag))
            if len(channels) > MAX_DESCRIBED_CHANNELS:
                raise ValueError("too many channels")
        elif tag.kind in FREQUENCY_KEYS:
            (frequency_hz,) = tag.unpack("f")
            if math.isfinite(frequency_hz):
                fields[FREQUENCY_KEYS[tag.kind]] = frequency_hz
        elif tag.kind == FIFF.FIFF_DIG_POINT and tag.block in DIG_POINT_BLOCKS:
            point = _read_dig_point(tag)
            points[point["kind"], point["ident"]] = point
        elif tag.kind == FIFF.FIFF_COORD_TRANS:
            transform = _read_device_to_head(tag)
            if transform is not None:
                fields["dev_head_t"] = transform
        elif tag.kind == FIFF.FIFF_MNE_CH_NAME_LIST and tag.block == FIFF.FIFFB_MNE_BAD_CHANNELS:
            fields["bads"] = tag.names()
        elif tag.block == FIFF.FIFFB_PROJ_ITEM and len(projectors) < MAX_PROJECTORS:
            projector_tags[tag.kind] = tag
            if tag.kind == FIFF.FIFF_BLOCK_END:
                projectors += _read_projector(projector_tags)
                projector_tags = {}
    fields["projs"] = projectors
    fields["dig"] = list(points.values()) or None
    return channels, fields


def _read_tags(chunk: bytes) -> Iterator[_FifTag]:
    # Kinds are small numbers, so the first one shows the byte order.
    byte_order = ">" if chunk[:2] == b"\0\0" else "<"
    offset = 0
    open_blocks = [NO_BLOCK]
    for _ in range(MAX_TAGS):
        if offset + TAG_HEADER_BYTES > len(chunk):
            return
        kind, _, size, _ = struct.unpack_from(f"{byte_order}3Ii", chunk, offset)
        offset += TAG_HEADER_BYTES
        tag = _FifTag(open_blocks[-1], kind, byte_order, chunk[offset : offset + size])
        offset += size
        if kind == FIFF.FIFF_BLOCK_START:
            open_blocks.append(tag.unpack("i")[0])
        elif kind == FIFF.FIFF_BLOCK_END and len(open_blocks) > 1:
            open_blocks.pop()
        yield tag
    raise ValueError("too many tags")


def _read_channel(tag: _FifTag) -> InfoFields:
    _, logno, kind, gain, cal, coil_type, *loc, unit, _, name = tag.unpack("3i2fI12f2i16s")
    return {
        "ch_name": as_text(name.partition(b"\0")[0]),
        "logno": logno,
        "kind": kind,
        "range": gain,
        "cal": cal,
        "coil_type": coil_type & 0x7FFFFFFF,  # MNE writes it as a signed 32-bit number
        "loc": np.array(loc),
        "unit": unit,
        "coord_frame": COORDINATE_FRAMES.get(kind, FIFF.FIFFV_COORD_UNKNOWN),
    }


def _read_dig_point(tag: _FifTag) -> DigPoint:
    kind, ident, *position_m = tag.unpack("2i3f")
    return DigPoint(
        kind=kind, ident=ident, r=np.array(position_m), coord_frame=FIFF.FIFFV_COORD_HEAD
    )


def _read_device_to_head(tag: _FifTag) -> mne.Transform | None:
    """Returns None for a transform between other frames, or one that is not plausible."""
    source, target, *numbers = tag.unpack("2i12f")
    if (source, target) != (FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD):
        return None
    rotation = np.reshape(numbers[:9], (3, 3))
    translation_m = np.array(numbers[9:])
    is_rigid = np.allclose(rotation @ rotation.T, np.eye(3), atol=ROTATION_TOLERANCE)
    if not (is_rigid and abs(translation_m).max() < MAX_TRANSLATION_M):
        return None
    matrix = np.eye(4)
    matrix[:3, :3] = rotation
    matrix[:3, 3] = translation_m
    return mne.Transform("meg", "head", matrix)


def _read_projector(tags: dict[int, _FifTag]) -> list[mne.Projection]:
    """Returns the projector in a list, which is empty if it does not name its own channels."""
    if not {FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST, FIFF.FIFF_PROJ_ITEM_VECTORS} <= tags.keys():
        return []
    names = tags[FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST].names()
    matrix = tags[FIFF.FIFF_PROJ_ITEM_VECTORS]
    values = np.frombuffer(matrix.data[:-MATRIX_TRAILER_BYTES], f"{matrix.byte_order}f4")
    vectors = values.reshape(-1, len(names))  # (vectors, channels)
    data = {
        "nrow": len(vectors),
        "ncol": len(names),
        "row_names": None,
        "col_names": names,
        "data": vectors.astype(float),
    }
    title = tags.get(FIFF.FIFF_DESCRIPTION) or tags.get(FIFF.FIFF_NAME)
    active = tags.get(FIFF.FIFF_MNE_PROJ_ITEM_ACTIVE)
    projection = mne.Projection(
        data=data,
        desc=as_text(title.data) if title and title.data else "projector",
        kind=tags[FIFF.FIFF_PROJ_ITEM_KIND].unpack("i")[0],
        active=bool(active and active.unpack("i")[0]),
    )
    return [projection]
