"""The paper's settings, and which of them a user has asked for."""

from dataclasses import dataclass
from typing import Any, Self

import mne
import numpy as np
from scipy.signal import group_delay

from dyadlink.analysis_offline.cleaning import Preparation
from dyadlink.analysis_offline.features import BY_PRAAT, has_praat
from dyadlink.analysis_offline.settings import FEATURES, StudySettings
from dyadlink.analysis_online.trf.conditions import CONDITIONS, STATE_OF
from dyadlink.errors import DyadlinkError
from dyadlink.text import lookup, quote, suggest

PREPARATION = Preparation(256.0, (0.1, 100.0), (("M1", "M2"), ("TP9", "TP10"), ("A1", "A2")), True)
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 19), "broad": (0.1, 40)}
FILTER: dict[str, Any] = {"phase": "minimum-half", "fir_window": "hamming", "verbose": "error"}
PERMUTATIONS = 3000
TFCE_PERMUTATIONS = 4096
# Those in which each participant's model is tested against chance.
TESTED_CONDITIONS = ("listening", "speaking", "always")
MIN_SECONDS = 10


@dataclass(frozen=True)
class SuppressionPlan:
    bands: tuple[str, ...]
    tested_bands: tuple[str, ...]
    features: tuple[str, ...]
    conditions: tuple[str, ...]
    permutations: int
    tfce_permutations: int

    @classmethod
    def of(cls, settings: StudySettings) -> Self:
        bands = _chosen("--bands", settings.bands, tuple(BANDS)) or tuple(BANDS)
        tested = _chosen("--tested-bands", settings.tested_bands, bands)
        usual = tuple(name for name in FEATURES if has_praat() or name not in BY_PRAAT)
        features = _chosen("--features", settings.features, FEATURES) or usual
        if {*features} - {*usual}:
            raise DyadlinkError('Pitch and shimmer need Praat: pip install "dyadlink[praat]".')
        return cls(
            bands,
            tested or (("theta",) if "theta" in bands else bands[:1]),
            features,
            _chosen("--conditions", settings.conditions, CONDITIONS) or tuple(STATE_OF),
            settings.permutations or PERMUTATIONS,
            settings.permutations or TFCE_PERMUTATIONS,
        )


def delay_s(band: str) -> float:
    """By how much the band's filter delays the brain, in the middle of the band."""
    taps = mne.filter.create_filter(None, PREPARATION.sfreq, *BANDS[band], **FILTER)
    _, (samples,) = group_delay((taps, 1), [np.mean(BANDS[band])], fs=PREPARATION.sfreq)
    return float(samples / PREPARATION.sfreq)


def _chosen(option: str, given: tuple[str, ...], known: tuple[str, ...]) -> tuple[str, ...]:
    for name in given:
        if lookup(name, known) is None:
            raise DyadlinkError(f"{option} has {quote(name)}. {suggest(name, known)}")
    return tuple(name for name in known if lookup(name, given))
