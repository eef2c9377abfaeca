"""Passes MNE's warnings about a file on to the user, but for those known to be harmless."""

import re
import warnings
from collections.abc import Iterable

from dyadlink.errors import brief_cause

# MNE's warnings have no codes. One that it rewords is shown, and so is one that is new.
HARMLESS = re.compile(
    "|".join(
        [
            # Names of files, and facts that are not used
            "does not conform to MNE naming conventions",
            "(?i:(meas(urement)?|same recording_opened) date|birthday|patient information)",
            "processing history|extra channel information|No PNT file",
            "different (high|low)pass filters|software filter|Highpass cutoff frequency",
            # The head's shape and position
            "digitizer points|head ?localization|head shape|No fiducials|valid fiducial",
            "Fiducial point|Not setting positions? of",
            # How the file is read
            "Setting preload=True|No info on DataPoints|Internal Active Shielding",
            "Complex objects",
            # That there are no markers, or that one lasts beyond the end
            "any event code|no event annotations|Limited [0-9]+ annotation",
            # What dyadlink says in its own words
            "'boundary' events|sample index of -1|Unsupported physical dimension",
        ]
    )
)
OMITTED_ANNOTATIONS = re.compile("Omitted [0-9]+ annotation")
FIF_ENDS_EARLY = re.compile("Invalid tag|FIF tag directory missing")
# How much of MNE's own text is quoted, in characters.
MAX_LENGTH = 300


def worth_telling(
    caught: Iterable[warnings.WarningMessage], name: str, has_all_annotations: bool = False
) -> list[str]:
    """Returns a remark for each warning about the file `name`, and none for those to programmers.

    With `has_all_annotations`, the caller reads those that MNE says it has omitted.
    """
    about_data = (one for one in caught if issubclass(one.category, RuntimeWarning | UserWarning))
    texts = dict.fromkeys(" ".join(str(warning.message).split()) for warning in about_data)
    return [
        f"MNE says of {name}: {brief_cause(text, MAX_LENGTH)}."
        + (" It seems to have been cut short." if FIF_ENDS_EARLY.match(text) else "")
        for text in texts
        if not HARMLESS.search(text)
        and not (has_all_annotations and OMITTED_ANNOTATIONS.match(text))
    ]
