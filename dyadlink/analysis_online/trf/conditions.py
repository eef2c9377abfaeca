"""The six conditions that have a TRF, and the contrast between listening and speaking.

They are those of Gonzalez et al. (2024, doi:10.1038/s42003-024-05945-9), and `always`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from dyadlink.analysis_online.speech import dialogue
from dyadlink.analysis_online.trf.model import FittedTrf

CONDITIONS = (
    "listening",
    "speaking",
    "listening_overlap",
    "speaking_overlap",
    "silence",
    "always",
)
# These are predicted from the participant's own microphone, and the others from what they heard.
FROM_OWN_VOICE = ("speaking", "speaking_overlap")
# A TRF's key is its condition's name, followed by this if it is on the mel bands.
MEL_SUFFIX = "-mel"

# The dialogue state in which each condition holds. `always` holds in all.
STATE_OF = {
    "silence": dialogue.SILENCE,
    "listening": dialogue.PARTNER_SPEAKS,
    "speaking": dialogue.SELF_SPEAKS,
    "listening_overlap": dialogue.OVERLAP,
    "speaking_overlap": dialogue.OVERLAP,
}
# With fewer data, r says more about how little a model has learned than about the brain.
MIN_CONTRAST_S = 10.0


class SuppressionContrast(NamedTuple):
    """How much better a brain follows a partner's voice than its own: the difference in r."""

    contrast: float = math.nan
    standard_error: float = math.nan


def suppression(trfs: Mapping[str, FittedTrf], suffix: str = "") -> SuppressionContrast:
    """Returns the contrast of one participant's TRFs, or NaN if either has too few data.

    `suffix` is `MEL_SUFFIX` for the TRFs on the mel bands.
    """
    listening = trfs[f"listening{suffix}"]
    speaking = trfs[f"speaking{suffix}"]
    if listening.r is None or speaking.r is None:
        return SuppressionContrast()
    if min(listening.seconds, speaking.seconds) < MIN_CONTRAST_S:
        return SuppressionContrast()
    standard_error = math.hypot(listening.r_error, speaking.r_error)
    return SuppressionContrast(listening.r - speaking.r, standard_error)
