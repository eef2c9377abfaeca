"""Infers from channel names what a file does not say: types, positions and the EEG reference."""

import mne

from dyadlink.analysis_offline.settings import StudyCleaning
from dyadlink.analysis_offline.study import StudyParticipant
from dyadlink.channel_names import guessed_names, typed_by_name, with_named_types
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.montages.placing import guess_montage, place_electrodes
from dyadlink.signals import BRAIN_TYPES, channels_of
from dyadlink.text import fold, list_names, lookup, quote, suggest


def complete_info(participant: StudyParticipant, sfreq: float) -> tuple[mne.Info, list[str]]:
    """Returns their `info` at the rate `sfreq`, with the types and positions that names imply.

    Also returns a sentence for each of those guesses.
    """
    info = participant.info.copy()
    with info._unlock():
        info["sfreq"] = sfreq
        info["lowpass"] = min(info["lowpass"], sfreq / 2)
    notes = []
    if not participant.has_final_types:
        channels = typed_by_name(channels_of(info))
        info = with_named_types(info, channels)
        if names := list_names(guessed_names(channels)):
            notes.append(f"Not brain data, guessed by name: {names}.")
    if montage := guess_montage(channels_of(info)):
        place_electrodes(info, montage)
        notes.append(f"The positions are guessed by name, from the montage {montage}.")
    if not set(info.get_channel_types()) & set(BRAIN_TYPES):
        raise DyadlinkError(
            "There is no EEG or MEG channel. If some of its channels are EEG, say so in the column "
            "ch_types: eeg for all, or pairs such as Ch1=eeg."
        )
    return info, notes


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
