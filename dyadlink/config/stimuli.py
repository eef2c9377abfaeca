"""The `[stimuli.NAME]` table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import (
    FilePath,
    Gain,
)

MAX_STIMULUS_S = 1800.0


class Stimulus(ConfigTable):
    """A sound that can be played to the participants: a file, or a tone."""

    file: FilePath | None = None
    tone_hz: Annotated[float, Field(ge=20, le=20_000)] | None = None
    duration_s: Annotated[float, Field(ge=0.001, le=MAX_STIMULUS_S)] = 0.05
    ramp_s: Annotated[float, Field(ge=0)] = 0.01
    gain_db: Gain = 0.0

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.file is None) == (self.tone_hz is None):
            raise ValueError("needs either file or tone_hz.")
        tone_keys = self.model_fields_set & {"duration_s", "ramp_s"}
        if self.file and tone_keys:
            raise ValueError(f"has {min(tone_keys)}, which only a tone can have. Take it out.")
        return self
