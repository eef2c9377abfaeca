"""A participant's `cleaning` table. docs/cleaning.md says what each key does."""

import contextlib
import os
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainValidator

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import FilePath, Names
from dyadlink.text import fold, quote

MAINS_HZ = (50, 60)
# Below this, ordinary bursts of alpha are taken for artifacts.
MIN_ARTIFACT_RATIO = 2.0

Reference = Literal["none", "average"] | tuple[str, ...]


def _is_off(value: object) -> bool:
    is_word = isinstance(value, str) and fold(value) in ("off", "none")
    return is_word or value is None or value is False or value in ([], ())


def _number(value: object) -> object:
    """One in quotes counts too."""
    with contextlib.suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _reference(value: object) -> Reference:
    if _is_off(value):
        return "none"
    names: Any = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(name, str) for name in names):
        return "average" if [fold(name) for name in names] == ["average"] else tuple(names)
    raise ValueError(f'is {quote(value)}. Give "none", "average", or channels as in ["M1", "M2"].')


def _line_hz(value: object) -> tuple[int, ...]:
    if _is_off(value):
        return ()
    given = [_number(hz) for hz in (value if isinstance(value, list | tuple) else [value])]
    if any(hz not in MAINS_HZ for hz in given):
        raise ValueError(f'is {quote(value)}. Give 50, 60, [50, 60] or "off".')
    return tuple(hz for hz in MAINS_HZ if hz in given)


def _ratio(value: object) -> float | None:
    if _is_off(value):
        return None
    if not isinstance(ratio := _number(value), int | float) or not ratio >= MIN_ARTIFACT_RATIO:
        raise ValueError(
            f"is {quote(value)}. It counts in multiples of a channel's usual range, not in volts: "
            f'give {MIN_ARTIFACT_RATIO:g} or more, or "off".'
        )
    return float(ratio)


def _file(value: object) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if _is_off(value) else value


OptionalFile = Annotated[FilePath | None, BeforeValidator(_file)]


class Cleaning(ConfigTable):
    reference: Annotated[Reference, PlainValidator(_reference)] = "none"
    line_hz: Annotated[tuple[int, ...], PlainValidator(_line_hz)] = MAINS_HZ
    bad_channels: Names = ()
    artifact_ratio: Annotated[float | None, PlainValidator(_ratio)] = 8.0
    projectors: OptionalFile = None
    ica: OptionalFile = None
