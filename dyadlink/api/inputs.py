"""Checks what a caller of the Python interface gives, and says what is wrong in the caller's terms.

`argument` is always how the caller would write the value's place, as in `brains["p1"]`.
"""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeVar

import mne
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from dyadlink.channel_names import typed_by_name
from dyadlink.config.diagnostics.messages import explain
from dyadlink.config.table import ConfigTable
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio import file as audio_file
from dyadlink.signals import ENVELOPE, MAX_CHANNELS, MAX_SFREQ, Floats, Layout, Signal, channels_of

TableT = TypeVar("TableT", bound=ConfigTable)

# Below this not even the lowest bands fit, so the number is more likely a period or a count.
MIN_SFREQ = 16
# The argument that has each kind of signal.
ARGUMENTS = {"brain": "brains", "spoken": "voices", "heard": "heard"}


def by_signal(brains: object, voices: object, heard: object) -> dict[Signal, object]:
    """Returns the entries of these three arguments by the signal that each stands for."""
    entries = {}
    for name, value in by_participant("brains", brains).items():
        entries[Signal("brain", name)] = value
    for name, value in by_participant("voices", voices).items():
        entries[Signal("spoken", name)] = value
    for name, value in by_participant("heard", heard).items():
        entries[Signal("heard", name)] = value
    return entries


def argument_of(signal: Signal) -> str:
    """Returns where the caller gave a signal, as in `voices["p1"]`."""
    return f'{ARGUMENTS[signal.kind]}["{signal.participant}"]'


def by_participant(argument: str, given: object) -> dict[str, Any]:
    """Checks an argument that holds something for each participant. None is an empty one."""
    if given is None:
        return {}
    if isinstance(given, Mapping) and all(isinstance(key, str) and key.strip() for key in given):
        return dict(given)
    raise DyadlinkError(f'{argument} must be a dict by participant, as in {{"p1": ...}}.')


def with_overrides(base: TableT, overrides: object, *path: str) -> TableT:
    """Returns `base` with some keys replaced, which are checked as a session file's are.

    `path` is where the caller gave them, as in ("cleaning", "p1").
    """
    if overrides is None:
        return base
    if not isinstance(overrides, Mapping) or not all(isinstance(key, str) for key in overrides):
        raise DyadlinkError(f"{'.'.join(path)} must be a dict with the session file's keys.")
    try:
        return base.model_validate(_merged(base, _without_numpy(overrides)))
    except ValidationError as errors:
        error = errors.errors()[0]
        error["loc"] = (*path, *error["loc"])
        raise DyadlinkError(str(explain(error))) from None


def _without_numpy(value: Any) -> Any:
    """Returns a nested value in the plain lists and numbers that a session file would give."""
    if isinstance(value, Mapping):
        return {key: _without_numpy(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_without_numpy(inner) for inner in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value


def _merged(base: ConfigTable, overrides: Mapping[str, object]) -> dict[str, object]:
    """Returns the keys that were set in `base`, with `overrides` merged in at every depth."""
    merged = {key: getattr(base, key) for key in base.model_fields_set}
    for key, value in overrides.items():
        old = merged.get(key)
        if isinstance(old, ConfigTable) and isinstance(value, Mapping):
            merged[key] = _merged(old, value)
        else:
            merged[key] = value
    return merged


def brain_layout(argument: str, info: object) -> Layout:
    if not isinstance(info, mne.Info):
        raise DyadlinkError(
            f'{argument} must be an mne.Info, such as raw.info or mne.create_info(32, 500, "eeg").'
        )
    _check_channel_count(argument, info["nchan"])
    sfreq = sampling_rate(argument, info["sfreq"], MIN_SFREQ, MAX_SFREQ)
    return Layout(sfreq, typed_by_name(channels_of(info)))


def audio_layout(argument: str, sfreq: object) -> Layout:
    sfreq_hz = sampling_rate(argument, sfreq, audio_file.MIN_SFREQ, audio_file.MAX_SFREQ)
    return Layout(sfreq_hz, ENVELOPE)


def sampling_rate(argument: str, sfreq: object, lowest_hz: float, highest_hz: float) -> float:
    remedy = f"Give {lowest_hz} to {highest_hz} Hz."
    if not isinstance(sfreq, Real):
        raise DyadlinkError(f"The sampling rate of {argument} is no number. {remedy}")
    sfreq_hz = float(sfreq)
    if not lowest_hz <= sfreq_hz <= highest_hz:
        raise DyadlinkError(f"The sampling rate of {argument} is {sfreq_hz:g} Hz. {remedy}")
    return sfreq_hz


def array_and_rate(argument: str, given: object, accepted: str) -> tuple[object, object]:
    """Unpacks `(array, sfreq)`. `accepted` tells the caller in words what the argument takes."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise DyadlinkError(f"{argument} is of type {type(given).__name__}. Give {accepted}.")
    return given[0], given[1]


def brain_array(argument: str, given: object, n_channels: int | None = None) -> Floats:
    """Returns EEG or MEG data as (channels, samples).

    With no `n_channels` to go by, more channels than samples are taken for a transposed array.
    """
    array = _real_array(argument, given)
    if n_channels is None:
        fits = array.ndim == 2 and 0 < array.shape[0] <= array.shape[1]
    else:
        fits = array.ndim == 2 and array.shape[0] == n_channels
    if not fits:
        raise DyadlinkError(
            f"{argument} has the shape {array.shape}. Give ({n_channels or 'channels'}, samples)."
        )
    _check_channel_count(argument, len(array))
    return array


def audio_array(argument: str, given: object) -> Floats:
    """Returns one channel of audio as (1, samples), with a full scale of 1."""
    array = _real_array(argument, given)
    is_one_channel = array.ndim == 1 or (array.ndim == 2 and 1 in array.shape)
    if not is_one_channel:
        raise DyadlinkError(
            f"{argument} has the shape {array.shape}. Give one channel of audio, as (samples,)."
        )
    if array.dtype in (np.int16, np.int32):
        full_scale = np.float32(np.iinfo(array.dtype).max + 1)
        array = array / full_scale
    elif array.dtype.kind != "f":
        raise DyadlinkError(f"{argument} holds {array.dtype}. Give floats, int16 or int32.")
    return array.reshape(1, -1)


def _real_array(argument: str, given: object) -> NDArray[Any]:
    """Returns an array of floats or integers. What a masked array masks becomes NaN."""
    try:
        array = np.asanyarray(given)
    except ValueError:
        raise DyadlinkError(f"The rows of {argument} differ in length. Give one array.") from None
    if array.dtype.kind not in "fiu":
        raise DyadlinkError(
            f"{argument} must be an array of real numbers, but holds {array.dtype}."
        )
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), math.nan)
    return np.asarray(array)


def _check_channel_count(argument: str, count: int) -> None:
    if count > MAX_CHANNELS:
        raise DyadlinkError(
            f"{argument} has {count} channels. Keep to the limit of {MAX_CHANNELS}."
        )
