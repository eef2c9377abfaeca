"""A site's `trigger_box` and `timecode`, and an amplifier's `triggers`: see docs/triggers.md."""

import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import Names, is_off
from dyadlink.text import fold


class TriggerBoxModel(NamedTuple):
    """A make of trigger box.

    `ends_pulses` if it sets its lines low by itself, and `pulse_ms` if it also fixes when.
    """

    title: str
    baud: int | None
    n_lines: int = 8
    ends_pulses: bool = False
    pulse_ms: float | None = None


BOX_MODELS = {
    # The Plus needs this baud rate; rev. 02 takes any.
    "triggerbox": TriggerBoxModel("TriggerBox", 2_000_000),
    "biosemi": TriggerBoxModel("BioSemi trigger cable", 115_200, ends_pulses=True, pulse_ms=8),
    "mmbt-s": TriggerBoxModel("MMBT-S", 9600, ends_pulses=True, pulse_ms=8),
    "cedrus": TriggerBoxModel("Cedrus box", 115_200, n_lines=16, ends_pulses=True),
    "parallel": TriggerBoxModel("parallel port", None),
}
# The timecode's edges are 30 ms apart, and the line must be seen low between them.
MAX_TIMECODE_PULSE_MS = 15
BOOTLOADER_BAUD = 1200


def _read_code(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("is true or false. Give a whole number.")
    if isinstance(value, str) and re.fullmatch(r"0x[0-9a-f]+", fold(value)):
        return int(value, 16)
    return value


def _read_port(value: object) -> object:
    if not isinstance(value, str):
        return value
    if not value.isprintable():
        raise ValueError("holds a control character. Write it between 'single quotes'.")
    return value.strip()


Code = Annotated[int, BeforeValidator(_read_code)]


class TriggerBox(ConfigTable):
    """The serial box or parallel port to which a site writes its markers and its timecode."""

    driver: Literal["triggerbox", "biosemi", "mmbt-s", "cedrus", "parallel"]
    port: Annotated[str, Field(min_length=1, max_length=1024), BeforeValidator(_read_port)]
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
    def _check_against_model(self) -> Self:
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
        """Whether the box ends each pulse by itself. The default is that of its model."""
        if "ends_pulses" in self.model_fields_set:
            return self.ends_pulses
        return self.model.ends_pulses


class Timecode(ConfigTable):
    """The trigger line on which a site writes the time of day: the highest, or `bit`."""

    line: Literal["box", "simulated"]
    bit: Annotated[int, Field(ge=0, lt=16)] | None = None
    site_number: Annotated[int, Field(ge=0, le=31)] | None = None


class TriggerChannel(ConfigTable):
    """The amplifier channel whose codes become markers. With no `channel`, it is detected."""

    channel: Annotated[str, Field(min_length=1, max_length=256)] | None = None
    mask: Annotated[Code, Field(ge=1, lt=2**32)] | None = None


def _read_triggers(value: object) -> object:
    if is_off(value):
        return None
    return {"channel": value} if isinstance(value, str) else value


Triggers = Annotated[TriggerChannel | None, BeforeValidator(_read_triggers)]


def timecode_bit(box: TriggerBox | None, timecode: Timecode | None) -> int | None:
    """Returns the trigger line, counted from 0, that carries a site's timecode."""
    if timecode is None:
        return None
    if timecode.bit is not None:
        return timecode.bit
    return box.lines - 1 if box else 0


def why_unsendable(code: float, n_lines: int, reserved_bit: int | None) -> str | None:
    """Returns a clause on why a box cannot send a code, or None if it can."""
    if not 1 <= code < 2**n_lines or code % 1:
        return f"its {n_lines} lines carry whole numbers from 1 to {2**n_lines - 1}"
    if reserved_bit is not None and int(code) & (1 << reserved_bit):
        return f"bit {reserved_bit} (worth {2**reserved_bit}) is the timecode's"
    return None
