"""The six conditions of a dialogue, and the contrast between listening and speaking."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from dyadlink.analysis_online.trf.model import FittedTrf

CONDITIONS = (
    "listening",
    "speaking",
    "listening_overlap",
    "speaking_overlap",
    "silence",
    "always",
)
# The others are predicted from what was heard.
FROM_OWN_VOICE = ("speaking", "speaking_overlap")
# A TRF on the mel bands goes by its condition's name with this after it.
MEL_SUFFIX = "-mel"

# The dialogue state in which each holds: see dialogue.py.
STATE_OF = {
    "silence": 0,
    "listening": 1,
    "speaking": 2,
    "listening_overlap": 3,
    "speaking_overlap": 3,
}
# On less, r says more about how little a model has learned than about the brain.
MIN_CONTRAST_S = 10.0


class SuppressionContrast(NamedTuple):
    """How much better a brain follows a partner's voice than its own: the difference in r."""

    contrast: float = math.nan
    standard_error: float = math.nan


def suppression(trfs: Mapping[str, FittedTrf], suffix: str = "") -> SuppressionContrast:
    """Takes one participant's TRFs. `suffix` is `MEL_SUFFIX` for those on the mel bands."""
    heard = trfs[f"listening{suffix}"]
    own = trfs[f"speaking{suffix}"]
    if heard.r is None or own.r is None or min(heard.seconds, own.seconds) < MIN_CONTRAST_S:
        return SuppressionContrast()
    return SuppressionContrast(heard.r - own.r, math.hypot(heard.r_error, own.r_error))
