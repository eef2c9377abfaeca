"""Checks what a caller of the Python interface gives, and says what is wrong in its terms."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeVar

import mne
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from dyadlink.config.diagnostics.messages import explain
from dyadlink.config.table import ConfigTable
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio import file
from dyadlink.signals import ENVELOPE, MAX_CHANNELS, MAX_SFREQ, Floats, Layout, channels_of

ATable = TypeVar("ATable", bound=ConfigTable)

# Below this not even the lowest bands fit, so it is more likely a period or a count.
MIN_SFREQ = 16


def by_name(key: str, given: object) -> dict[str, Any]:
    """An argument that holds something for each participant."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(k, str) and k.strip() for k in given):
        raise DyadlinkError(f'{key} must be a dict by participant, as in {{"p1": ...}}.')
    return dict(given)


def settings(base: ATable, given: object, *keys: str) -> ATable:
    """`base` with some keys replaced. They are checked as those of a session file are."""
    if given is None:
        return base
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise DyadlinkError(f"{'.'.join(keys)} must be a dict with the session file's keys.")
    try:
        return base.model_validate(_merged(base, _plain(given)))
    except ValidationError as errors:
        error = errors.errors()[0]
        error["loc"] = (*keys, *error["loc"])
        raise DyadlinkError(str(explain(error))) from None


def _plain(value: Any) -> Any:
    """NumPy's arrays and numbers, as a session file would have them."""
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(inner) for inner in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _merged(base: ConfigTable, given: Mapping[str, object]) -> dict[str, object]:
    kept = {key: getattr(base, key) for key in base.model_fields_set}
    for key, value in given.items():
        is_nested = isinstance(kept.get(key), ConfigTable) and isinstance(value, Mapping)
        kept[key] = _merged(kept[key], value) if is_nested else value  # type: ignore[arg-type]
    return kept


def brain_layout(key: str, info: object) -> Layout:
    if not isinstance(info, mne.Info):
        raise DyadlinkError(
            f'{key} must be an mne.Info, such as raw.info or mne.create_info(32, 500, "eeg").'
        )
    _check_channels(key, info["nchan"])
    return Layout(rate(key, info["sfreq"], MIN_SFREQ, MAX_SFREQ), channels_of(info))


def sound_layout(key: str, sfreq: object) -> Layout:
    return Layout(rate(key, sfreq, file.MIN_SFREQ, file.MAX_SFREQ), ENVELOPE)


def rate(key: str, sfreq: object, lowest: float, highest: float) -> float:
    hz = float(sfreq) if isinstance(sfreq, Real) else math.nan
    if not lowest <= hz <= highest:
        given = f"is {hz:g} Hz" if isinstance(sfreq, Real) else "is no number"
        raise DyadlinkError(f"The sampling rate of {key} {given}. Give {lowest} to {highest} Hz.")
    return hz


def with_rate(key: str, given: object, forms: str) -> tuple[object, object]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise DyadlinkError(f"{key} is of type {type(given).__name__}. Give {forms}.")
    return given[0], given[1]


def brain_array(key: str, given: object, n_channels: int | None = None) -> Floats:
    """As (channels, samples)."""
    array = _numbers(key, given)
    if array.ndim != 2 or not len(array) or len(array) != (n_channels or len(array)):
        raise DyadlinkError(
            f"{key} has the shape {array.shape}. Give ({n_channels or 'channels'}, samples)."
        )
    if n_channels is None and len(array) > array.shape[1]:
        raise DyadlinkError(f"{key} has the shape {array.shape}. Give (channels, samples).")
    _check_channels(key, len(array))
    return array


def sound_array(key: str, given: object) -> Floats:
    """As (1, samples), with a full scale of 1."""
    array = _numbers(key, given)
    if array.ndim not in (1, 2) or (array.ndim == 2 and 1 not in array.shape):
        raise DyadlinkError(
            f"{key} has the shape {array.shape}. Give one channel of sound, as (samples,)."
        )
    if array.dtype in (np.int16, np.int32):
        array = array / np.float32(np.iinfo(array.dtype).max + 1)
    elif array.dtype.kind != "f":
        raise DyadlinkError(f"{key} holds {array.dtype}. Give floats, int16 or int32.")
    return array.reshape(1, -1)


def _numbers(key: str, given: object) -> NDArray[Any]:
    try:
        array = np.asanyarray(given)
    except ValueError:
        raise DyadlinkError(f"The rows of {key} differ in length. Give one array.") from None
    if array.dtype.kind not in "fiu":
        raise DyadlinkError(f"{key} must be an array of real numbers, but holds {array.dtype}.")
    is_masked = np.ma.isMaskedArray(array)
    return np.asarray(np.ma.filled(array.astype(float), np.nan) if is_masked else array)


def _check_channels(key: str, count: int) -> None:
    if count > MAX_CHANNELS:
        raise DyadlinkError(f"{key} has {count} channels. Keep to the limit of {MAX_CHANNELS}.")
