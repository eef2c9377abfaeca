"""Infers from channel names what a file does not say: types, positions and the EEG reference."""

import mne

from dyadlink.analysis_offline.settings import StudyCleaning
from dyadlink.channel_names import typed_by_name, with_named_types
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.montages import read_montage
from dyadlink.signals import BRAIN_TYPES, channels_of
from dyadlink.text import fold, lookup, quote, suggest

# EEG with no positions gets the first of these montages that knows enough of its names.
MONTAGES = ("standard_1005", "biosemi128", "biosemi256")
MIN_KNOWN_FRACTION = 0.8


def complete_info(recorded: mne.Info, sfreq: float) -> mne.Info:
    """Returns a copy at the rate `sfreq`, with the types and positions that names imply."""
    info = recorded.copy()
    with info._unlock():
        info["sfreq"] = sfreq
        info["lowpass"] = min(info["lowpass"], sfreq / 2)
    info = with_named_types(info, typed_by_name(channels_of(info)))
    _guess_montage(info)
    if not set(info.get_channel_types()) & set(BRAIN_TYPES):
        raise DyadlinkError("There is no EEG or MEG channel. Give a file that has some.")
    return info


def choose_reference(
    info: mne.Info, settings: StudyCleaning, defaults: tuple[tuple[str, ...], ...]
) -> list[str] | str | None:
    """Returns the reference channels, or "average", or None to keep the EEG as recorded.

    If the user has chosen nothing, it is the first set of `defaults` that is complete in `info`.
    """
    names = info.ch_names
    requested = [fold(name) for name in settings.reference]
    if requested == ["none"] or "eeg" not in info.get_channel_types():
        return None
    if requested == ["average"]:
        return "average"
    for name in settings.reference:
        if lookup(name, names) is None:
            raise DyadlinkError(f"There is no channel {quote(name)}. {suggest(name, names)}")
    if lookup("A3", names):  # one of BioSemi's large caps, whose A1 and A2 are at the vertex
        defaults = ()
    for candidates in (settings.reference, *defaults):
        found = [match for name in candidates if (match := lookup(name, names))]
        if found and len(found) == len(candidates):
            return found
    return None


def _guess_montage(info: mne.Info) -> None:
    """Sets standard positions, if no EEG channel has any."""
    eeg = [channel for channel in channels_of(info) if channel.type == "eeg"]
    if not eeg or any(channel.loc for channel in eeg):
        return
    for name in MONTAGES:
        montage = read_montage(name)
        n_known = sum(bool(lookup(channel.name, montage.ch_names)) for channel in eeg)
        if n_known > MIN_KNOWN_FRACTION * len(eeg):
            info.set_montage(montage, match_case=False, on_missing="ignore")
            return
