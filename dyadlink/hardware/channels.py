"""Applies `ch_names`, `ch_types`, `units` and `montage`, in that order, to any driver's source."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import mne
import numpy as np
from msgspec.structs import replace

from dyadlink.channel_names import is_electrode, type_by_name, typed_by_name, with_types
from dyadlink.config.amplifiers_channels import EVERY
from dyadlink.config.amplifiers_common import AnyAmplifier
from dyadlink.config.units import UNKNOWN, Unit
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, HasInfo, Reading
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.montages.builtin import builtin_montage
from dyadlink.hardware.montages.placing import guess_montage, place_electrodes
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.signals import Channel, channels_of, si_unit, to_info
from dyadlink.text import fold, join_names, list_names, lookup, quote

SI_UNITS = {si_unit(kind) for kind in ("eeg", "mag", "grad")}
# These types have no unit of their own, and take any that is given for them by name.
TYPES_OF_ANY_UNIT = ("misc", "resp")


class _ScaledDevice(ScaledSource):
    """Wraps a device that has no scales of its own, and leaves its attributes alone."""

    def __init__(self, device: Device) -> None:
        info = device.info if isinstance(device, HasInfo) else None
        scales = np.ones(len(device.layout.channels))
        super().__init__(device.layout, info, scales, getattr(device, "remarks", ()))
        self._device = device

    def poll(self) -> Reading | None:
        reading = self._device.poll()
        if reading is None or len(reading.data) != len(self.scales):
            return reading  # acquisition reports a wrong shape
        return dataclasses.replace(reading, data=reading.data * self.scales[:, None])

    def close(self) -> None:
        self._device.close()


def apply_channel_keys(
    source: Device | SeekableSource, settings: AnyAmplifier
) -> Device | SeekableSource:
    """Returns the source, or a wrapper of it, with its channels as the session file describes."""
    has_keys = settings.ch_names or settings.ch_types or settings.units or settings.montage
    if isinstance(source, ScaledSource):
        code_channels = [
            table.channel
            for table in (settings.triggers, settings.timecode)
            if table and table.channel
        ]
        if has_keys or code_channels:
            _redescribe(source, settings, code_channels)
        return source
    if not has_keys:
        return source
    if not isinstance(source, Device):
        raise DyadlinkError("It needs no ch_names, ch_types, units or montage. Take them out.")
    wrapper = _ScaledDevice(source)
    _redescribe(wrapper, settings, [])
    return wrapper


def _redescribe(source: ScaledSource, settings: AnyAmplifier, code_channels: list[str]) -> None:
    """`code_channels` are the names of the channels that carry trigger codes or the timecode."""
    original = source.layout.channels
    scales = source.scales.copy()
    channels = _renamed(original, settings.ch_names)
    if settings.ch_names:
        channels = _typed_by_new_names(channels)
    for row, kind in _types_by_row(settings.ch_types, channels, code_channels).items():
        is_against_name = type_by_name(channels[row].name) not in (kind, "eeg")
        channels[row] = replace(_retyped(channels[row], kind), is_type_stated=is_against_name)
    for row, channel in enumerate(channels):
        if channel.type == "stim" and original[row].type != "stim":
            scales[row] = 1.0
    for row, unit in _units_by_row(settings.units, channels).items():
        if isinstance(source, _ScaledDevice) and original[row].unit in SI_UNITS:
            raise DyadlinkError(
                f"Its driver delivers {quote(channels[row].name)} in {original[row].unit} by "
                "itself. Take that channel out of units."
            )
        channels[row] = replace(channels[row], unit=unit.si)
        scales[row] = unit.scale
    info = None if source.info is None else _updated_info(source.info, original, channels)
    source.redescribe(replace(source.layout, channels=tuple(channels)), info, scales, [])
    if settings.montage:
        _place(source, settings.montage)


def guess_positions(source: ScaledSource) -> None:
    """Gives EEG that has no positions those which its names imply, if they imply any."""
    if montage := guess_montage(source.layout.channels):
        _place(source, montage)
        source.interpretation.is_montage_guessed = True


def _place(source: ScaledSource, montage: str | Path) -> None:
    layout = source.layout
    info = to_info(layout.channels, layout.sfreq) if source.info is None else source.info.copy()
    guesses, remarks = place_electrodes(info, montage)
    channels = tuple(
        replace(channel, loc=placed.loc)
        for channel, placed in zip(layout.channels, channels_of(info), strict=True)
    )
    source.redescribe(replace(layout, channels=channels), info, source.scales, remarks)
    source.interpretation.montage = str(montage)
    source.interpretation.guesses = [*source.interpretation.guesses, *guesses]


def _renamed(
    channels: Sequence[Channel], ch_names: str | Sequence[str] | Mapping[str, str] | None
) -> list[Channel]:
    old_names = [channel.name for channel in channels]
    names = list(old_names)
    if isinstance(ch_names, Mapping):
        for old, new in ch_names.items():
            found = lookup(old, old_names)
            if found is None:
                raise _no_such_channel("ch_names", old, channels)
            names[old_names.index(found)] = new
    elif ch_names:
        rows = list(range(len(names)))
        if isinstance(ch_names, str):
            ch_names = builtin_montage(ch_names, "ch_names").ch_names
            # BioSemi's LSL program sends its triggers before its electrodes.
            rows = [row for row in rows if channels[row].type != "stim"]
        if len(ch_names) > len(rows):
            raise DyadlinkError(
                f"ch_names has {len(ch_names)} names, but it has {len(rows)} channels. Give a "
                "name for each, in their order."
            )
        for row, name in zip(rows, ch_names, strict=False):
            names[row] = name
    for name, count in Counter(names).items():
        if count > 1:
            raise DyadlinkError(f"With ch_names, two channels are {quote(name)}. Rename one.")
    return [_with_name(channel, name) for channel, name in zip(channels, names, strict=True)]


def _with_name(channel: Channel, name: str) -> Channel:
    if channel.type == "stim" and name != channel.name:
        return replace(channel, name=name, renamed_from=channel.name)
    return replace(channel, name=name)


def _typed_by_new_names(channels: Sequence[Channel]) -> list[Channel]:
    """A type from the old name stands only if the new name says nothing."""
    restored = []
    for channel in channels:
        is_telling = is_electrode(channel.name) or type_by_name(channel.name) != "eeg"
        restored.append(_retyped(channel, "eeg") if _was_eeg(channel) and is_telling else channel)
    return list(typed_by_name(restored))


def _was_eeg(channel: Channel) -> bool:
    """Whether it has its type only from its name, and is still scaled as the EEG is."""
    return channel.is_typed_by_name and channel.type != "stim"


def _matching_rows(selector: str, channels: Sequence[Channel], key: str) -> list[int]:
    """Returns the rows that a selector in `key` means: by name, else by pattern, else by type."""
    names = [channel.name for channel in channels]
    found = lookup(selector, names)
    if found is not None:
        return [names.index(found)]
    pattern = _wildcard_pattern(fold(selector))
    rows = [row for row, name in enumerate(names) if pattern.fullmatch(fold(name))]
    if not rows:
        rows = [row for row, channel in enumerate(channels) if channel.type == fold(selector)]
    if not rows:
        raise _no_such_channel(key, selector, channels)
    return rows


def _wildcard_pattern(text: str) -> re.Pattern[str]:
    """Only * and ? are special. `fnmatch` would also take the brackets in a name for a set."""
    single_stars = re.sub(r"\*+", "*", text)
    return re.compile(re.escape(single_stars).replace(r"\*", ".*").replace(r"\?", "."))


def _no_such_channel(key: str, selector: str, channels: Sequence[Channel]) -> DyadlinkError:
    names = list_names(channel.name for channel in channels)
    return DyadlinkError(f"{key} has {quote(selector)}, but it has only {names}. Correct it.")


def _types_by_row(
    ch_types: Mapping[str, str], channels: Sequence[Channel], code_channels: list[str]
) -> dict[int, str]:
    names = [channel.name for channel in channels]
    code_names = {lookup(name, names) for name in code_channels}
    types = {}
    # Many programs call every channel EEG, and codes that are scaled to volts round to 0.
    for row, channel in enumerate(channels):
        if channel.name in code_names and (channel.type == "eeg" or _was_eeg(channel)):
            types[row] = "stim"
    for selector, kind in ch_types.items():
        types |= dict.fromkeys(_matching_rows(selector, channels, "ch_types"), kind)
    return types


def _retyped(channel: Channel, kind: str) -> Channel:
    channel = replace(channel, is_typed_by_name=False)
    if kind == channel.type:
        return channel
    unit = "none" if kind == "stim" else channel.unit
    if si_unit(kind) in SI_UNITS and unit != si_unit(kind):
        unit = UNKNOWN
    return replace(channel, type=kind, unit=unit, coil_type=None)


def _units_by_row(units: Mapping[str, Unit], channels: Sequence[Channel]) -> dict[int, Unit]:
    """Each unit applies to those of its selected channels whose type can have it."""
    by_row: dict[int, Unit] = {}
    for selector, unit in units.items():
        rows = _matching_rows(selector, channels, "units")
        suitable = [row for row in rows if si_unit(channels[row].type) == unit.si]
        if fold(selector) in (EVERY, "eeg") and unit.si == si_unit("eeg"):
            # One of these may be the reference, which must be in the unit of the EEG.
            suitable += [row for row, channel in enumerate(channels) if _was_eeg(channel)]
        if selector != EVERY:
            suitable += [row for row in rows if channels[row].type in TYPES_OF_ANY_UNIT]
        if not suitable:
            types = join_names(sorted({channels[row].type for row in rows}))
            raise DyadlinkError(
                f"units has {unit.si} for channels of type {types}. Correct units or ch_types."
            )
        by_row |= dict.fromkeys(suitable, unit)
    return by_row


def _updated_info(info: mne.Info, before: Sequence[Channel], after: Sequence[Channel]) -> mne.Info:
    """Returns a copy of the source's own `mne.Info` with the new names and types."""
    pairs = list(zip(before, after, strict=True))
    info = with_types(info, {old.name: new.type for old, new in pairs if old.type != new.type})
    mne.rename_channels(info, {old.name: new.name for old, new in pairs}, verbose="error")
    return info
