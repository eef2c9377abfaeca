"""A participant's `cleaning` table. docs/cleaning.md says what each key does."""

import contextlib
import os
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainValidator

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import FilePath, Names, as_list, is_off
from dyadlink.text import fold, quote

MAINS_HZ = (50, 60)
# Below this, ordinary bursts of alpha are mistaken for artifacts.
MIN_ARTIFACT_RATIO = 2.0

Reference = Literal["none", "average"] | tuple[str, ...]


def _is_off_or_empty(value: object) -> bool:
    return is_off(value, ("off", "none")) or value in (None, [], ())


def _unquote_number(value: object) -> object:
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
    return value


def _read_reference(value: object) -> Reference:
    if _is_off_or_empty(value):
        return "none"
    names: Any = as_list(value)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(
            f'is {quote(value)}. Give "none", "average", or channels as in ["M1", "M2"].'
        )
    if [fold(name) for name in names] == ["average"]:
        return "average"
    return tuple(names)


def _read_line_hz(value: object) -> tuple[int, ...]:
    if _is_off_or_empty(value):
        return ()
    given = [_unquote_number(hz) for hz in as_list(value)]
    if any(hz not in MAINS_HZ for hz in given):
        raise ValueError(f'is {quote(value)}. Give 50, 60, [50, 60] or "off".')
    return tuple(hz for hz in MAINS_HZ if hz in given)


def _read_ratio(value: object) -> float | None:
    if _is_off_or_empty(value):
        return None
    ratio = _unquote_number(value)
    if not isinstance(ratio, int | float) or not ratio >= MIN_ARTIFACT_RATIO:
        raise ValueError(
            f"is {quote(value)}. It counts in multiples of a channel's usual range, not in volts: "
            f'give {MIN_ARTIFACT_RATIO:g} or more, or "off".'
        )
    return float(ratio)


def _read_optional_file(value: object) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if _is_off_or_empty(value) else value


OptionalFile = Annotated[FilePath | None, BeforeValidator(_read_optional_file)]


class Cleaning(ConfigTable):
    """How a participant's EEG or MEG data are cleaned before the live analysis."""

    reference: Annotated[Reference, PlainValidator(_read_reference)] = "none"
    line_hz: Annotated[tuple[int, ...], PlainValidator(_read_line_hz)] = MAINS_HZ
    bad_channels: Names = ()
    artifact_ratio: Annotated[float | None, PlainValidator(_read_ratio)] = 8.0
    projectors: OptionalFile = None
    ica: OptionalFile = None
