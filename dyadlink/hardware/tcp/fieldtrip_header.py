"""Makes the layout, `mne.Info` and scales from the chunks of a FieldTrip header."""

import re
import struct
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.channel_names import type_by_name, typed_by_name, with_named_types
from dyadlink.config.units import UNKNOWN
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.tcp import ctf_header, neuromag_header
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.channel_checks import as_text, unique_names
from dyadlink.hardware.tcp.neuromag_header import InfoFields
from dyadlink.signals import Channel, Floats, Layout, channels_of, si_unit

# Even without sensor information, the floats of neuromag2ft and ctf2ft are known to be in SI units.
MEG_NAMES = {
    "mag": re.compile(r"MEG ?\d{3}1|M[LRZ][CFOPT]\d\d"),
    "grad": re.compile(r"MEG ?\d{3}[23]"),
}
# The names of an MEG scanner's electrodes begin with their type.
TYPE_PREFIX = re.compile(r"EEG|BIO")
# No position in metres, and no direction, is anywhere near this.
MAX_POSITION = 1e6


class FieldtripDescription(NamedTuple):
    """A buffer's channels. `scales`, as (channels,), turn its values into the channels' units."""

    layout: Layout
    info: mne.Info | None
    scales: Floats


def describe(header: ft.FieldtripHeader) -> FieldtripDescription:
    """Describes the channels by the scanner's sensor information, or else by their names."""
    names = _read_names(header)
    if ft.NEUROMAG in header.chunks or ft.CTF_RES4 in header.chunks:
        info, scales = _read_sensors(header, names)
        channels = typed_by_name(channels_of(info))
        info = with_named_types(info, channels)
    else:
        info = None
        resolutions = _read_resolutions(header)
        names = unique_names(names or ["" for _ in range(header.n_channels)])
        channels = _channels_by_name(names, is_calibrated=header.dtype.kind == "f")
        scales = np.where([channel.type == "stim" for channel in channels], 1.0, resolutions)
    # Trigger codes above 2**24 do not fit float32.
    has_triggers = any(channel.type == "stim" for channel in channels)
    needs_float64 = has_triggers and not np.can_cast(header.dtype, np.float32)
    layout = Layout(header.sfreq, channels, "float64" if needs_float64 else "float32")
    return FieldtripDescription(layout, info, scales)


def _read_names(header: ft.FieldtripHeader) -> list[str] | None:
    if ft.NAMES not in header.chunks:
        return None
    names = header.chunks[ft.NAMES].split(b"\0", header.n_channels)[: header.n_channels]
    if len(names) < header.n_channels:
        raise ft.damaged("channel names")
    return [as_text(name) for name in names]


def _read_resolutions(header: ft.FieldtripHeader) -> Floats:
    chunk = header.chunks.get(ft.RESOLUTIONS)
    if chunk is None:
        return np.ones(header.n_channels)
    dtype = np.dtype("<f8")
    if len(chunk) == header.n_channels * dtype.itemsize:
        resolutions = np.frombuffer(chunk, dtype)
        if np.isfinite(resolutions).all():
            return resolutions
    raise ft.damaged("resolutions")


def _channels_by_name(names: list[str], is_calibrated: bool) -> tuple[Channel, ...]:
    """Infers the types from the names. Without MEG names, one that says nothing is EEG."""
    has_meg = any(_meg_type(name) for name in names)
    if has_meg and not is_calibrated:
        raise DyadlinkError(
            "The buffer holds MEG counts without their gains. Give ctf2ft the flag R."
        )
    if not has_meg:
        return typed_by_name([Channel(name, "eeg", UNKNOWN) for name in names])
    types = [_meg_type(name) or _scanner_input_type(name) for name in names]
    return tuple(
        Channel(name, kind, si_unit(kind)) for name, kind in zip(names, types, strict=True)
    )


def _meg_type(name: str) -> str | None:
    return next((kind for kind, pattern in MEG_NAMES.items() if pattern.fullmatch(name)), None)


def _scanner_input_type(name: str) -> str:
    if prefix := TYPE_PREFIX.match(name):
        return prefix[0].lower()
    kind = type_by_name(name)
    return "misc" if kind == "eeg" else kind


def _read_sensors(header: ft.FieldtripHeader, names: list[str] | None) -> tuple[mne.Info, Floats]:
    """Returns the `mne.Info` and the scales from a Neuromag or CTF scanner's own header."""
    try:
        with np.errstate(all="ignore"):
            described, other_fields = _read_scanner_chunks(header.chunks)
            channels = _channels_in_buffer(described, names, header.n_channels)
            gains = np.array([channel["cal"] * channel["range"] for channel in channels])
            if not np.all(np.isfinite(1 / gains) & np.isfinite(gains)):
                raise ValueError("a gain is zero or not finite")
            info = _make_info(channels, names, header.sfreq, other_fields)
    except (struct.error, ValueError, LookupError, OverflowError, RuntimeError):
        raise ft.damaged("sensor information") from None
    # Floats have been calibrated by the program that wrote them, and counts have not.
    is_calibrated = header.dtype.kind == "f"
    scales = np.ones(len(gains)) if is_calibrated else gains
    is_ctf = ft.NEUROMAG not in header.chunks
    if is_ctf:  # a trigger code is a count, also where ctf2ft has applied a gain to it
        is_trigger = np.array(info.get_channel_types()) == "stim"
        to_counts = 1 / gains if is_calibrated else 1.0
        scales = np.where(is_trigger, to_counts, scales)
    return info, scales


def _read_scanner_chunks(chunks: dict[int, bytes]) -> tuple[list[InfoFields], InfoFields]:
    if ft.NEUROMAG not in chunks:
        return ctf_header.read(chunks[ft.CTF_RES4]), {}
    return neuromag_header.read(
        chunks[ft.NEUROMAG], chunks.get(ft.ISOTRAK, b""), chunks.get(ft.HPI_RESULT, b"")
    )


def _channels_in_buffer(
    described: list[InfoFields], names: list[str] | None, n_channels: int
) -> list[InfoFields]:
    """The scanner describes all its channels, of which the buffer may hold some, in any order."""
    by_name = {channel["ch_name"]: channel for channel in described}
    if names and len(by_name) == len(described) and all(name in by_name for name in names):
        return [by_name[name] for name in names]
    if len(described) != n_channels:
        raise ValueError("the scanner describes other channels than the buffer holds")
    return described


def _make_info(
    channels: list[InfoFields], names: list[str] | None, sfreq: float, other_fields: InfoFields
) -> mne.Info:
    names = unique_names(names or [channel["ch_name"] for channel in channels])
    info = mne.create_info(names, sfreq, verbose="error")
    bads = [name for name in other_fields.get("bads", ()) if name in names]
    with info._unlock():
        for entry, channel, name in zip(info["chs"], channels, names, strict=True):
            # The driver applies the gains, and delivers SI units.
            entry.update(channel, ch_name=name, cal=1.0, range=1.0)
            entry["loc"] = np.where(np.abs(entry["loc"]) < MAX_POSITION, entry["loc"], np.nan)
        info.update(other_fields, bads=bads)
    for index, entry in enumerate(info["chs"]):
        try:
            mne.channel_type(info, index)
        except (ValueError, KeyError):  # a kind that MNE does not know
            entry["kind"] = mne.io.constants.FIFF.FIFFV_MISC_CH
    return info
