"""The TRF files in `results/`: written as a run ends, and read as another's starting point."""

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
KEY = "analysis.trf.start_from"

TrfsByParticipant = Mapping[str, Mapping[str, FittedTrf]]


class _TrfDescription(msgspec.Struct):
    """A TRF file's `info["description"]`, as JSON."""

    format_version: int
    band_hz: tuple[float, float] | None = None
    weights: str = ""


def write_trfs(
    folder: Path,
    trfs: Mapping[str, Mapping[str, FittedTrf]],
    layout: GridLayout,
    settings: TrfSettings,
) -> dict[str, object]:
    """Writes each TRF that has any weights, and gives the TRFs' part of `summary.json`."""
    for participant, by_key in trfs.items():
        info = _info(layout[Signal("brain", participant)])
        for key, trf in by_key.items():
            if trf.weights.any():
                path = folder / trf_file_name(participant, key)
                mne.write_evokeds(path, _evokeds(trf, info, key, settings), verbose="error")
                path.write_bytes(without_machine_id(path.read_bytes()))
    return {
        "trf": {name: {k: _score(trf) for k, trf in of.items()} for name, of in trfs.items()},
        "suppression": {name: _contrasts(of) for name, of in trfs.items()},
    }


def to_evokeds(
    trf: FittedTrf, channels: tuple[Channel, ...], key: str, settings: TrfSettings
) -> list[mne.Evoked]:
    """One for the envelope, or one for each mel band."""
    return _evokeds(trf, _info(channels), key, settings)


def _info(channels: tuple[Channel, ...]) -> mne.Info:
    return to_info(tuple(replace(c, name=stored_name(c)) for c in channels), GRID_SFREQ)


def _evokeds(trf: FittedTrf, info: mne.Info, key: str, settings: TrfSettings) -> list[mne.Evoked]:
    """Each takes a copy of `info`, once its bad channels and description have been set."""
    weights = trf.weights.reshape(len(info.ch_names), -1, len(trf.lags_s))
    # Zeros from a channel with hardly any data must not pass for a brain that does not respond.
    is_bad = np.asarray(
        ~weights.any(axis=(1, 2)) | (False if trf.too_few_data is None else trf.too_few_data)
    )
    info["bads"] = [name for name, bad in zip(info.ch_names, is_bad, strict=True) if bad]
    unit = "dB" if key.endswith(MEL_SUFFIX) else "unit of envelope"
    description = _TrfDescription(FORMAT_VERSION, settings.band, f"the channel's unit per {unit}")
    info["description"] = json.dumps(msgspec.to_builtins(description))
    return [
        mne.EvokedArray(weights[:, at], info, trf.lags_s[0], comment=comment, verbose="error")
        for at, comment in enumerate(_comments(key))
    ]


def with_warm_start(session: Session) -> Session:
    """The session with the TRFs that it names as its starting point read into its settings."""
    wearers = [name for name, one in session.participants.items() if one.amplifier is not None]
    return session.model_copy(
        update={"analysis": analysis_with_warm_start(session.analysis, wearers)}
    )


def analysis_with_warm_start(analysis: Analysis, participants: list[str]) -> Analysis:
    settings = analysis.trf
    if not isinstance(folder := settings.start_from, Path):
        return analysis
    keys = [*CONDITIONS, *(condition + MEL_SUFFIX for condition in CONDITIONS if settings.mel)]
    try:
        if not folder.is_dir():
            raise DyadlinkError(
                f"{KEY} is {folder}, which is {'a file' if folder.exists() else 'not there'}. "
                "Give the results folder of an earlier run, and copy it to every site."
            )
        if (folder / "results").is_dir() and not any(folder.glob("trf-*-ave.fif")):
            folder = folder / "results"
        found = [
            (p, key)
            for p in participants
            for key in keys
            if (folder / trf_file_name(p, key)).exists()
        ]
    except OSError as error:
        raise DyadlinkError(f"Cannot read {KEY}, {folder}: {error.strerror}.") from None
    if not found:
        raise DyadlinkError(
            f"{KEY} is {folder}, which has no TRF of {' or '.join(participants) or 'anybody'}. "
            "Give the results folder of a run in which the participants had the same names."
        )
    start = pack([_read(folder / trf_file_name(p, key), p, key, settings) for p, key in found])
    return analysis.model_copy(update={"trf": settings.model_copy(update={"start_from": start})})


def _read(path: Path, participant: str, key: str, settings: TrfSettings) -> EarlierTrf:
    def refuse(cause: str, remedy: str = "Copy it again from the earlier run") -> DyadlinkError:
        return DyadlinkError(f"{path}, named by {KEY}, {cause}. {remedy}, or take start_from out.")

    try:
        evokeds = mne.read_evokeds(path, proj=False, verbose="error")
        first = evokeds[0]
        weights = np.stack([evoked.data for evoked in evokeds], axis=1)
    except Exception:  # MNE meets a damaged file with any kind of error
        raise refuse("is damaged, or is no file of MNE's evoked responses") from None
    if (description := read_trf_description(first, path)) is None:
        raise refuse("is no TRF that dyadlink wrote")
    if [evoked.comment for evoked in evokeds] != _comments(key):
        raise refuse(f"does not hold the whole TRF for {key}")
    if description.band_hz is None:
        raise refuse("is no TRF that dyadlink wrote")
    if description.band_hz != settings.band:
        band = "[{:g}, {:g}]".format(*description.band_hz)
        raise refuse("was fitted in another band", f"Set analysis.trf.band = {band}")
    lags = first.times * GRID_SFREQ
    if abs(lags - np.arange(1, len(lags) + 1)).max() > 0.01 or not np.isfinite(weights).all():
        raise refuse("has been changed since dyadlink wrote it")
    if len(lags) != settings.n_lags:
        raise refuse("has other lags", f"Set analysis.trf.length_s = {first.times[-1]:.3f}")
    weights[np.isin(first.ch_names, first.info["bads"])] = 0
    channels = list(zip(first.ch_names, first.get_channel_types(), strict=True))
    return EarlierTrf(participant, key, channels, weights.astype("<f4").tobytes())


def read_trf_description(evoked: mne.Evoked, path: Path) -> _TrfDescription | None:
    """None if dyadlink did not write it. One of a newer format is refused."""
    text = evoked.info["description"] or ""
    try:
        refuse_newer(
            path, msgspec.json.decode(text, type=dict).get("format_version"), FORMAT_VERSION
        )
        return msgspec.json.decode(text, type=_TrfDescription)
    except msgspec.DecodeError:
        return None


def trf_file_name(participant: str, key: str) -> str:
    return f"trf-{file_name(participant)}-{key}-ave.fif"


def _comments(key: str) -> list[str]:
    condition = key.removesuffix(MEL_SUFFIX)
    return [key] if key == condition else [f"{condition} {band.name}" for band in MEL_BANDS]


def _score(trf: FittedTrf) -> dict[str, float | None]:
    score = {"r": trf.r, "seconds": trf.seconds, "alpha": trf.alpha}
    return score | {"r_error": _number(trf.r_error), "had_start": trf.had_start}


def _contrasts(trfs: Mapping[str, FittedTrf]) -> dict[str, dict[str, float | None]]:
    return {
        feature: {name: _number(x) for name, x in suppression(trfs, suffix)._asdict().items()}
        for feature, suffix in (("envelope", ""), ("mel", MEL_SUFFIX))
        if f"speaking{suffix}" in trfs
    }


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value
