"""The `[audio]` table."""

import math
from typing import Annotated

from pydantic import Field

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import (
    Gain,
    Names,
)

MAX_ADDED_DELAY_MS = 5000.0

# The mixer's name for the input on which stimuli play.
STIMULI = "stimuli"


class Route(ConfigTable):
    """An entry of `routes`: the gain from one mixer input to some listeners."""

    source: str = Field(alias="from")
    to: Names
    gain_db: Gain = 0.0


class AudioSettings(ConfigTable):
    """The delay, levels and routing of the audio between the sites."""

    delay_ms: Annotated[float, Field(gt=0, le=1000)] | None = None
    added_delay_ms: Annotated[float, Field(ge=0, le=MAX_ADDED_DELAY_MS)] = 0.0
    sidetone_db: Gain = -math.inf
    limit_db: Annotated[float, Field(ge=-60, le=0)] = -3.0
    lanes: Annotated[int, Field(ge=1, le=8)] = 3
    routes: tuple[Route, ...] = ()
