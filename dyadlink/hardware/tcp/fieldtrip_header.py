"""What the chunks of a FieldTrip header say about its channels."""

import re
import struct
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.tcp import ctf_header, neuromag_header
from dyadlink.hardware.tcp import fieldtrip_messages as ft
from dyadlink.hardware.tcp.channel_checks import as_text, unique_names
from dyadlink.signals import Channel, Floats, Layout, channels_of, si_unit

TRIGGER_NAME = re.compile(r"STI ?\d+|UPPT\d+|STIM|STATUS|TRIGGERS?", re.IGNORECASE)
# With no more than their names, the floats of neuromag2ft and ctf2ft are still known to be in SI.
MEG_NAMES = {
    "mag": re.compile(r"MEG ?\d{3}1|M[LRZ][CFOPT]\d\d"),
    "grad": re.compile(r"MEG ?\d{3}[23]"),
}
# No position in metres, and no direction, is anywhere near this.
MAX_POSITION = 1e6
BESIDE_MEG = re.compile(r"EEG|EOG|ECG|EMG|BIO")


class FieldtripDescription(NamedTuple):
    """A value times its channel's scale is in the channel's unit."""

    layout: Layout
    info: mne.Info | None
    scales: Floats


def describe(header: ft.FieldtripHeader) -> FieldtripDescription:
    names = _names(header)
    if ft.NEUROMAG in header.chunks or ft.CTF_RES4 in header.chunks:
        info, scales = _from_the_scanner(header, names)
        channels = channels_of(info)
    else:
        info = None
        scales = _resolutions(header)
        names = unique_names(names or [""] * header.n_channels)
        channels = _by_their_names(names, header.dtype.kind == "f")
        scales = np.where([channel.type == "stim" for channel in channels], 1.0, scales)
    has_triggers = any(channel.type == "stim" for channel in channels)
    is_wide = has_triggers and not np.can_cast(header.dtype, np.float32)
    return FieldtripDescription(
        Layout(header.sfreq, channels, "float64" if is_wide else "float32"), info, scales
    )


def _names(header: ft.FieldtripHeader) -> list[str] | None:
    if ft.NAMES not in header.chunks:
        return None
    names = header.chunks[ft.NAMES].split(b"\0", header.n_channels)[: header.n_channels]
    if len(names) < header.n_channels:
        raise ft.damaged("channel names")
    return [as_text(name) for name in names]


def _resolutions(header: ft.FieldtripHeader) -> Floats:
    if (chunk := header.chunks.get(ft.RESOLUTIONS)) is None:
        return np.ones(header.n_channels)
    if len(chunk) != 8 * header.n_channels or not np.isfinite(np.frombuffer(chunk, "<f8")).all():
        raise ft.damaged("resolutions")
    return np.frombuffer(chunk, "<f8")


def _by_their_names(names: list[str], is_calibrated: bool) -> tuple[Channel, ...]:
    meg = {name: kind for name in names for kind, form in MEG_NAMES.items() if form.fullmatch(name)}
    if meg and not is_calibrated:
        raise DyadlinkError(
            "The buffer holds MEG counts without their gains. Give ctf2ft the flag R."
        )

    def channel(name: str) -> Channel:
        if TRIGGER_NAME.fullmatch(name):
            return Channel(name, "stim", "none")
        if not meg:
            return Channel(name, "eeg", "unknown")
        beside = BESIDE_MEG.match(name)
        kind = meg.get(name, beside[0].lower() if beside else "misc")
        return Channel(name, kind, si_unit(kind))

    return tuple(map(channel, names))


def _from_the_scanner(
    header: ft.FieldtripHeader, names: list[str] | None
) -> tuple[mne.Info, Floats]:
    is_ctf = ft.NEUROMAG not in header.chunks
    more: neuromag_header.Record = {}
    try:
        with np.errstate(all="ignore"):
            if is_ctf:
                records = ctf_header.read(header.chunks[ft.CTF_RES4])
            else:
                parts = (ft.NEUROMAG, ft.ISOTRAK, ft.HPI_RESULT)
                records, more = neuromag_header.read(*(header.chunks.get(p, b"") for p in parts))
            records = _sent(records, names, header.n_channels)
            gains = np.array([record["cal"] * record["range"] for record in records])
            if not np.all(np.isfinite(1 / gains) & np.isfinite(gains)):
                raise ValueError
            info = _info(records, names, header.sfreq, more)
    except (struct.error, ValueError, LookupError, OverflowError, RuntimeError):
        raise ft.damaged("sensor information") from None
    # Floats have been calibrated by the program that wrote them, and counts have not.
    is_float = header.dtype.kind == "f"
    scales = np.ones(len(gains)) if is_float else gains
    if is_ctf:  # a code is a count, also where ctf2ft has applied a gain to it
        is_code = np.array(info.get_channel_types()) == "stim"
        scales = np.where(is_code, 1 / gains if is_float else 1.0, scales)
    return info, scales


def _sent(
    records: list[neuromag_header.Record], names: list[str] | None, count: int
) -> list[neuromag_header.Record]:
    """The scanner describes all its channels, of which the buffer may hold some, in any order."""
    by_name = {record["ch_name"]: record for record in records}
    if names and len(by_name) == len(records) and all(name in by_name for name in names):
        return [by_name[name] for name in names]
    if len(records) != count:
        raise ValueError
    return records


def _info(
    records: list[neuromag_header.Record],
    names: list[str] | None,
    sfreq: float,
    more: neuromag_header.Record,
) -> mne.Info:
    names = unique_names(names or [record["ch_name"] for record in records])
    info = mne.create_info(names, sfreq, verbose="error")
    with info._unlock():
        for entry, record, name in zip(info["chs"], records, names, strict=True):
            # What goes on from here is in SI units.
            entry.update(record, ch_name=name, cal=1.0, range=1.0)
            entry["loc"] = np.where(np.abs(entry["loc"]) < MAX_POSITION, entry["loc"], np.nan)
        info.update(more, bads=[name for name in more.get("bads", ()) if name in names])
    for at, entry in enumerate(info["chs"]):
        try:
            mne.channel_type(info, at)
        except (ValueError, KeyError):
            entry["kind"] = mne.io.constants.FIFF.FIFFV_MISC_CH
    return info
