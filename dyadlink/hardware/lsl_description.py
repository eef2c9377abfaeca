"""Reads the channels out of another program's description of its LSL stream."""

import re
from xml.etree import ElementTree

import numpy as np

from dyadlink.config.fields import fold
from dyadlink.signals import Channel, Floats, si_unit

MNE_TYPES = {"eeg", "mag", "grad", "ref_meg", "eog", "ecg", "emg", "stim", "misc", "resp"}
MNE_TYPES |= {"seeg", "ecog", "dbs", "bio"}
OTHER_TYPES = {"meg": "mag", "megmag": "mag", "meggrad": "grad", "ekg": "ecg"}
OTHER_TYPES |= dict.fromkeys(("trigger", "trig", "trg", "marker", "markers", "status"), "stim")
PREFIXES = {"": 0, "m": -3, "u": -6, "\u03bc": -6, "n": -9, "p": -12, "f": -15}
PREFIXES |= {"milli": -3, "micro": -6, "nano": -9, "pico": -12, "femto": -15}
# The micro sign of UTF-8, as a Windows program that misread it passes it on.
PREFIXES |= {fold("\u00b5".encode().decode("cp1252")): -6}
# Matched without spaces, brackets, hyphens and underscores.
UNIT = re.compile(
    rf"(?P<prefix>{'|'.join(PREFIXES)})(?:(?P<volts>volts?|v)|(?:teslas?|t)"
    r"(?P<per_length>(?:/|per)(?P<centi>c|centi)?(?:m|met(?:re|er)))?)"
)


def read_channels(
    xml: str, n_channels: int, stream_type: str
) -> tuple[tuple[Channel, ...], Floats]:
    """The channels, and the factor that takes each to SI units.

    A unit that is missing or not understood is not guessed: its values pass unchanged.
    """
    try:
        nodes = ElementTree.fromstring(xml).findall("desc/channels/channel")
    except ElementTree.ParseError:
        nodes = []
    if len(nodes) != n_channels:
        nodes = [ElementTree.Element("channel")] * n_channels
    channels, scales = [], []
    taken: set[str] = set()
    for number, node in enumerate(nodes, start=1):
        name = (node.findtext("label") or node.findtext("name") or "").strip()[:200] or str(number)
        while name in taken:
            name = f"{name} ({number})"
        taken.add(name)
        kind = fold(node.findtext("type") or "") or fold(stream_type) or "eeg"
        kind = kind if kind in MNE_TYPES else OTHER_TYPES.get(kind, "misc")
        unit, scale = _unit((node.findtext("unit") or "").strip(), kind)
        if (kind, unit) == ("mag", si_unit("grad")):
            kind = "grad"
        channels.append(Channel(name, kind, unit, *_sensor(node)))
        scales.append(scale)
    return tuple(channels), np.array(scales)


def _unit(text: str, kind: str) -> tuple[str, float]:
    if kind == "stim":  # trigger codes are never scaled, whatever their label says
        return "none", 1.0
    # MNE-LSL writes the power of ten. Other programs write 1 for a value that has no unit.
    if re.fullmatch(r"0|-\d\d?", text):
        return si_unit(kind), 10.0 ** int(text)
    match = UNIT.fullmatch(re.sub(r"[][()\s_-]", "", fold(text)))
    if not match:
        return text[:200] or "unknown", 1.0
    unit = si_unit("eeg" if match["volts"] else "grad" if match["per_length"] else "mag")
    return unit, 10.0 ** (PREFIXES[match["prefix"]] + (2 if match["centi"] else 0))


def _sensor(node: ElementTree.Element) -> tuple[tuple[float, ...], int | None]:
    """The position and coil that MNE-LSL adds to a channel."""
    try:
        loc = np.nan_to_num([float(part.text or "") for part in node.findall("loc/*")][:12])
        coil_type = int(node.findtext("coil_type") or "")
    except ValueError:
        return (), None
    return tuple(loc.tolist()) if loc[
        :3
    ].any() else (), coil_type if 0 <= coil_type < 2**31 else None
