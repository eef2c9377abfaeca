"""Reads the SSP projectors and the ICA that a lab has fitted in MNE."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.signals import Floats

# Sensor noise, as a share of the variance, that an estimate of a missing channel allows for.
NOISE_SHARE = 1e-3
# The variance given to what a reference or a projector has taken out, which could be anything.
UNKNOWN_SHARE = 100.0


@dataclass(frozen=True)
class Projector:
    """`vectors` is (vectors, channels)."""

    names: list[str]
    vectors: Floats


@dataclass(frozen=True)
class Ica:
    """`matrix` is what `ICA.apply` does. `precision` and `scales` are those of `Unmixing`."""

    names: list[str]
    types: list[str]
    matrix: Floats
    precision: Floats
    scales: Floats
    was_rereferenced: bool


def read_projectors(path: Path) -> list[Projector]:
    """All projectors in a FIF file, whether active or not."""
    remedy = "Give a file from mne.write_proj, or a recording that has projectors."
    found = [_projector(entry) for entry in _read(mne.read_proj, path, "projectors", remedy)]
    if not found:
        raise DyadlinkError(f"{path} holds no projector. {remedy}")
    if not all(np.isfinite(projector.vectors).all() for projector in found):
        raise DyadlinkError(f"{path} holds a projector with NaN in it. Compute it again.")
    return found


def read_ica(path: Path) -> Ica:
    ica = _read(mne.preprocessing.read_ica, path, "an ICA", "Give a file from ICA.save.")
    if not len(ica.exclude):
        raise DyadlinkError(
            f"{path} excludes no component, so it would remove nothing. Set ica.exclude and save "
            "it again."
        )
    rows = [ica.info["ch_names"].index(name) for name in ica.ch_names]
    types = ica.info.get_channel_types(rows)
    covariance = _covariance(ica)
    of_type = np.equal.outer(types, types)
    scales = np.sqrt(of_type @ np.diag(covariance) / of_type.sum(axis=1))
    removed = [np.equal(types, "eeg").astype(float)]
    # Whitening by a noise covariance applies every projector, active or not.
    applied = (p for p in ica.info["projs"] if p["active"] or ica.noise_cov is not None)
    for projector in map(_projector, applied):
        for vector in projector.vectors:
            weights = dict(zip(projector.names, vector, strict=True))
            removed.append(np.array([weights.get(name, 0.0) for name in ica.ch_names]))
    covariance = covariance / np.outer(scales, scales) + NOISE_SHARE * np.eye(len(rows))
    for direction in (vector / scales for vector in removed if vector.any()):
        covariance += UNKNOWN_SHARE * np.outer(direction, direction) / np.mean(direction**2)
    was_rereferenced = bool(ica.info["custom_ref_applied"])
    precision = np.linalg.inv(covariance)
    return Ica(ica.ch_names, types, _matrix(ica, rows), precision, scales, was_rereferenced)


def _matrix(ica: Any, rows: list[int]) -> Floats:
    """MNE's own answer to each channel alone, less its answer to nothing."""
    count = len(ica.info["ch_names"])
    probes = mne.io.RawArray(np.eye(count, count + 1), ica.info, verbose="error")
    answers = ica.apply(probes, verbose="error").get_data()[rows]
    return np.asarray(answers[:, rows] - answers[:, -1:])


def _covariance(ica: Any) -> Floats:
    """Of the data that it was fitted on, in SI units."""
    whitener = ica.pre_whitener_
    colourer = np.diag(whitener[:, 0]) if ica.noise_cov is None else np.linalg.pinv(whitener, 1e-14)
    patterns = colourer @ ica.pca_components_.T
    return np.asarray(patterns * ica.pca_explained_variance_ @ patterns.T)


def _projector(entry: Any) -> Projector:
    return Projector(list(entry["data"]["col_names"]), np.asarray(entry["data"]["data"], float))


def _read(reader: Callable[..., Any], path: Path, what: str, remedy: str) -> Any:
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. Correct the path.")
    try:
        return reader(path, verbose="error")
    except Exception:  # MNE fails in many ways on a file of another kind
        raise DyadlinkError(f"MNE cannot read {what} from {path}. {remedy}") from None
