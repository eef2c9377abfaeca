"""Warm start: TRFs from an earlier run, as the weights that today's TRFs start from.

They are packed into the analysis settings, so that a recording holds them too.
"""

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
    """One TRF of an earlier run, as it is stored in recordings."""

    participant: str
    key: str  # its condition, with `MEL_SUFFIX` if it is on the mel bands
    channels: list[tuple[str, str]]  # each one's `stored_name` and type
    weights: bytes  # (channels, features) of little-endian float32
    format_version: int = FORMAT_VERSION


def pack(trfs: list[EarlierTrf]) -> StartingPoint:
    """Returns the TRFs as a setting: MessagePack in Base64."""
    return StartingPoint(packed=base64.b64encode(msgspec.msgpack.encode(trfs)).decode())


def stored_name(channel: Channel) -> str:
    """Returns a channel's name as a FIF file holds it, which is in ASCII only."""
    return channel.name.encode("ascii", "backslashreplace").decode()


def starting_weights(settings: TrfSettings, layout: GridLayout) -> dict[tuple[str, str], Floats]:
    """Returns (channels, features) by participant and key, for the participants in `layout`.

    It raises a `DyadlinkError` if an earlier TRF lacks one of today's channels.
    """
    if settings.start_from is None:
        return {}
    if not isinstance(settings.start_from, StartingPoint):
        raise ValueError("start_from must be read first, by results.trf_files.with_warm_start.")
    weights = {}
    for trf in _unpack(settings.start_from):
        channels = layout.get(Signal("brain", trf.participant))
        if channels:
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
    """Returns the row of each of today's channels in an earlier TRF."""
    rows = {channel: row for row, channel in enumerate(trf.channels)}
    for channel in channels:
        if (stored_name(channel), channel.type) not in rows:
            raise DyadlinkError(
                f"Participant {trf.participant} has the {channel.type} channel "
                f"{quote(channel.name)}, but their TRFs in analysis.trf.start_from do not. "
                "Give the results of a run with the same channels, or take start_from out."
            )
    return [rows[stored_name(channel), channel.type] for channel in channels]
