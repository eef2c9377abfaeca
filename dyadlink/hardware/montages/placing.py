"""Gives EEG channels the positions of a montage: one that the user names, or a guessed one."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import mne

from dyadlink.errors import DyadlinkError, brief_cause
from dyadlink.hardware.montages.builtin import TEN_FIVE, builtin_montage
from dyadlink.hardware.montages.files import MontageFile, read_montage_file
from dyadlink.hardware.montages.labels import (
    BIOSEMI_CAPS,
    EGI_CAPS,
    are_socket_labels,
    biosemi_labels,
    electrode_key,
    is_socket_label,
    whole_cap,
)
from dyadlink.signals import Channel, channels_of
from dyadlink.text import fold, list_names, lookup

# The 10-05 system is guessed if it has more than this share of the names.
MIN_KNOWN_SHARE = 0.8
EGI_REFERENCE_KEYS = ("vref", "vertexreference")


class Placement(NamedTuple):
    """Noun phrases on what was guessed in placing electrodes, and sentences on what looks wrong."""

    guesses: list[str]
    remarks: list[str]


def place_electrodes(info: mne.Info, montage: str | Path) -> Placement:
    """Sets the positions of the EEG channels in `info`, from a file or one of MNE's montages.

    A montage that has none of the channels is refused. Those that it lacks are named in a remark.
    """
    if isinstance(montage, Path):
        cap, guesses, remarks = read_montage_file(montage)
    else:
        cap, guesses, remarks = MontageFile(builtin_montage(montage), [], [])
    names = [channel.name for channel in channels_of(info) if channel.type == "eeg"]
    electrodes = _match(names, cap.ch_names, fold(str(montage)))
    fitting = whole_cap(names)
    if not electrodes:
        remedy = f'Try montage = "{fitting}".' if fitting else "Give ch_names, or another montage."
        raise DyadlinkError(
            f"The montage has none of its EEG channels ({list_names(names) or 'it has none'}). "
            f"{remedy}"
        )
    _set_positions(info, cap, electrodes)
    if unplaced := [c.name for c in channels_of(info) if c.type == "eeg" and not c.loc]:
        remarks.append(
            f"The montage has no position for {list_names(unplaced)}. Correct ch_names, or give "
            "the channels that are not EEG their type in ch_types."
        )
    is_cap_larger = len(cap.ch_names) > len(names) + 1  # EGI's have the reference too
    if fitting and is_cap_larger and isinstance(montage, str):
        remarks.append(
            f"The montage has {len(cap.ch_names)} electrodes, but the channels are named as the "
            f'whole of a smaller cap. If that was worn, give montage = "{fitting}".'
        )
    return Placement(guesses, remarks)


def guess_montage(channels: Sequence[Channel]) -> str | None:
    """Returns the montage that the names of the EEG channels imply, if none has a position."""
    eeg = [channel for channel in channels if channel.type == "eeg"]
    if not eeg or any(channel.loc for channel in eeg):
        return None
    names = [channel.name for channel in eeg]
    if are_socket_labels(names):
        return whole_cap(names)
    n_known = len(_match(names, builtin_montage(TEN_FIVE).ch_names, TEN_FIVE))
    return TEN_FIVE if n_known > MIN_KNOWN_SHARE * len(names) else None


def _match(names: list[str], electrodes: list[str], montage: str) -> dict[str, str]:
    """Returns the electrode of each channel that has one. `montage` is its folded name."""
    by_key = {electrode_key(electrode): electrode for electrode in electrodes}
    if montage in map(fold, EGI_CAPS.values()):
        by_key |= dict.fromkeys((f"e{len(electrodes)}", *EGI_REFERENCE_KEYS), electrodes[-1])
    # Then "C3" is a socket among the channels, and a place in the montage.
    needs_wiring = are_socket_labels(names) and not any(
        are_socket_labels([electrode]) for electrode in electrodes
    )
    wiring = _biosemi_wiring(names, electrodes) if montage in BIOSEMI_CAPS.values() else {}
    matches = {}
    for name in names:
        if needs_wiring and is_socket_label(name):
            electrode = wiring.get(electrode_key(name))
        else:
            electrode = lookup(name, electrodes) or by_key.get(electrode_key(name))
        if electrode:
            matches[name] = electrode
    return matches


def _biosemi_wiring(names: list[str], electrodes: list[str]) -> dict[str, str]:
    """Returns each socket's electrode, or nothing if the channels have sockets beyond the cap."""
    wiring = dict(zip(map(fold, biosemi_labels(len(electrodes))), electrodes, strict=True))
    sockets = {electrode_key(name) for name in names if is_socket_label(name)}
    return wiring if sockets <= wiring.keys() else {}


def _set_positions(
    info: mne.Info, cap: mne.channels.DigMontage, electrodes: dict[str, str]
) -> None:
    content = cap.get_positions()
    positions = content.pop("ch_pos")
    # MNE keeps the position of the reference under a name that no channel has.
    others = {name: one for name, one in positions.items() if name not in info.ch_names}
    placed = {name: positions[electrode] for name, electrode in electrodes.items()}
    try:
        renamed = mne.channels.make_dig_montage(others | placed, **content)
        info.set_montage(renamed, on_missing="ignore", verbose="error")
    except (ValueError, RuntimeError) as error:
        raise DyadlinkError(
            f"MNE cannot apply the montage ({brief_cause(error)}). Give another."
        ) from None
