"""The TRF files in `results/`: written when a run ends, and read as another run's warm start.

Each is a FIF file of MNE's evoked responses, for one participant and one TRF. A TRF's `key` is its
condition, followed by `MEL_SUFFIX` if it is from the mel bands and not from the envelope.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import mne
import msgspec
import numpy as np
from msgspec.structs import replace

from dyadlink.analysis_online.speech.mel import MEL_BANDS
from dyadlink.analysis_online.trf.conditions import CONDITIONS, MEL_SUFFIX, suppression
from dyadlink.analysis_online.trf.model import FittedTrf
from dyadlink.analysis_online.trf.warm_start import EarlierTrf, pack, stored_name
from dyadlink.config import Analysis, Session
from dyadlink.config.trf import TrfSettings
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.file_names import file_name
from dyadlink.recording.amplifier_info import without_machine_id
from dyadlink.signals import GRID_SFREQ, Channel, GridLayout, Signal, to_info

FORMAT_VERSION = 1
START_FROM = "analysis.trf.start_from"
# In samples. FIF stores times in single precision.
LAG_ROUNDING = 0.01

# By participant, then by key.
TrfsByParticipant = Mapping[str, Mapping[str, FittedTrf]]


class _TrfDescription(msgspec.Struct):
    """A TRF file's `info["description"]`, as JSON. `weights` says their unit in words."""

    format_version: int
    band_hz: tuple[float, float] | None = None
    weights: str = ""


def trf_file_name(participant: str, key: str) -> str:
    return f"trf-{file_name(participant)}-{key}-ave.fif"


def write_trfs(
    folder: Path, trfs: TrfsByParticipant, layout: GridLayout, settings: TrfSettings
) -> dict[str, object]:
    """Writes each TRF that has any weights. Returns the TRFs' part of `summary.json`."""
    scores = {}
    suppressions = {}
    for participant, by_key in trfs.items():
        info = _info(layout[Signal("brain", participant)])
        for key, trf in by_key.items():
            if trf.weights.any():
                path = folder / trf_file_name(participant, key)
                mne.write_evokeds(path, _evokeds(trf, info, key, settings), verbose="error")
                path.write_bytes(without_machine_id(path.read_bytes()))
        scores[participant] = {key: _score(trf) for key, trf in by_key.items()}
        suppressions[participant] = _suppression_by_feature(by_key)
    return {"trf": scores, "suppression": suppressions}


def to_evokeds(
    trf: FittedTrf, channels: tuple[Channel, ...], key: str, settings: TrfSettings
) -> list[mne.Evoked]:
    """Returns one `Evoked` for the envelope, or one for each mel band."""
    return _evokeds(trf, _info(channels), key, settings)


def _info(channels: tuple[Channel, ...]) -> mne.Info:
    renamed = tuple(replace(channel, name=stored_name(channel)) for channel in channels)
    return to_info(renamed, GRID_SFREQ)


def _evokeds(trf: FittedTrf, info: mne.Info, key: str, settings: TrfSettings) -> list[mne.Evoked]:
    """Sets the bad channels and the description in `info`, of which each `Evoked` takes a copy."""
    # (channels, features, lags), where the envelope is one feature.
    weights = trf.weights.reshape(len(info.ch_names), -1, len(trf.lags_s))
    # Zeros from a channel with hardly any data must not be taken for a brain that does not respond.
    is_bad = np.asarray(~weights.any(axis=(1, 2)))
    if trf.too_few_data is not None:
        is_bad |= trf.too_few_data
    info["bads"] = [name for name, bad in zip(info.ch_names, is_bad, strict=True) if bad]

    unit = "dB" if key.endswith(MEL_SUFFIX) else "unit of envelope"
    description = _TrfDescription(FORMAT_VERSION, settings.band, f"the channel's unit per {unit}")
    info["description"] = json.dumps(msgspec.to_builtins(description))
    return [
        mne.EvokedArray(weights[:, feature], info, trf.lags_s[0], comment=comment, verbose="error")
        for feature, comment in enumerate(_comments(key))
    ]


def _comments(key: str) -> list[str]:
    """Returns the comment of each `Evoked` in a TRF's file."""
    if not key.endswith(MEL_SUFFIX):
        return [key]
    condition = key.removesuffix(MEL_SUFFIX)
    return [f"{condition} {band.name}" for band in MEL_BANDS]


def _score(trf: FittedTrf) -> dict[str, float | None]:
    return {
        "r": trf.r,
        "seconds": trf.seconds,
        "alpha": trf.alpha,
        "r_error": _none_for_nan(trf.r_error),
        "had_start": trf.had_start,
    }


def _suppression_by_feature(trfs: Mapping[str, FittedTrf]) -> dict[str, dict[str, float | None]]:
    """Returns one participant's contrast of listening and speaking, where there is one."""
    by_feature = {}
    for feature, suffix in (("envelope", ""), ("mel", MEL_SUFFIX)):
        if f"speaking{suffix}" in trfs:
            fields = suppression(trfs, suffix)._asdict()
            by_feature[feature] = {name: _none_for_nan(value) for name, value in fields.items()}
    return by_feature


def _none_for_nan(value: float) -> float | None:
    return None if math.isnan(value) else value


def with_warm_start(session: Session) -> Session:
    """Returns the session with the TRFs that `start_from` names read into its settings."""
    with_amplifier = [
        name for name, one in session.participants.items() if one.amplifier is not None
    ]
    analysis = analysis_with_warm_start(session.analysis, with_amplifier)
    return session.model_copy(update={"analysis": analysis})


def analysis_with_warm_start(analysis: Analysis, participants: list[str]) -> Analysis:
    """Returns the settings with `start_from`'s folder replaced by these participants' TRFs."""
    settings = analysis.trf
    if not isinstance(settings.start_from, Path):
        return analysis
    paths = _find_trf_files(settings.start_from, participants, settings.mel)
    trfs = [_read_trf(path, name, key, settings) for (name, key), path in paths.items()]
    with_trfs = settings.model_copy(update={"start_from": pack(trfs)})
    return analysis.model_copy(update={"trf": with_trfs})


def _find_trf_files(
    folder: Path, participants: list[str], with_mel: bool
) -> dict[tuple[str, str], Path]:
    """Returns the files by participant and key. `folder` may also be the one above `results`."""
    keys: list[str] = list(CONDITIONS)
    if with_mel:
        keys += [condition + MEL_SUFFIX for condition in CONDITIONS]
    paths = {}
    try:
        if not folder.is_dir():
            what = "a file" if folder.exists() else "not there"
            raise DyadlinkError(
                f"{START_FROM} is {folder}, which is {what}. "
                "Give the results folder of an earlier run, and copy it to every site."
            )
        if (folder / "results").is_dir() and not any(folder.glob("trf-*-ave.fif")):
            folder = folder / "results"
        for participant in participants:
            for key in keys:
                path = folder / trf_file_name(participant, key)
                if path.exists():
                    paths[participant, key] = path
    except OSError as error:
        raise DyadlinkError(f"Cannot read {START_FROM}, {folder}: {error.strerror}.") from None
    if not paths:
        names = " or ".join(participants) or "anybody"
        raise DyadlinkError(
            f"{START_FROM} is {folder}, which has no TRF of {names}. "
            "Give the results folder of a run in which the participants had the same names."
        )
    return paths


def _read_trf(path: Path, participant: str, key: str, settings: TrfSettings) -> EarlierTrf:
    """Reads a TRF's file, and refuses one that is not ours or does not fit the `settings`."""

    def refusal(cause: str, remedy: str = "Copy it again from the earlier run") -> DyadlinkError:
        return DyadlinkError(
            f"{path}, named by {START_FROM}, {cause}. {remedy}, or take start_from out."
        )

    try:
        evokeds = mne.read_evokeds(path, proj=False, verbose="error")
        first = evokeds[0]
        weights = np.stack(
            [evoked.data for evoked in evokeds], axis=1
        )  # (channels, features, lags)
    except Exception:  # MNE raises any kind of error for a damaged file
        raise refusal("is damaged, or is no file of MNE's evoked responses") from None

    description = read_trf_description(first, path)
    if description is None or description.band_hz is None:
        raise refusal("is no TRF that dyadlink wrote")
    if [evoked.comment for evoked in evokeds] != _comments(key):
        raise refusal(f"does not hold the whole TRF for {key}")
    if description.band_hz != settings.band:
        low_hz, high_hz = description.band_hz
        remedy = f"Set analysis.trf.band = [{low_hz:g}, {high_hz:g}]"
        raise refusal("was fitted in another band", remedy)
    lags = first.times * GRID_SFREQ  # ours are 1, 2, 3 ... samples
    lag_errors = abs(lags - np.arange(1, len(lags) + 1))
    if lag_errors.max() > LAG_ROUNDING or not np.isfinite(weights).all():
        raise refusal("has been changed since dyadlink wrote it")
    if len(lags) != settings.n_lags:
        raise refusal("has other lags", f"Set analysis.trf.length_s = {first.times[-1]:.3f}")

    weights[np.isin(first.ch_names, first.info["bads"])] = 0
    channels = list(zip(first.ch_names, first.get_channel_types(), strict=True))
    return EarlierTrf(participant, key, channels, weights.astype("<f4").tobytes())


def read_trf_description(evoked: mne.Evoked, path: Path) -> _TrfDescription | None:
    """Returns None if dyadlink did not write the file. One of a newer format is refused."""
    text = evoked.info["description"] or ""
    try:
        version = msgspec.json.decode(text, type=dict).get("format_version")
        refuse_newer(path, version, FORMAT_VERSION)
        return msgspec.json.decode(text, type=_TrfDescription)
    except msgspec.DecodeError:
        return None
