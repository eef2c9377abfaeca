"""Ridge regression from running sums. Arrays here are (samples, features or channels)."""

from collections.abc import Generator

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve, eigh

from dyadlink.signals import Floats

# A channel that was there for less of the sound than this is too noisy to scale up in full.
MIN_SHARE_SEEN = 0.2
# Relative to what has been learned, this little is a filter dying away in digital silence.
NEGLIGIBLE_ENERGY = 1e-20


def solve(xx: Floats, xy: Floats, alpha: float) -> Floats:
    """The weights as (features, channels). Of XᵀX it reads the upper triangle."""
    xx = xx.copy(order="F")
    xx[np.diag_indices_from(xx)] += alpha
    factor = cho_factor(xx, overwrite_a=True, check_finite=False)
    return np.asarray(cho_solve(factor, xy, check_finite=False))


class RidgeSums:
    """XᵀX and XᵀY. With each sample, all that came before it is multiplied by `keep`."""

    def __init__(self, n_features: int, n_channels: int, keep: float = 1.0) -> None:
        self._keep = keep
        # Only the upper triangle is used. Unlike zeros, this claims the memory now, not in a hop.
        self._xx: Floats = np.full((n_features, n_features), 0.0, order="F")
        self._xy: Floats = np.zeros((n_features, n_channels))
        self._energy_missed: Floats = np.zeros(n_channels)
        self.energy = 0.0

    @property
    def mean_diagonal(self) -> float:
        return self.energy / len(self._xx)

    @property
    def share_seen(self) -> Floats:
        """For each channel, the share of the features' energy that came while it had data."""
        return 1 - self._energy_missed / self.energy if self.energy else 0 * self._energy_missed

    def add(self, rows: Floats, targets: Floats) -> None:
        """NaN in `targets` is left out."""
        energies = np.einsum("sf,sf->s", rows, rows)
        # Silence teaches nothing, and so must not make the model forget.
        telling = energies > NEGLIGIBLE_ENERGY * self.energy
        if not telling.all():
            rows = rows[telling]
            targets = targets[telling]
            energies = energies[telling]
        if not len(rows):
            return
        old = self._keep ** len(rows)
        if self._keep < 1:
            roots = np.sqrt(self._keep) ** np.arange(len(rows))[::-1, None]
            rows = rows * roots
            targets = targets * roots
            energies = energies * roots[:, 0] ** 2
        missing = np.isnan(targets)
        self._xx = blas.dsyrk(1.0, rows.T, old, self._xx, overwrite_c=True)
        self._xy = old * self._xy + rows.T @ np.where(missing, 0, targets)
        self._energy_missed = old * self._energy_missed + energies @ missing
        self.energy = old * self.energy + float(energies.sum())

    def solve(self, alpha: float) -> Floats:
        """The weights as (features, channels)."""
        return solve(self._xx, self._whole_xy(), alpha)

    def products(self) -> tuple[Floats, Floats]:
        """XᵀX, whole, and XᵀY."""
        return np.triu(self._xx) + np.triu(self._xx, 1).T, self._whole_xy()

    def solve_all(self, alphas: Floats) -> list[Floats]:
        """The weights for every penalty, in single precision. For few features."""
        values, vectors = eigh(self._xx, lower=False, driver="evd", check_finite=False)
        shrunk = (vectors.T @ self._whole_xy()) / (values + alphas[:, None])[:, :, None]
        return list(vectors.astype(np.float32) @ shrunk.astype(np.float32))

    def solve_in_steps(self, alpha: float) -> Generator[None, None, Floats]:
        """As `solve`, in single precision, which takes half the time, and with a pause midway."""
        xx = np.empty(self._xx.shape, np.float32, order="F")
        np.multiply(self._xx, 1 / self.mean_diagonal, out=xx, casting="same_kind")
        xx[np.diag_indices_from(xx)] += alpha / self.mean_diagonal
        factor = cho_factor(xx, overwrite_a=True, check_finite=False)
        yield
        xy = (self._whole_xy() / self.mean_diagonal).astype(np.float32, order="F")
        return np.asarray(cho_solve(factor, xy, overwrite_b=True, check_finite=False))

    def _whole_xy(self) -> Floats:
        """All channels share one XᵀX. Unscaled, one that was dead for half of the sound would seem
        to respond half as strongly."""
        return np.asarray(self._xy / np.maximum(self.share_seen, MIN_SHARE_SEEN))
