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
    ValidationInfo,
    model_validator,
)

from dyadlink.config.table import ConfigTable, NumberExpectedError
from dyadlink.config.value_types import Band, is_off, none_if_off, read_path
from dyadlink.signals import GRID_SFREQ
from dyadlink.text import quote

# A solve grows with the cube of the lags, and with longer ones would delay a hop.
MAX_MEL_LENGTH_S = 0.75
# With less, a model never holds enough to predict from.
MIN_MEMORY_S = 10
# `model_dump(context=WITH_WEIGHTS)` includes the weights, which a recording needs.
WITH_WEIGHTS = {"with_weights": True}


class StartingPoint(ConfigTable):
    """The TRFs of `start_from`, once read and packed by analysis_online/trf/warm_start.py."""

    packed: str = Field(repr=False)


def _read_start(value: object, info: ValidationInfo) -> Path | StartingPoint | None:
    if value is None or is_off(value):
        return None
    if isinstance(value, Path | StartingPoint):
        return value
    if isinstance(value, dict) and list(value) == ["packed"]:
        return StartingPoint.model_validate(value)
    if not isinstance(value, str) or not value.strip():
        raise ValueError('must be a path in quotes, as in "pilot-01/results".')
    return read_path(value, info)


def _dump_start(start: Path | StartingPoint | None, info: SerializationInfo) -> object:
    """Sites keep the files in different places, so they compare what is in them."""
    if start is None:
        return None
    if not isinstance(start, StartingPoint):
        return str(start)
    if info.context == WITH_WEIGHTS:
        return {"packed": start.packed}
    return f"TRFs with the checksum {hashlib.sha256(start.packed.encode()).hexdigest()[:12]}"


def _require_pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise NumberExpectedError(f"is {quote(value)}. Give two numbers, as in [1, 8].")
    return value


Memory = Annotated[Annotated[float, Field(ge=MIN_MEMORY_S)] | None, BeforeValidator(none_if_off)]


class TrfSettings(ConfigTable):
    """The settings of the temporal response functions (TRFs) that are fitted live."""

    band: Annotated[Band, BeforeValidator(_require_pair)] = (1.0, 8.0)
    length_s: Annotated[float, Field(ge=0.05, le=2)] = 0.6
    mel: bool = False
    memory_s: Memory = None
    start_from: Annotated[
        Path | StartingPoint | None, PlainValidator(_read_start), PlainSerializer(_dump_start)
    ] = None

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.mel and self.length_s > MAX_MEL_LENGTH_S:
            raise ValueError(
                f"has a length_s of {self.length_s:g}, but with mel = true the most is "
                f"{MAX_MEL_LENGTH_S:g}. Change either."
            )
        return self

    @property
    def n_lags(self) -> int:
        return round(self.length_s * GRID_SFREQ)
