"""Reads the channels' names, types and units from another program's XML description of a stream."""

import contextlib
import math
import re
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from dyadlink.channel_names import typed_by_name
from dyadlink.config.amplifiers_channels import CHANNEL_TYPES, MAX_NAME_LENGTH
from dyadlink.config.units import UNKNOWN, Unit, read_unit
from dyadlink.signals import Channel, Floats, si_unit
from dyadlink.text import as_it_looks, fold

# MNE's type for each type that software declares, in lower case without spaces, "-" and "_".
TYPES = {
    **{kind.replace("_", ""): kind for kind in CHANNEL_TYPES},
    "meg": "mag",
    "megmag": "mag",
    "meggrad": "grad",
    "meggradplanar": "grad",
    "megref": "ref_meg",
    "ekg": "ecg",
    "heog": "eog",
    "veog": "eog",
    **dict.fromkeys(("trigger", "triggers", "trig", "trg", "marker", "markers", "status"), "stim"),
}
# Control characters, which LSL lets through and the XML parser refuses.
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]|&#0*(?:[0-8]|1[124-9]|2\d|3[01]);")
# MNE-LSL writes a unit as its power of ten. Other programs write 1 for a value that has no unit.
POWER_OF_TEN = re.compile(r"0|-\d\d?")
# The BrainAmp connector's unit for raw counts, squeezed. Its scaling factor gives microvolts.
COUNTS = "int16"
# The length of MNE's `loc`: a position and three axes.
LOC_LENGTH = 12


class LslDescription(NamedTuple):
    """A stream's channels, their `scales` to SI units as (channels,), and remarks on them."""

    channels: tuple[Channel, ...]
    scales: Floats
    remarks: list[str]


def read_channels(xml: str, n_channels: int, stream_type: str) -> LslDescription:
    """Returns the channels that the XML describes, or numbered ones if it does not.

    A unit that is missing or not understood is not guessed: its values pass unchanged.
    """
    root = _parse(xml)
    remarks = []
    nodes = root.findall("desc/channels/channel") or root.findall("desc/channel")
    if len(nodes) != n_channels:
        if nodes:
            remarks.append(
                f"It describes {len(nodes)} channels but sends {n_channels}, so they are numbered "
                "from 1. Give it ch_names and ch_types."
            )
        nodes = [ElementTree.Element("channel") for _ in range(n_channels)]
    labels = [
        _text(node, "label", "name")[:MAX_NAME_LENGTH] or str(number)
        for number, node in enumerate(nodes, start=1)
    ]
    sends_integers = _text(root, "channel_format").startswith("int")
    stream_unit = _text(root, "desc/unit", "desc/units", "desc/channels/unit")
    channels = []
    scales = []
    for node, name in zip(nodes, _unique_names(labels), strict=True):
        kind = TYPES.get(_squeeze(_text(node, "type") or stream_type) or "eeg", "misc")
        unit_text = _text(node, "unit", "units") or stream_unit
        factor = _scaling_factor(node)
        is_counts = factor is not None and _squeeze(unit_text) == COUNTS
        unit, scale = _read_unit("microvolts" if is_counts else unit_text, kind)
        if kind == "mag" and unit == si_unit("grad"):
            kind = "grad"
        if is_counts or (sends_integers and unit != "none" and unit == si_unit(kind)):
            scale *= factor or 1.0
        loc, coil_type = _read_sensor(node)
        channels.append(Channel(name, kind, unit, loc, coil_type))
        scales.append(scale)
    typed = typed_by_name(channels)
    is_stim = [channel.type == "stim" for channel in typed]
    return LslDescription(typed, np.where(is_stim, 1.0, scales), remarks)


def _parse(xml: str) -> ElementTree.Element:
    """Returns the XML with its tags in lower case, or an empty element if it is not valid."""
    try:
        root = ElementTree.fromstring(NOT_IN_XML.sub("", xml))
    except ElementTree.ParseError:
        return ElementTree.Element("info")
    for node in root.iter():
        node.tag = node.tag.lower()
    return root


def _text(node: ElementTree.Element, *paths: str) -> str:
    """Returns the text, on one line, at the first of the paths that has any."""
    for path in paths:
        words = node.findtext(path, "").split()
        if text := as_it_looks(" ".join(words)):
            return text
    return ""


def _unique_names(labels: list[str]) -> list[str]:
    """A label that is repeated gets its channel's number, as in "Cz (7)"."""
    names: dict[str, None] = {}
    for number, name in enumerate(labels, start=1):
        while name in names:
            name = f"{name} ({number})"
        names[name] = None
    return list(names)


def _squeeze(text: str) -> str:
    return re.sub(r"[\s_-]", "", fold(text))


def _read_unit(text: str, kind: str) -> Unit:
    if kind == "stim":  # trigger codes are never scaled, whatever their unit says
        return Unit("none", 1.0)
    if POWER_OF_TEN.fullmatch(text):
        return Unit(si_unit(kind), 10.0 ** int(text))
    return read_unit(text) or Unit(text[:MAX_NAME_LENGTH] or UNKNOWN, 1.0)


def _scaling_factor(node: ElementTree.Element) -> float | None:
    """Returns what one count is worth, which Brain Products' software states for raw integers."""
    with contextlib.suppress(ValueError):
        factor = float(_text(node, "scaling_factor", "scalingfactor"))
        if 0 < factor < math.inf:
            return factor
    return None


def _read_sensor(node: ElementTree.Element) -> tuple[tuple[float, ...], int | None]:
    """Returns the `loc` and `coil_type` that MNE-LSL adds to a channel."""
    try:
        numbers = [float(part.text or "") for part in node.findall("loc/*")]
        coil_type = int(node.findtext("coil_type") or "")
    except ValueError:
        return (), None
    loc = np.nan_to_num(numbers[:LOC_LENGTH])
    has_position = loc[:3].any()
    is_valid_coil = 0 <= coil_type < 2**31
    return tuple(loc.tolist()) if has_position else (), coil_type if is_valid_coil else None
