"""Electrode positions, and the spatial pattern of a source at them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

BIOSEMI_COUNTS = (16, 32, 64, 128, 160, 256)
# The sphere on which MNE puts the BioSemi caps, in head coordinates: x right, y nose, z up.
CENTRE_M = np.array([0.0, 0.0, 0.04])
RADIUS_M = 0.095
# A cap reaches about 110 degrees down from the vertex.
LOWEST_Z = -0.35
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def cap(n_channels: int) -> tuple[list[str], NDArray[np.float64]]:
    """Returns names and (n_channels, 3) positions in metres.

    They are BioSemi's if it has a cap of this size, and otherwise on a spiral.
    """
    if n_channels not in BIOSEMI_COUNTS:
        names = [f"EEG{number:03d}" for number in range(1, n_channels + 1)]
        return names, CENTRE_M + RADIUS_M * spiral(n_channels)

    # Not at the top: the audio process imports this package, and must stay light.
    import mne

    montage = mne.channels.make_standard_montage(f"biosemi{n_channels}", head_size=RADIUS_M)
    positions = np.array(list(montage.get_positions()["ch_pos"].values()))
    to_head = mne.channels.compute_native_head_t(montage)
    return list(montage.ch_names), mne.transforms.apply_trans(to_head, positions)


def spiral(n_points: int, twist: float = 0.0) -> NDArray[np.float64]:
    """Returns (n_points, 3) unit vectors that cover the scalp evenly: a Fibonacci spiral.

    It runs from the vertex down, and `twist` turns it by so many radians.
    """
    z = np.linspace(1.0, LOWEST_Z, n_points, endpoint=False)
    azimuth = twist + GOLDEN_ANGLE * np.arange(n_points)
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.sin(azimuth), ring * np.cos(azimuth), z])


def spread(positions: NDArray[np.float64], towards: ArrayLike, width: float) -> NDArray[np.float64]:
    """Returns (n_channels, n_sources) gains, in the shape of a von Mises-Fisher density.

    The gain is 1 above a source, and about 0.6 at `width` radians from it.
    `towards` is the direction of each source from the centre of the head, (n_sources, 3).
    """
    electrodes = _unit(positions - CENTRE_M)
    sources = _unit(np.atleast_2d(towards))
    cosines = np.einsum("cx,sx->cs", electrodes, sources)
    return np.asarray(np.exp((cosines - 1) / width**2))


def _unit(vectors: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
