"""The `[analysis]` table of the session file, on which all sites must agree."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from dyadlink.config.results import NamedBlocks
from dyadlink.config.table import ConfigTable
from dyadlink.config.trf import TrfSettings
from dyadlink.config.value_types import Band, GridSeconds, Name, Names
from dyadlink.signals import GRID_SFREQ, MAX_CHANNELS
from dyadlink.text import lookup, quote, suggest

# Each region of one participant is compared with each of the other: the work grows as the square.
MAX_REGIONS = 12
OPTIONAL_MEASURES = (
    "coherence",
    "imaginary_coherence",
    "envelope_correlation",
    "power_correlation",
    "circular_correlation",
)


def _read_measures(names: tuple[str, ...]) -> tuple[str, ...]:
    measures = []
    for name in names:
        measure = lookup(re.sub(r"[\s-]+", "_", name.strip()), OPTIONAL_MEASURES)
        if measure is None:
            raise ValueError(
                f"holds {quote(name)}, which is no optional measure. "
                + suggest(name, OPTIONAL_MEASURES)
            )
        if measure not in measures:
            measures.append(measure)
    return tuple(measures)


OptionalMeasures = Annotated[Names, AfterValidator(_read_measures)]
Regions = Annotated[
    dict[Name, Annotated[Names, Field(min_length=1, max_length=4 * MAX_CHANNELS)]],
    Field(max_length=MAX_REGIONS),
]


class Analysis(ConfigTable):
    """The settings of the live analysis: its window, hop, bands, regions and measures."""

    window_s: GridSeconds = 4.0
    hop_s: Annotated[GridSeconds, Field(le=2)] = 0.125
    bands: Annotated[dict[Name, Band], Field(min_length=1, max_length=16)] = Field(
        default={
            "delta": (1.0, 3.0),
            "theta": (4.0, 8.0),
            "alpha": (9.0, 12.0),
            "beta": (15.0, 20.0),
        }
    )
    regions: Regions = Field(default_factory=dict)
    measures: OptionalMeasures = ()
    blocks: NamedBlocks = Field(default_factory=dict)
    trf: TrfSettings = TrfSettings()

    @model_validator(mode="after")
    def _check_whole_hops(self) -> Self:
        if self.window_s % self.hop_s:
            raise ValueError(
                f"has a window_s of {self.window_s:g}, which is no multiple of its hop_s of "
                f"{self.hop_s:g}. Change either."
            )
        return self

    @property
    def hop(self) -> int:
        """The length of a hop, in samples of the grid."""
        return round(self.hop_s * GRID_SFREQ)

    @property
    def window_hops(self) -> int:
        """The length of a window, in hops."""
        return round(self.window_s / self.hop_s)
