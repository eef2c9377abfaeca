"""Reads the channels out of another program's description of its LSL stream."""

import contextlib
import math
import re
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from dyadlink.config.amplifiers_channels import CHANNEL_TYPES, MAX_NAME_LENGTH
from dyadlink.config.units import UNKNOWN, read_unit
from dyadlink.signals import Channel, Floats, si_unit
from dyadlink.text import as_it_looks, fold

# Without spaces, hyphens and underscores.
TYPES = {kind.replace("_", ""): kind for kind in CHANNEL_TYPES}
TYPES |= {"meg": "mag", "megmag": "mag", "megref": "ref_meg", "ekg": "ecg"}
TYPES |= {"meggrad": "grad", "meggradplanar": "grad", "heog": "eog", "veog": "eog"}
TYPES |= dict.fromkeys(("trigger", "triggers", "trig", "trg", "marker", "markers"), "stim")
TYPES |= {"status": "stim"}
# Many programs call every channel EEG. A counter or a trigger among them would pass for synchrony.
TYPES_BY_LABEL = {
    "stim": r"(trig(ger)?s?|triggerstream|trg|status|stim?|markers?)\d*",
    "eog": r"[hvlr]?eog.*",
    "ecg": r"e[ck]g.*",
    "emg": r"emg.*",
    "misc": r"((right|left)?aux|acc|gyro|battery|timestamp|validation|interpolate|mkidx).*"
    r"|.*(counter|trigger|marker).*",
}
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]|&#0*(?:[0-8]|1[124-9]|2\d|3[01]);")


class LslDescription(NamedTuple):
    """`scales` take each channel to SI units. `remarks` are sentences for the operator."""

    channels: tuple[Channel, ...]
    scales: Floats
    remarks: list[str]


def read_channels(xml: str, n_channels: int, stream_type: str) -> LslDescription:
    """A unit that is missing or not understood is not guessed: its values pass unchanged."""
    root = _parsed(xml)
    remarks = []
    nodes = root.findall("desc/channels/channel") or root.findall("desc/channel")
    if len(nodes) != n_channels:
        if nodes:
            remarks.append(
                f"It describes {len(nodes)} channels but sends {n_channels}, so they are numbered "
                "from 1. Give it ch_names and ch_types."
            )
        nodes = [ElementTree.Element("channel")] * n_channels
    kinds = [_type(_text(node, "type") or stream_type) for node in nodes]
    is_blanket = set(kinds) == {"eeg"} and root.find("desc/channels/channel/coil_type") is None
    is_whole = _text(root, "channel_format").startswith("int")
    for_all = _text(root, "desc/unit", "desc/units", "desc/channels/unit")
    channels = []
    scales = []
    taken: set[str] = set()
    for number, (node, kind) in enumerate(zip(nodes, kinds, strict=True), start=1):
        label = name = _text(node, "label", "name")[:MAX_NAME_LENGTH] or str(number)
        while name in taken:
            name = f"{name} ({number})"
        taken.add(name)
        if is_blanket or (kind == "eeg" and not _text(node, "type")):
            kind = _type_by_label(label)
        unit, scale = _unit(_text(node, "unit", "units") or for_all, kind)
        if (kind, unit) == ("mag", si_unit("grad")):
            kind = "grad"
        if is_whole and unit == si_unit(kind) != "none":
            scale *= _step(node)
        channels.append(Channel(name, kind, unit, *_sensor(node)))
        scales.append(scale)
    return LslDescription(tuple(channels), np.array(scales), remarks)


def _parsed(xml: str) -> ElementTree.Element:
    try:
        root = ElementTree.fromstring(NOT_IN_XML.sub("", xml))
    except ElementTree.ParseError:
        return ElementTree.Element("info")
    for node in root.iter():
        node.tag = node.tag.lower()
    return root


def _text(node: ElementTree.Element, *paths: str) -> str:
    texts = (as_it_looks(" ".join(node.findtext(path, "").split())) for path in paths)
    return next(filter(None, texts), "")


def _bare(text: str) -> str:
    return re.sub(r"[\s_-]", "", fold(text))


def _type(text: str) -> str:
    return TYPES.get(_bare(text) or "eeg", "misc")


def _type_by_label(label: str) -> str:
    bare = _bare(label)
    return next((kind for kind, form in TYPES_BY_LABEL.items() if re.fullmatch(form, bare)), "eeg")


def _unit(text: str, kind: str) -> tuple[str, float]:
    if kind == "stim":  # trigger codes are never scaled, whatever their label says
        return "none", 1.0
    # MNE-LSL writes the power of ten. Other programs write 1 for a value that has no unit.
    if re.fullmatch(r"0|-\d\d?", text):
        return si_unit(kind), 10.0 ** int(text)
    return read_unit(text) or (text[:MAX_NAME_LENGTH] or UNKNOWN, 1.0)


def _step(node: ElementTree.Element) -> float:
    """What one count is worth, as Brain Products' programs say it when they send raw integers."""
    with contextlib.suppress(ValueError):
        if 0 < (step := float(_text(node, "scaling_factor"))) < math.inf:
            return step
    return 1.0


def _sensor(node: ElementTree.Element) -> tuple[tuple[float, ...], int | None]:
    """The position and coil that MNE-LSL adds to a channel."""
    try:
        loc = np.nan_to_num([float(part.text or "") for part in node.findall("loc/*")][:12])
        coil_type = int(node.findtext("coil_type") or "")
    except ValueError:
        return (), None
    place = tuple(loc.tolist()) if loc[:3].any() else ()
    return place, coil_type if 0 <= coil_type < 2**31 else None
