"""The `[simulation]` table."""

from typing import Annotated

from pydantic import Field

from dyadlink.config.table import ConfigTable


class Simulation(ConfigTable):
    """The dyad that simulated amplifiers and microphones record."""

    seed: Annotated[int, Field(ge=0)] = 0
    response: Annotated[float, Field(ge=0, le=100)] = 1.0
    suppression: Annotated[float, Field(ge=0, le=1)] = 1.0
    coupling_band: str | None = None
    coupling: Annotated[float, Field(ge=0, le=100)] = 1.0
    coupling_period_s: Annotated[float, Field(ge=1)] | None = None
