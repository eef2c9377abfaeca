"""Reads the SSP projectors and the ICA that a lab has fitted in MNE.

`analysis_online` reads no files, so it is handed what is loaded here, as plain arrays.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np

from dyadlink.analysis_online.preprocessing.spatial import FittedFilters, Ica, Projector
from dyadlink.analysis_online.site_grid import BrainSetup, SiteGrid
from dyadlink.config import Session, pick_channels
from dyadlink.config.channel_picks import shared_file_warnings
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.signals import Floats, Layout, Signal

# Sensor noise that the estimate of a missing channel allows for, as a fraction of the variance.
NOISE_VARIANCE = 1e-3
# The relative variance given to a direction that a reference or a projector took out before the
# ICA was fitted. It is large because the data could be anything in that direction.
UNKNOWN_VARIANCE = 100.0
# A whitener's relative singular values under this are rounding errors of what was projected out.
WHITENER_RCOND = 1e-14


def open_site_grid(
    session: Session,
    site: str,
    amplifiers: Mapping[str, Layout],
    audio_signals: list[Signal],
    notices: Notices | None = None,
) -> SiteGrid:
    """Reads the files of everyone on these `amplifiers`, and returns the site's `SiteGrid`.

    `amplifiers` has each one's channels and rate. Of `audio_signals`, only those that the engine
    uses are kept.
    """
    notices = notices or Notices()
    brains = []
    for amplifier, source in amplifiers.items():
        for name, participant in session.participants.items():
            if participant.site == site and participant.amplifier == amplifier:
                cleaning = participant.cleaning
                picks = pick_channels(session, name, source.channels)
                for warning in shared_file_warnings(session, name, picks, source.channels):
                    notices.add(warning)
                fitted = read_fitted_filters(name, cleaning)
                brains.append(BrainSetup(name, amplifier, source, picks, cleaning, fitted))

    with_brain = {brain.participant for brain in brains}
    used_audio = []
    for signal in audio_signals:
        is_voice = signal.kind == "spoken" and signal.participant in session.participants
        if is_voice or signal.participant in with_brain:
            used_audio.append(signal)
    return SiteGrid(session.analysis, brains, used_audio, notices)


def read_fitted_filters(participant: str, cleaning: Cleaning) -> FittedFilters:
    """Reads the files that a participant's `cleaning` names. An error names the participant."""
    try:
        projectors = _read_projectors(cleaning.projectors) if cleaning.projectors else ()
        ica = _read_ica(cleaning.ica) if cleaning.ica else None
    except DyadlinkError as error:
        raise DyadlinkError(f"Cleaning of {participant}: {error}") from None
    return FittedFilters(projectors, ica)


def _read_projectors(path: Path) -> tuple[Projector, ...]:
    """Returns all projectors in a FIF file, whether active or not."""
    remedy = "Give a file from mne.write_proj, or a recording that has projectors."
    entries = _read_with_mne(mne.read_proj, path, "projectors", remedy)
    projectors = tuple(_to_projector(entry) for entry in entries)
    if not projectors:
        raise DyadlinkError(f"{path} holds no projector. {remedy}")
    if not all(np.isfinite(projector.vectors).all() for projector in projectors):
        raise DyadlinkError(f"{path} holds a projector with NaN in it. Compute it again.")
    return projectors


def _read_ica(path: Path) -> Ica:
    ica = _read_with_mne(mne.preprocessing.read_ica, path, "an ICA", "Give a file from ICA.save.")
    if not len(ica.exclude):
        raise DyadlinkError(
            f"{path} excludes no component, so it would remove nothing. Set ica.exclude and save "
            "it again."
        )
    picks = [ica.info["ch_names"].index(name) for name in ica.ch_names]
    types = ica.info.get_channel_types(picks)
    covariance = _fitted_covariance(ica)

    # Volts and teslas become comparable in units of their channel type's standard deviation.
    same_type = np.equal.outer(types, types)
    scales = np.sqrt(same_type @ np.diag(covariance) / same_type.sum(axis=1))
    covariance = covariance / np.outer(scales, scales) + NOISE_VARIANCE * np.eye(len(picks))
    for vector in _removed_directions(ica, types):
        direction = vector / scales
        covariance += UNKNOWN_VARIANCE * np.outer(direction, direction) / np.mean(direction**2)
    return Ica(
        ch_names=ica.ch_names,
        ch_types=types,
        matrix=_cleaning_matrix(ica, picks),
        precision=np.linalg.inv(covariance),
        scales=scales,
        was_rereferenced=bool(ica.info["custom_ref_applied"]),
    )


def _removed_directions(ica: Any, types: list[str]) -> list[Floats]:
    """Returns, each as (channels,), what the EEG reference and the projectors had taken out."""
    directions = [np.equal(types, "eeg").astype(float)]
    for entry in ica.info["projs"]:
        # Whitening by a noise covariance applies every projector, active or not.
        if entry["active"] or ica.noise_cov is not None:
            projector = _to_projector(entry)
            for vector in projector.vectors:
                weights = dict(zip(projector.ch_names, vector, strict=True))
                directions.append(np.array([weights.get(name, 0.0) for name in ica.ch_names]))
    return [direction for direction in directions if direction.any()]


def _cleaning_matrix(ica: Any, picks: list[int]) -> Floats:
    """Returns the linear part of `ICA.apply`, as (channels, channels).

    It is measured: MNE's output for each channel alone, minus its output for all zeros.
    """
    n_channels = len(ica.info["ch_names"])
    probes = mne.io.RawArray(np.eye(n_channels, n_channels + 1), ica.info, verbose="error")
    outputs = ica.apply(probes, verbose="error").get_data()[picks]
    return np.asarray(outputs[:, picks] - outputs[:, -1:])


def _fitted_covariance(ica: Any) -> Floats:
    """Returns the covariance of the data that the ICA was fitted on, in SI units."""
    if ica.noise_cov is None:
        # Without a noise covariance, MNE stores the standard deviations that it divided by.
        unwhitener = np.diag(ica.pre_whitener_[:, 0])
    else:
        unwhitener = np.linalg.pinv(ica.pre_whitener_, WHITENER_RCOND)
    patterns = unwhitener @ ica.pca_components_.T
    return np.asarray(patterns * ica.pca_explained_variance_ @ patterns.T)


def _to_projector(entry: Any) -> Projector:
    return Projector(list(entry["data"]["col_names"]), np.asarray(entry["data"]["data"], float))


def _read_with_mne(reader: Callable[..., Any], path: Path, what: str, remedy: str) -> Any:
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. Correct the path.")
    try:
        return reader(path, verbose="error")
    except Exception:  # MNE fails in many ways on a file of another kind
        raise DyadlinkError(f"MNE cannot read {what} from {path}. {remedy}") from None
