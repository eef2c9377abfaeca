"""The paper's settings, and which of them a user has asked for."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

from dyadlink.analysis_offline.cleaning import Preparation
from dyadlink.analysis_offline.features import BY_PRAAT, has_praat
from dyadlink.analysis_offline.settings import FEATURES, StudySettings
from dyadlink.analysis_online.trf.conditions import CONDITIONS, STATE_OF
from dyadlink.errors import DyadlinkError
from dyadlink.text import lookup, quote, suggest

PREPARATION = Preparation(
    sfreq=256.0,
    band_hz=(0.1, 100.0),
    references=(("M1", "M2"), ("TP9", "TP10"), ("A1", "A2")),
    has_notch=True,
)
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 19), "broad": (0.1, 40)}
# MNE's arguments for the bands' causal, minimum-phase FIR filters.
FILTER: dict[str, Any] = {"phase": "minimum-half", "fir_window": "hamming", "verbose": "error"}
ZERO_PHASE_FILTER = FILTER | {"phase": "zero"}
PERMUTATIONS = 3000
TFCE_PERMUTATIONS = 4096
# The conditions in which each participant's model is tested against chance.
TESTED_CONDITIONS = ("listening", "speaking", "always")
# A participant with less of a condition gets no model for it.
MIN_SECONDS = 10


class TrfKind(StrEnum):
    """The two TRFs of a model."""

    # The weights of the paper's model, which gives r. Its causal filter delays a response and turns
    # its phase, and each fold has a penalty of its own.
    CAUSAL = "causal"
    # Fitted to zero-phase filtered data with a comparable penalty, so that latency, sign and size
    # can be read from it.
    ZERO_PHASE = "zero-phase"


@dataclass(frozen=True)
class SuppressionPlan:
    """What to compute, with the defaults filled in. The fields are keys of analysis.json.

    The permutation tests take most of the time, and are made only in `tested_bands`.
    """

    bands: tuple[str, ...]
    tested_bands: tuple[str, ...]
    features: tuple[str, ...]
    conditions: tuple[str, ...]
    permutations: int
    tfce_permutations: int

    @classmethod
    def from_settings(cls, settings: StudySettings) -> Self:
        """Checks the user's choices, and fills in the rest."""
        bands = _select("--bands", settings.bands, tuple(BANDS)) or tuple(BANDS)
        tested_bands = _select("--tested-bands", settings.tested_bands, bands)
        if not tested_bands:
            tested_bands = ("theta",) if "theta" in bands else bands[:1]
        available = tuple(name for name in FEATURES if has_praat() or name not in BY_PRAAT)
        features = _select("--features", settings.features, FEATURES) or available
        if not set(features) <= set(available):
            raise DyadlinkError('Pitch and shimmer need Praat: pip install "dyadlink[praat]".')
        return cls(
            bands=bands,
            tested_bands=tested_bands,
            features=features,
            conditions=_select("--conditions", settings.conditions, CONDITIONS) or tuple(STATE_OF),
            permutations=settings.permutations or PERMUTATIONS,
            tfce_permutations=settings.permutations or TFCE_PERMUTATIONS,
        )


def _select(option: str, given: tuple[str, ...], known: tuple[str, ...]) -> tuple[str, ...]:
    """Returns the known names that were given, in their own order and spelling."""
    for name in given:
        if lookup(name, known) is None:
            raise DyadlinkError(f"{option} has {quote(name)}. {suggest(name, known)}")
    return tuple(name for name in known if lookup(name, given))
