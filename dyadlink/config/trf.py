"""The `[analysis.trf]` table of the session file. docs/trf.md says what each key does."""

import hashlib
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import Band, FilePath
from dyadlink.signals import GRID_SFREQ
from dyadlink.text import fold, quote

# A solve grows with the cube of the lags, and past this one would hold up a hop.
MAX_MEL_LENGTH_S = 0.75
# With less, a model never holds enough to predict from.
MIN_MEMORY_S = 10
# `model_dump(context=WITH_WEIGHTS)` keeps a starting point whole, as a recording must.
WITH_WEIGHTS = {"with_weights": True}


class StartingPoint(ConfigTable):
    """What `start_from` becomes once it has been read: see analysis_online/trf/warm_start.py."""

    packed: str = Field(repr=False)


def _start(value: object, info: ValidationInfo) -> Path | StartingPoint | None:
    if _off(value) is None:
        return None
    if isinstance(value, Path | StartingPoint):
        return value
    if isinstance(value, dict) and list(value) == ["packed"]:
        return StartingPoint.model_validate(value)
    if not isinstance(value, str) or not value.strip():
        raise ValueError('must be a path in quotes, as in "pilot-01/results".')
    return TypeAdapter(FilePath).validate_python(value, context=info.context)


def _dumped(start: Path | StartingPoint | None, info: SerializationInfo) -> object:
    """Sites keep the files in different places, so they compare what is in them."""
    if not isinstance(start, StartingPoint):
        return start and str(start)
    if info.context == WITH_WEIGHTS:
        return {"packed": start.packed}
    return f"TRFs with the checksum {hashlib.sha256(start.packed.encode()).hexdigest()[:12]}"


def _off(value: object) -> object:
    return None if value is False or (isinstance(value, str) and fold(value) == "off") else value


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"is {quote(value)}. Give two numbers, as in [1, 8].")
    return value


class TrfSettings(ConfigTable):
    band: Annotated[Band, BeforeValidator(_pair)] = (1.0, 8.0)
    length_s: Annotated[float, Field(ge=0.05, le=2)] = 0.6
    mel: bool = False
    memory_s: Annotated[Annotated[float, Field(ge=MIN_MEMORY_S)] | None, BeforeValidator(_off)] = (
        None
    )
    start_from: Annotated[
        Path | StartingPoint | None, PlainValidator(_start), PlainSerializer(_dumped)
    ] = None

    @model_validator(mode="after")
    def _quick_enough(self) -> Self:
        if self.mel and self.length_s > MAX_MEL_LENGTH_S:
            raise ValueError(
                f"has a length_s of {self.length_s:g}, but with mel = true the most is "
                f"{MAX_MEL_LENGTH_S:g}. Change either."
            )
        return self

    @property
    def n_lags(self) -> int:
        return round(self.length_s * GRID_SFREQ)
