"""An amplifier's `ch_names`, `ch_types`, `units` and `montage`.

hardware/channels.py applies them.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeAlias, TypeVar

from pydantic import PlainValidator, ValidationInfo

from dyadlink.config.sheets import WORKBOOKS
from dyadlink.config.units import Unit, read_unit
from dyadlink.config.value_types import read_path
from dyadlink.text import as_it_looks, fold, quote, suggest

# MNE's names.
CHANNEL_TYPES = (
    *("eeg", "mag", "grad", "ref_meg", "eog", "ecg", "emg"),
    *("stim", "misc", "resp", "seeg", "ecog", "dbs", "bio"),
)
MAX_NAME_LENGTH = 200
# The pattern for every channel. A value that is given without a table applies to it.
EVERY = "*"
# A montage that ends in one of these is a file, and any other is the name of one of MNE's.
MONTAGE_SUFFIXES = (
    *(".loc", ".locs", ".eloc", ".sfp", ".csd", ".elc", ".txt"),
    *(".elp", ".bvef", ".csv", ".tsv", ".xyz", ".ced", ".fif"),
    *WORKBOOKS,
)
# Of a wrong value, in characters.
MAX_SHOWN = 60

T = TypeVar("T")


def _read_name(text: object) -> str:
    name = as_it_looks(text) if isinstance(text, str) else ""
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
        raise ValueError(
            f"holds {quote(text)[:MAX_SHOWN]}. Give each name in quotes, with 1 to "
            f"{MAX_NAME_LENGTH} characters."
        )
    return name


def _read_names(value: object) -> str | tuple[str, ...] | dict[str, str]:
    """Reads a table from old names to new ones, a list in the channels' order, or a montage."""
    if isinstance(value, dict):
        return {old: _read_name(new) for old, new in value.items()}
    if isinstance(value, list):
        return tuple(map(_read_name, value))
    return _read_name(value)


def _by_channel(read_entry: Callable[[object], T]) -> PlainValidator:
    """Returns the validator of a table of entries by channel, or of one entry for all channels."""

    def read_table(value: object) -> dict[str, T]:
        table = value if isinstance(value, dict) else {EVERY: value}
        return {channels: read_entry(entry) for channels, entry in table.items()}

    return PlainValidator(read_table)


def _read_type(text: object) -> str:
    if not isinstance(text, str):
        raise ValueError('must give each channel its type in quotes, as in { EXG1 = "eog" }.')
    if fold(text) not in CHANNEL_TYPES:
        raise ValueError(
            f"holds {quote(text)}, which is no type of channel. {suggest(text, CHANNEL_TYPES)}"
        )
    return fold(text)


def _read_unit(text: object) -> Unit:
    unit = read_unit(text) if isinstance(text, str) else None
    if unit is None:
        raise ValueError(
            f'holds {quote(text)[:MAX_SHOWN]}, which is no unit here. Write one such as "uV", '
            '"0.1 uV", "fT" or "T/m".'
        )
    return unit


def _read_montage(text: object, info: ValidationInfo) -> str | Path:
    if not isinstance(text, str) or not text.strip():
        raise ValueError('must be a name or a path in quotes, as in "biosemi64".')
    is_file = fold(text).strip('"').endswith(MONTAGE_SUFFIXES)
    return read_path(text, info) if is_file else as_it_looks(text)


ChannelNames: TypeAlias = Annotated[
    str | tuple[str, ...] | dict[str, str], PlainValidator(_read_names)
]
ChannelTypes: TypeAlias = Annotated[dict[str, str], _by_channel(_read_type)]
Units: TypeAlias = Annotated[dict[str, Unit], _by_channel(_read_unit)]
Montage: TypeAlias = Annotated[str | Path, PlainValidator(_read_montage)]
