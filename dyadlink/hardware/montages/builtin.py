"""MNE's own montages, by name."""

import mne

from dyadlink.errors import DyadlinkError
from dyadlink.text import fold, lookup, quote, suggest

# MNE 1.13 calls standard_1020 and its variants colin27_1020. Sites may have either version.
RENAMED = (("standard_", "colin27_"), ("colin27_", "standard_"))
# It has every name of the 10-20, 10-10 and 10-05 systems.
TEN_FIVE = "standard_1005"


def builtin_montage(name: str, key: str = "montage") -> mne.channels.DigMontage:
    """Returns MNE's montage of that name. An error names the session-file `key`."""
    known = mne.channels.get_builtin_montages()
    other_spellings = [fold(name).replace(old, new) for old, new in RENAMED]
    for spelling in (name, *other_spellings):
        if found := lookup(spelling, known):
            return mne.channels.make_standard_montage(found)
    raise DyadlinkError(
        f"{key} is {quote(name)}, which is none of MNE's montages. {suggest(name, known)}"
    )
