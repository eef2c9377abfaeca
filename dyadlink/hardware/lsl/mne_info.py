"""Rebuilds the `mne.Info` that MNE-LSL puts into the description of a stream.

MNE-LSL's own reader needs an inlet of its own, and never returns from some faulty descriptions.
"""

from xml.etree import ElementTree

import mne
import numpy as np
from mne._fiff._digitization import DigPoint
from mne.io.constants import FIFF

from dyadlink.errors import DyadlinkError
from dyadlink.signals import Layout, to_info


def read_info(xml: str, layout: Layout) -> mne.Info | None:
    """Returns the `mne.Info` in a stream's XML, or None if it does not come from MNE-LSL."""
    try:
        desc = ElementTree.fromstring(xml).find("desc")
    except ElementTree.ParseError:
        return None
    if desc is None:
        return None
    nodes = desc.findall("channels/channel[coord_frame]")
    if len(nodes) != len(layout.channels):
        return None
    info = to_info(layout.channels, layout.sfreq)
    try:
        with info._unlock(check_after=True):
            for entry, node in zip(info["chs"], nodes, strict=True):
                entry["coord_frame"] = int(_number(node, "coord_frame"))
                loc = node.findall("loc/*")
                if len(loc) == len(entry["loc"]):
                    entry["loc"][:] = [_number(part, ".") for part in loc]
                if node.findtext("kind"):
                    entry["kind"] = int(_number(node, "kind"))
            for key in ("highpass", "lowpass"):
                if desc.findtext(f"filters/{key}"):
                    info[key] = _number(desc, f"filters/{key}")
            info["projs"] = [_read_projector(node) for node in desc.findall("projectors/projector")]
            info["dig"] = [_read_dig_point(node) for node in desc.findall("dig/point")] or None
    except (ValueError, OverflowError, RuntimeError) as error:
        raise DyadlinkError(
            f"The sensors in its LSL description cannot be read ({str(error)[:100]}). Correct "
            "the mne.Info in the program that sends it."
        ) from None
    return info


def _number(node: ElementTree.Element, path: str) -> float:
    return float(node.findtext(path) or "")


def _read_projector(node: ElementTree.Element) -> mne.Projection:
    channels = node.findall("data/channel")
    vector = {
        "nrow": 1,
        "ncol": len(channels),
        "row_names": None,
        "col_names": [channel.findtext("label", "") for channel in channels],
        "data": np.array([[_number(channel, "data") for channel in channels]]),
    }
    return mne.Projection(
        data=vector, desc=node.findtext("desc", ""), kind=int(_number(node, "kind"))
    )


def _read_dig_point(node: ElementTree.Element) -> DigPoint:
    return DigPoint(
        kind=int(_number(node, "kind")),
        ident=int(_number(node, "ident")),
        r=np.array([_number(node, f"loc/{axis}") for axis in "XYZ"]),
        coord_frame=FIFF.FIFFV_COORD_HEAD,
    )
