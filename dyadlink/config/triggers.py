"""The keys for trigger boxes, the timecode and trigger channels. docs/triggers.md explains them."""

import re
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import Names
from dyadlink.text import fold

if TYPE_CHECKING:
    pass


class TriggerBoxModel(NamedTuple):
    """A kind of box. `pulse_ms` is given where the box itself fixes it."""

    title: str
    baud: int | None
    n_lines: int = 8
    ends_pulses: bool = False
    pulse_ms: float | None = None


BOX_MODELS = {
    "triggerbox": TriggerBoxModel(
        "TriggerBox", 2_000_000
    ),  # the Plus needs this; rev. 02 takes any
    "biosemi": TriggerBoxModel("BioSemi trigger cable", 115_200, ends_pulses=True, pulse_ms=8),
    "mmbt-s": TriggerBoxModel("MMBT-S", 9600, ends_pulses=True, pulse_ms=8),
    "cedrus": TriggerBoxModel("Cedrus box", 115_200, n_lines=16, ends_pulses=True),
    "parallel": TriggerBoxModel("parallel port", None),
}
# The timecode's edges are 30 ms apart, and the line must be seen low between them.
MAX_TIMECODE_PULSE_MS = 15
BOOTLOADER_BAUD = 1200


def _whole(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("is true or false. Give a whole number.")
    is_hex = isinstance(value, str) and re.fullmatch(r"0x[0-9a-f]+", fold(value))
    return int(str(value), 16) if is_hex else value


def _port(value: object) -> object:
    if isinstance(value, str) and not value.isprintable():
        raise ValueError("holds a control character. Write it between 'single quotes'.")
    return value.strip() if isinstance(value, str) else value


Code = Annotated[int, BeforeValidator(_whole)]


class TriggerBox(ConfigTable):
    """What a site writes its markers and its timecode to."""

    driver: Literal["triggerbox", "biosemi", "mmbt-s", "cedrus", "parallel"]
    port: Annotated[str, Field(min_length=1, max_length=1024), BeforeValidator(_port)]
    baud: Annotated[int, Field(ge=300, le=12_000_000)] | None = None
    lines: Annotated[int, Field(ge=1, le=16)] = 8
    pulse_ms: Annotated[float, Field(ge=1, le=1000)] | None = None
    ends_pulses: bool = False
    codes: dict[str, Code] = Field(default_factory=dict)
    stimuli: dict[str, Code] = Field(default_factory=dict)
    numbers: bool = True
    remote: bool = True
    remote_offset: Annotated[int, Field(ge=0, lt=2**16)] = 0
    amplifiers_at: Names = ()
    max_late_ms: Annotated[float, Field(ge=1, le=60_000)] = 1000.0

    @model_validator(mode="after")
    def _suits_its_model(self) -> Self:
        model = self.model
        if self.lines > model.n_lines:
            raise ValueError(
                f"has lines = {self.lines}, but the {model.title} has {model.n_lines}. Lower it."
            )
        if self.driver == "parallel" and (self.baud or self.ends_pulses):
            key = "baud" if self.baud else "ends_pulses"
            raise ValueError(f"has {key}, which only a serial box can have. Take it out.")
        if self.driver == "mmbt-s" and self.baud == BOOTLOADER_BAUD:
            raise ValueError("has baud = 1200, which starts an MMBT-S's bootloader. Take it out.")
        if self.is_self_ending and not (self.pulse_ms or model.pulse_ms or model.ends_pulses):
            raise ValueError("has ends_pulses but no pulse_ms. Say how long the box's pulses are.")
        if len({fold(text) for text in self.codes}) < len(self.codes):
            raise ValueError("has a text twice in its codes, letter case aside. Keep one.")
        return self

    @property
    def model(self) -> TriggerBoxModel:
        return BOX_MODELS[self.driver]

    @property
    def is_self_ending(self) -> bool:
        is_set = "ends_pulses" in self.model_fields_set
        return self.ends_pulses if is_set else self.model.ends_pulses


class Timecode(ConfigTable):
    """Where a site writes the time of day. On a box it takes the highest line, or `bit`."""

    line: Literal["box", "simulated"]
    bit: Annotated[int, Field(ge=0, lt=16)] | None = None
    site_number: Annotated[int, Field(ge=0, le=31)] | None = None


class TriggerChannel(ConfigTable):
    """The channel whose codes become markers. With no `channel`, the usual one is looked for."""

    channel: Annotated[str, Field(min_length=1, max_length=256)] | None = None
    mask: Annotated[Code, Field(ge=1, lt=2**32)] | None = None


def _channel_or_off(value: object) -> object:
    if value is False or (isinstance(value, str) and fold(value) == "off"):
        return None
    return {"channel": value} if isinstance(value, str) else value


Triggers = Annotated[TriggerChannel | None, BeforeValidator(_channel_or_off)]


def timecode_bit(box: TriggerBox | None, timecode: Timecode | None) -> int | None:
    """Which of the site's lines, counted from 0, carries its timecode."""
    if timecode is None or timecode.bit is not None:
        return timecode.bit if timecode else None
    return box.lines - 1 if box else 0


def why_unsendable(code: float, n_lines: int, taken_bit: int | None) -> str | None:
    """A clause on why a box cannot send a code, if it cannot."""
    if not 1 <= code < 2**n_lines or code % 1:
        return f"its {n_lines} lines carry whole numbers from 1 to {2**n_lines - 1}"
    if taken_bit is not None and int(code) >> taken_bit & 1:
        return f"bit {taken_bit} (worth {2**taken_bit}) is the timecode's"
    return None
