"""The values of the keys that give or correct what a source says of its channels."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeAlias, TypeVar

from pydantic import PlainValidator, TypeAdapter, ValidationError, ValidationInfo

from dyadlink.config.units import Unit, read_unit
from dyadlink.config.value_types import FilePath
from dyadlink.text import as_it_looks, fold, quote, suggest

CHANNEL_TYPES = ["eeg", "mag", "grad", "ref_meg", "eog", "ecg", "emg", "stim", "misc", "resp"]
CHANNEL_TYPES += ["seeg", "ecog", "dbs", "bio"]
MAX_NAME_LENGTH = 200
# What a value that is given without a table applies to.
EVERY = "*"
MONTAGE_SUFFIXES = [".loc", ".locs", ".eloc", ".sfp", ".csd", ".elc", ".txt", ".elp", ".bvef"]
MONTAGE_SUFFIXES += [".csv", ".tsv", ".xyz", ".fif"]

T = TypeVar("T")


def _name(text: object) -> str:
    name = as_it_looks(text) if isinstance(text, str) else ""
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
        raise ValueError(
            f"holds {quote(text)[:60]}. Give each name in quotes, with 1 to {MAX_NAME_LENGTH} "
            "characters."
        )
    return name


def _names(value: object) -> str | tuple[str, ...] | dict[str, str]:
    if isinstance(value, dict):
        return {old: _name(new) for old, new in value.items()}
    return tuple(map(_name, value)) if isinstance(value, list) else _name(value)


def _by_channel(read: Callable[[object], T]) -> Callable[[object], dict[str, T]]:
    def table(value: object) -> dict[str, T]:
        given = value if isinstance(value, dict) else {EVERY: value}
        return {channels: read(entry) for channels, entry in given.items()}

    return table


def _type(text: object) -> str:
    if not isinstance(text, str):
        raise ValueError('must give each channel its type in quotes, as in { EXG1 = "eog" }.')
    if fold(text) not in CHANNEL_TYPES:
        raise ValueError(
            f"holds {quote(text)}, which is no type of channel. {suggest(text, CHANNEL_TYPES)}"
        )
    return fold(text)


def _unit(text: object) -> Unit:
    if unit := read_unit(text) if isinstance(text, str) else None:
        return unit
    raise ValueError(
        f'holds {quote(text)[:60]}, which is no unit here. Write one such as "uV", "0.1 uV", "fT" '
        'or "T/m".'
    )


def _montage(text: object, info: ValidationInfo) -> str | Path:
    if not isinstance(text, str) or not text.strip():
        raise ValueError('must be a name or a path in quotes, as in "biosemi64".')
    if not fold(text).strip('"').endswith(tuple(MONTAGE_SUFFIXES)):
        return as_it_looks(text)
    try:
        return TypeAdapter[Path](FilePath).validate_python(text, context=info.context)
    except ValidationError as errors:
        raise errors.errors()[0]["ctx"]["error"] from None


ChannelNames: TypeAlias = Annotated[str | tuple[str, ...] | dict[str, str], PlainValidator(_names)]
ChannelTypes: TypeAlias = Annotated[dict[str, str], PlainValidator(_by_channel(_type))]
Units: TypeAlias = Annotated[dict[str, Unit], PlainValidator(_by_channel(_unit))]
Montage: TypeAlias = Annotated[str | Path, PlainValidator(_montage)]
