"""Takes the EEG channels' positions from an electrodes.tsv."""

from pathlib import Path

import mne

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.montages.files import read_montage_file
from dyadlink.text import list_names, lookup


def apply_electrodes(raw: mne.io.BaseRaw, path: Path) -> list[str]:
    """Reads it as any table of positions. Warns of guesses, and of positions that are not used."""
    try:
        montage, guesses, warnings = read_montage_file(path)
    except DyadlinkError as error:  # an export has the amplifier's positions, however odd
        return [f"{error} Until then, the positions in it are not used."]
    warnings += [f"Guessed for {path.parent}: {guess}." for guess in guesses]
    channels = {name: lookup(name, raw.ch_names) for name in montage.ch_names}
    if unknown := [name for name, channel in channels.items() if channel is None]:
        warnings.append(
            f"Rows of {path} that name no channel are passed over: {list_names(unknown)}."
        )
    respelt = {name: one for name, one in channels.items() if one and one not in channels}
    montage.rename_channels(respelt)
    raw.set_montage(montage, on_missing="ignore", verbose="error")
    return warnings
