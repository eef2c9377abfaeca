"""Applies `ch_names`, `ch_types`, `units` and `montage`, in that order, to any driver's source."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import mne
import numpy as np
from msgspec.structs import replace

from dyadlink.config.amplifiers_channels import EVERY
from dyadlink.config.amplifiers_common import AnyAmplifier
from dyadlink.config.units import UNKNOWN, Unit
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, HasInfo, Reading
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.montages import read_montage
from dyadlink.signals import Channel, Floats, Layout, channels_of, si_unit, to_info
from dyadlink.text import fold, lookup, quote

SI_UNITS = {si_unit(kind) for kind in ("eeg", "mag", "grad")}


@runtime_checkable
class HasScales(Protocol):
    """One of our sources that multiplies each channel's own numbers by whatever `scales` holds."""

    layout: Layout
    info: mne.Info | None
    scales: Floats
    remarks: list[str]


class _Corrected:
    """Any other device, whose own attributes are left alone."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.layout = device.layout
        self.info = device.info if isinstance(device, HasInfo) else None
        self.scales: Floats = np.ones(len(self.layout.channels))
        self.remarks = list(getattr(device, "remarks", ()))

    def poll(self) -> Reading | None:
        reading = self._device.poll()
        if reading is None or len(reading.data) != len(self.scales):
            return reading
        return dataclasses.replace(reading, data=reading.data * self.scales[:, None])

    def close(self) -> None:
        self._device.close()


def corrected(source: Device | SeekableSource, settings: AnyAmplifier) -> Device | SeekableSource:
    told_units = isinstance(source, HasScales)
    wired = (settings.triggers, settings.timecode) if told_units else ()
    coded = [one.channel for one in wired if one and one.channel]
    if not (settings.ch_names or settings.ch_types or settings.units or settings.montage or coded):
        return source
    if isinstance(source, Device) and not told_units:
        source = _Corrected(source)
    if not isinstance(source, HasScales):
        raise DyadlinkError("It needs no ch_names, ch_types, units or montage. Take them out.")
    before = source.layout.channels
    scales = source.scales.copy()
    channels = _renamed(before, settings.ch_names)
    # Many programs call every channel EEG, and codes that are scaled to volts round to 0.
    coded = [lookup(name, [channel.name for channel in channels]) or "" for name in coded]
    kinds = {at: "stim" for at, c in enumerate(channels) if c.name in coded and c.type == "eeg"}
    for at, kind in (kinds | _by_row(settings.ch_types, channels, "ch_types")).items():
        channels[at] = _retyped(channels[at], kind)
        scales[at] = 1.0 if kind == "stim" else scales[at]
    for at, unit in _units(settings.units, channels).items():
        if not told_units and before[at].unit in SI_UNITS:
            raise DyadlinkError(
                f"Its driver gives {quote(channels[at].name)} in {before[at].unit} by itself. "
                "Take that channel out of units."
            )
        channels[at] = replace(channels[at], unit=unit.si)
        scales[at] = unit.scale
    info = None if source.info is None else _followed(source.info, before, channels)
    if settings.montage:
        info = info or to_info(tuple(channels), source.layout.sfreq)
        _place(info, read_montage(settings.montage))
        placed = zip(channels, channels_of(info), strict=True)
        channels = [replace(channel, loc=new.loc) for channel, new in placed]
        if unplaced := [c for c in channels if c.type == "eeg" and not c.loc]:
            source.remarks.append(
                f"The montage has no position for {span(unplaced)}. Correct ch_names, or give "
                "what is no EEG its type in ch_types."
            )
    source.layout = replace(source.layout, channels=tuple(channels))
    source.info = info
    source.scales = scales
    return source


def span(channels: Sequence[Channel]) -> str:
    """Their names, or those at either end."""
    names = [quote(channel.name) for channel in channels]
    return ", ".join(names if len(names) <= 8 else [*names[:4], "...", *names[-2:]])


def _renamed(
    channels: Sequence[Channel], wanted: str | Sequence[str] | Mapping[str, str] | None
) -> list[Channel]:
    names = [channel.name for channel in channels]
    if isinstance(wanted, Mapping):
        for old, new in wanted.items():
            name = lookup(old, [channel.name for channel in channels])
            if name is None:
                raise _absent("ch_names", old, channels)
            names[[channel.name for channel in channels].index(name)] = new
    elif wanted:
        listed = read_montage(wanted, "ch_names").ch_names if isinstance(wanted, str) else wanted
        if len(listed) > len(names):
            raise DyadlinkError(
                f"ch_names has {len(listed)} names, but it has {len(names)} channels. Give a name "
                "for each, in their order."
            )
        names[: len(listed)] = listed
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise DyadlinkError(f"With ch_names, two channels are {quote(twice)}. Rename one.")
    return [replace(channel, name=name) for channel, name in zip(channels, names, strict=True)]


def _rows(which: str, channels: Sequence[Channel], key: str) -> list[int]:
    """By a channel's name, else by a pattern with * and ?, else by type."""
    names = [channel.name for channel in channels]
    if (name := lookup(which, names)) is not None:
        return [names.index(name)]
    form = re.escape(re.sub(r"\*+", "*", fold(which))).replace(r"\*", ".*").replace(r"\?", ".")
    rows = [at for at, name in enumerate(names) if re.fullmatch(form, fold(name))]
    rows = rows or [at for at, channel in enumerate(channels) if channel.type == fold(which)]
    if not rows:
        raise _absent(key, which, channels)
    return rows


def _by_row(table: Mapping[str, str], channels: Sequence[Channel], key: str) -> dict[int, str]:
    return {at: value for which, value in table.items() for at in _rows(which, channels, key)}


def _absent(key: str, which: str, channels: Sequence[Channel]) -> DyadlinkError:
    return DyadlinkError(f"{key} has {quote(which)}, but it has only {span(channels)}. Correct it.")


def _retyped(channel: Channel, kind: str) -> Channel:
    if kind == channel.type:
        return channel
    unit = "none" if kind == "stim" else channel.unit
    if si_unit(kind) in SI_UNITS and unit != si_unit(kind):
        unit = UNKNOWN
    return replace(channel, type=kind, unit=unit, coil_type=None)


def _units(table: Mapping[str, Unit], channels: Sequence[Channel]) -> dict[int, Unit]:
    by_row: dict[int, Unit] = {}
    for which, unit in table.items():
        rows = _rows(which, channels, "units")
        able = [at for at in rows if si_unit(channels[at].type) == unit.si]
        able += [at for at in rows if which != EVERY and channels[at].type in ("misc", "resp")]
        if not able:
            kinds = " and ".join(sorted({channels[at].type for at in rows}))
            raise DyadlinkError(
                f"units gives {unit.si} for channels of type {kinds}. Correct units or ch_types."
            )
        by_row |= dict.fromkeys(able, unit)
    return by_row


def _followed(info: mne.Info, before: Sequence[Channel], after: Sequence[Channel]) -> mne.Info:
    """The source's own description, with the new names and types."""
    info = info.copy()
    pairs = list(zip(before, after, strict=True))
    retyped = {old.name: new.type for old, new in pairs if old.type != new.type}
    with info._unlock():  # a projector over other sensors than these would be wrong
        info["projs"] = [
            p for p in info["projs"] if retyped.keys().isdisjoint(p["data"]["col_names"])
        ]
    info.set_channel_types(retyped, on_unit_change="ignore", verbose="error")
    mne.rename_channels(info, {old.name: new.name for old, new in pairs}, verbose="error")
    return info


def _place(info: mne.Info, montage: mne.channels.DigMontage) -> None:
    eeg = [channel for channel in channels_of(info) if channel.type == "eeg"]
    if not {fold(name) for name in montage.ch_names} & {fold(channel.name) for channel in eeg}:
        raise DyadlinkError(
            f"The montage has none of its EEG channels ({span(eeg) or 'it has none'}). Give "
            "ch_names, or another montage."
        )
    # Matched here, because MNE refuses to ignore letter case if any two names differ only in that.
    montage = montage.copy()
    names = [channel.name for channel in eeg]
    montage.ch_names = [
        (found if (found := lookup(name, names)) not in montage.ch_names else None) or name
        for name in montage.ch_names
    ]
    try:
        info.set_montage(montage, on_missing="ignore", verbose="error")
    except (ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:100].rstrip(".")
        raise DyadlinkError(f"MNE cannot apply the montage ({cause}). Give another.") from None
