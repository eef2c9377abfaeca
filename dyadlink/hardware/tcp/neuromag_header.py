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
Record: TypeAlias = dict[str, Any]

# A digitised head has some hundred points, or some thousand from a laser.
MAX_TAGS = 50_000
MAX_PROJECTORS = 64
FREQUENCIES = {
    FIFF.FIFF_LOWPASS: "lowpass",
    FIFF.FIFF_HIGHPASS: "highpass",
    FIFF.FIFF_LINE_FREQ: "line_freq",
}
FRAMES = {
    FIFF.FIFFV_MEG_CH: FIFF.FIFFV_COORD_DEVICE,
    FIFF.FIFFV_REF_MEG_CH: FIFF.FIFFV_COORD_DEVICE,
    FIFF.FIFFV_EEG_CH: FIFF.FIFFV_COORD_HEAD,
}


class _FifTag(NamedTuple):
    block: int
    kind: int
    order: str
    data: bytes

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(self.order + layout, self.data)

    def names(self) -> list[str]:
        return as_text(self.data).split(":", MAX_CHANNELS)


def read(header: bytes, isotrak: bytes, hpi_result: bytes) -> tuple[list[Record], Record]:
    """The channels, and what else belongs in their `mne.Info`."""
    channels: list[Record] = []
    more: Record = {"projs": []}
    points: dict[tuple[int, int], DigPoint] = {}
    item: dict[int, _FifTag] = {}
    for tag in itertools.chain(_tags(header), _tags(isotrak), _tags(hpi_result)):
        if tag.kind == FIFF.FIFF_CH_INFO and tag.block in (
            0,
            FIFF.FIFFB_MEAS,
            FIFF.FIFFB_MEAS_INFO,
        ):
            channels.append(_channel(tag))
        elif tag.kind in FREQUENCIES and math.isfinite(hz := tag.unpack("f")[0]):
            more[FREQUENCIES[tag.kind]] = hz
        elif tag.kind == FIFF.FIFF_DIG_POINT and tag.block in (0, FIFF.FIFFB_ISOTRAK):
            kind, ident, *r = tag.unpack("2i3f")
            frame = FIFF.FIFFV_COORD_HEAD
            points[kind, ident] = DigPoint(kind=kind, ident=ident, r=np.array(r), coord_frame=frame)
        elif tag.kind == FIFF.FIFF_COORD_TRANS and (found := _device_to_head(tag)) is not None:
            more["dev_head_t"] = found
        elif tag.kind == FIFF.FIFF_MNE_CH_NAME_LIST and tag.block == FIFF.FIFFB_MNE_BAD_CHANNELS:
            more["bads"] = tag.names()
        elif tag.block == FIFF.FIFFB_PROJ_ITEM and len(more["projs"]) < MAX_PROJECTORS:
            item[tag.kind] = tag
            if tag.kind == FIFF.FIFF_BLOCK_END:
                more["projs"] += _projector(item)
                item = {}
        if len(channels) > 2 * MAX_CHANNELS:
            raise ValueError
    return channels, more | {"dig": list(points.values()) or None}


def _tags(chunk: bytes) -> Iterator[_FifTag]:
    # Kinds are small numbers, so the first one shows the order of the bytes.
    order = ">" if chunk[:2] == b"\0\0" else "<"
    at = 0
    blocks = [0]
    for _ in range(MAX_TAGS):
        if at + 16 > len(chunk):
            return
        kind, _, size, _ = struct.unpack_from(f"{order}3Ii", chunk, at)
        at += 16 + size
        tag = _FifTag(blocks[-1], kind, order, chunk[at - size : at])
        if kind == FIFF.FIFF_BLOCK_START:
            blocks += tag.unpack("i")
        elif kind == FIFF.FIFF_BLOCK_END and len(blocks) > 1:
            blocks.pop()
        yield tag
    raise ValueError


def _channel(tag: _FifTag) -> Record:
    _, logno, kind, gain, cal, coil_type, *loc, unit, _, name = tag.unpack("3i2fI12f2i16s")
    return {
        "ch_name": as_text(name.partition(b"\0")[0]),
        "logno": logno,
        "kind": kind,
        "range": gain,
        "cal": cal,
        "coil_type": coil_type & 0x7FFFFFFF,
        "loc": np.array(loc),
        "unit": unit,
        "coord_frame": FRAMES.get(kind, FIFF.FIFFV_COORD_UNKNOWN),
    }


def _device_to_head(tag: _FifTag) -> mne.Transform | None:
    source, target, *numbers = tag.unpack("2i12f")
    if (source, target) != (FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD):
        return None
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(numbers[:9], (3, 3))
    matrix[:3, 3] = numbers[9:]
    is_rigid = np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=0.01)
    return mne.Transform("meg", "head", matrix) if is_rigid and abs(matrix).max() < 2 else None


def _projector(item: dict[int, _FifTag]) -> list[mne.Projection]:
    """Nothing if it does not name its own channels."""
    if not {FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST, FIFF.FIFF_PROJ_ITEM_VECTORS} <= item.keys():
        return []
    names = item[FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST].names()
    matrix = item[FIFF.FIFF_PROJ_ITEM_VECTORS]
    # A matrix ends with its two sizes and the number 2.
    vectors = np.frombuffer(matrix.data[:-12], f"{matrix.order}f4").reshape(-1, len(names))
    data = {
        "nrow": len(vectors),
        "ncol": len(names),
        "row_names": None,
        "col_names": names,
        "data": vectors.astype(float),
    }
    title = item.get(FIFF.FIFF_DESCRIPTION) or item.get(FIFF.FIFF_NAME)
    active = item.get(FIFF.FIFF_MNE_PROJ_ITEM_ACTIVE)
    projection = mne.Projection(
        data=data,
        desc=as_text(title.data) if title and title.data else "projector",
        kind=item[FIFF.FIFF_PROJ_ITEM_KIND].unpack("i")[0],
        active=bool(active and active.unpack("i")[0]),
    )
    return [projection]
