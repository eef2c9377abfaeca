"""The `[sites.NAME.amplifiers.NAME]` table, whose keys depend on its `driver`.

The keys of every driver are in amplifiers_common.py, and the TCP drivers' in amplifiers_tcp.py.
docs/devices/ says what each key does.
"""

import difflib
from collections.abc import Hashable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from dyadlink.config.amplifiers_common import MAX_DELAY_MS, AnyAmplifier
from dyadlink.config.amplifiers_tcp import ActiviewAmplifier, FieldtripAmplifier, RdaAmplifier
from dyadlink.config.table import WrongKeyError
from dyadlink.config.value_types import FilePath, Names, session_folder
from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ
from dyadlink.text import fold

ENTRY_POINTS = "dyadlink.amplifiers"
PLUGIN_TAG = "from another package"
# What tells LSL streams apart, in the order in which it is offered.
STREAM_KEYS = ("name", "type", "source_id", "host", "uid")


def is_xdf(path: Path) -> bool:
    return path.name.lower().endswith((".xdf", ".xdfz", ".xdf.gz"))


class NumberOrName(int):
    """A `stream` from a table's cell, which has no quotes to tell a number from a name."""


def _read_name_or_number(value: object) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError("must be a name in quotes, or a whole number.")
    return value


Text = Annotated[str, Field(min_length=1)]
NameOrNumber = Annotated[str | int, PlainValidator(_read_name_or_number)]


class LslAmplifier(AnyAmplifier):
    """An LSL stream, chosen by any of its properties."""

    driver: Literal["lsl"]
    type: Text | None = None
    source_id: Text | None = None
    host: Text | None = None
    uid: Text | None = None
    name: Text | None = Field(default=None, validate_default=True)

    @field_validator("name")
    @classmethod
    def _require_some_key(cls, name: str | None, info: ValidationInfo) -> str | None:
        if name is None and not any(map(info.data.get, STREAM_KEYS)):
            raise PydanticKnownError("missing")
        return name

    @property
    def keys(self) -> dict[str, str]:
        """The properties that the stream must have."""
        return {key: getattr(self, key) for key in STREAM_KEYS if getattr(self, key)}

    @property
    def device(self) -> Hashable:
        return self.driver, *self.keys.items()


class FileAmplifier(AnyAmplifier):
    """A recording that is played as if it were live."""

    driver: Literal["file"]
    path: FilePath
    stream: NameOrNumber | None = None

    @model_validator(mode="after")
    def _only_xdf_has_streams(self) -> Self:
        if self.stream is not None and not is_xdf(self.path):
            raise WrongKeyError("stream", "has stream, which only XDF files have. Take it out.")
        return self


class BrainflowAmplifier(AnyAmplifier):
    """A board that BrainFlow reads. Most keys are BrainFlow's input parameters."""

    driver: Literal["brainflow"]
    board: NameOrNumber
    serial_port: str = ""
    mac_address: str = ""
    serial_number: str = ""
    ip_address: str = ""
    ip_port: Annotated[int, Field(ge=0, le=65535)] = 0
    other_info: str = ""
    timeout_s: Annotated[int, Field(ge=0, le=600)] = 0
    commands: Names = ()
    file: FilePath | None = None
    master_board: NameOrNumber | None = None

    @property
    def device(self) -> Hashable:
        places = self.serial_port, self.mac_address, self.serial_number, self.ip_address
        keys = self.board, *places, self.ip_port, self.other_info, self.file
        return self.driver, *(fold(str(key)) for key in keys)


class SimulatedAmplifier(AnyAmplifier):
    """A simulated participant. `hidden_delay_ms` is a delay for dyadlink to measure."""

    driver: Literal["simulated"]
    sfreq: Annotated[float, Field(ge=64, le=MAX_SFREQ)] = 500.0
    n_channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] = 32
    hidden_delay_ms: Annotated[float, Field(ge=0, le=MAX_DELAY_MS)] = 0.0


class PluginAmplifier(AnyAmplifier):
    """An amplifier whose driver is in another package, installed only where it is opened.

    That site checks `own_keys` against the driver. Paths among them count from `folder`.
    """

    driver: str
    own_keys: dict[str, Any]
    folder: Path

    @model_validator(mode="before")
    @classmethod
    def _set_own_keys_aside(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        common_keys = {"driver", *AnyAmplifier.model_fields}
        common = {key: value for key, value in table.items() if key in common_keys}
        own = {key: value for key, value in table.items() if key not in common_keys}
        return common | {"own_keys": own, "folder": session_folder(info)}


# A new driver has a line here, and one in hardware/registry.py.
_Tables = (
    Annotated[LslAmplifier, Tag("lsl")]
    | Annotated[FileAmplifier, Tag("file")]
    | Annotated[BrainflowAmplifier, Tag("brainflow")]
    | Annotated[SimulatedAmplifier, Tag("simulated")]
    | Annotated[RdaAmplifier, Tag("rda")]
    | Annotated[ActiviewAmplifier, Tag("actiview")]
    | Annotated[FieldtripAmplifier, Tag("fieldtrip")]
    | Annotated[PluginAmplifier, Tag(PLUGIN_TAG)]
)
_TAGS: list[str] = [get_args(table)[1].tag for table in get_args(_Tables)]
BUILT_IN = tuple(tag for tag in _TAGS if tag != PLUGIN_TAG)


def plugin_drivers() -> list[str]:
    """Returns the drivers that other packages on this computer provide."""
    names = {fold(point.name) for point in entry_points(group=ENTRY_POINTS)}
    return sorted(names - set(BUILT_IN))


def _table_tag(table: object) -> str | None:
    """Returns the tag of the class for an amplifier's table.

    An unknown driver may be a plugin that only another site has. A misspelt built-in one is
    returned as it is, for pydantic to refuse.
    """
    driver = table.get("driver") if isinstance(table, dict) else getattr(table, "driver", None)
    if not isinstance(driver, str):
        return None
    if driver in BUILT_IN or not driver:
        return driver
    is_typo = any(_is_one_typo_from(driver, name) for name in BUILT_IN)
    return driver if is_typo and driver not in plugin_drivers() else PLUGIN_TAG


def _is_one_typo_from(typed: str, name: str) -> bool:
    """Whether one letter is missing, added, wrong or out of place."""
    matcher = difflib.SequenceMatcher(None, typed, name)
    shared = sum(block.size for block in matcher.get_matching_blocks())
    return shared >= max(len(typed), len(name)) - 1


Amplifier = Annotated[_Tables, Discriminator(_table_tag)]
