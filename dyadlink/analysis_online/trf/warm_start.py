"""TRFs from an earlier run, packed into the settings so that a recording holds them too."""

import base64
import contextlib

import msgspec
import numpy as np

from dyadlink.config.trf import StartingPoint, TrfSettings
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Channel, Floats, GridLayout, Signal
from dyadlink.text import quote

FORMAT_VERSION = 1


class EarlierTrf(msgspec.Struct):
    """`weights` is little-endian float32, one channel after the other."""

    participant: str
    key: str
    channels: list[tuple[str, str]]
    weights: bytes
    format_version: int = FORMAT_VERSION


def pack(trfs: list[EarlierTrf]) -> StartingPoint:
    return StartingPoint(packed=base64.b64encode(msgspec.msgpack.encode(trfs)).decode())


def stored_name(channel: Channel) -> str:
    """FIF holds channel names in ASCII only."""
    return channel.name.encode("ascii", "backslashreplace").decode()


def starting_weights(settings: TrfSettings, layout: GridLayout) -> dict[tuple[str, str], Floats]:
    """(channels, features) by participant and key, for the brains in `layout` that have some."""
    if settings.start_from is None:
        return {}
    if not isinstance(settings.start_from, StartingPoint):
        raise ValueError("start_from must be read first, by recording.trf_files.with_warm_start.")
    weights = {}
    for trf in _unpack(settings.start_from):
        if channels := layout.get(Signal("brain", trf.participant)):
            rows = np.frombuffer(trf.weights, "<f4").reshape(len(trf.channels), -1)
            weights[trf.participant, trf.key] = rows[_picks(trf, channels)]
    return weights


def _unpack(start: StartingPoint) -> list[EarlierTrf]:
    with contextlib.suppress(ValueError, msgspec.DecodeError):
        trfs = msgspec.msgpack.decode(base64.b64decode(start.packed), type=list[EarlierTrf])
        if all(trf.format_version == FORMAT_VERSION for trf in trfs):
            return trfs
    raise DyadlinkError(
        "The TRFs that analysis.trf.start_from holds are damaged, or of a later format. "
        "Update dyadlink; in a session file, give the results folder of an earlier run."
    )


def _picks(trf: EarlierTrf, channels: tuple[Channel, ...]) -> list[int]:
    places = {channel: at for at, channel in enumerate(trf.channels)}
    for channel in channels:
        if (stored_name(channel), channel.type) not in places:
            raise DyadlinkError(
                f"Participant {trf.participant} has the {channel.type} channel "
                f"{quote(channel.name)}, but their TRFs in analysis.trf.start_from do not. "
                "Give the results of a run with the same channels, or take start_from out."
            )
    return [places[stored_name(channel), channel.type] for channel in channels]
