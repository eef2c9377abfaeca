"""Exponentially weighted ridge regression, from running sums.

For features X, (samples, features), and targets Y, (samples, channels), the weights are

    W = (XᵀDX + alpha I)⁻¹ XᵀDY

where the diagonal matrix D gives a sample that is k samples old the weight forgetting_factor^k.
Only the two products are kept, so memory does not grow. Below, XᵀX and XᵀY include D. There is no
intercept: the signals are band-passed.
"""

from collections.abc import Generator

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve, eigh

from dyadlink.signals import Floats

# A channel that had data for less of the features' energy than this is too noisy to scale up fully.
MIN_COVERAGE = 0.2
# A sample with this little of the energy learned so far is a filter dying away in digital silence.
NEGLIGIBLE_ENERGY = 1e-20


def solve(xx: Floats, xy: Floats, alpha: float) -> Floats:
    """Returns the weights as (features, channels), by Cholesky. It reads XᵀX's upper triangle."""
    penalised = xx.copy(order="F")
    penalised[np.diag_indices_from(penalised)] += alpha
    factor = cho_factor(penalised, overwrite_a=True, check_finite=False)
    return np.asarray(cho_solve(factor, xy, check_finite=False))


class RidgeSums:
    """The running sums XᵀX and XᵀY, and three ways to solve them for (features, channels) weights.

    With each new sample, all that came before is multiplied by `forgetting_factor`. `energy` is the
    trace of XᵀX, and 0 until something has been learned.
    """

    def __init__(self, n_features: int, n_channels: int, forgetting_factor: float = 1.0) -> None:
        self._forgetting_factor = forgetting_factor
        # Only the upper triangle is used. Unlike np.zeros, this claims memory now, not in a hop.
        self._xx: Floats = np.full((n_features, n_features), 0.0, order="F")
        self._xy: Floats = np.zeros((n_features, n_channels))
        # For each channel, the part of `energy` that came while it had no data.
        self._energy_missed: Floats = np.zeros(n_channels)
        self.energy = 0.0

    @property
    def mean_diagonal(self) -> float:
        """The mean of XᵀX's diagonal: the natural unit of alpha."""
        return self.energy / len(self._xx)

    @property
    def coverage(self) -> Floats:
        """(channels,): the fraction of the features' energy that came while each had data."""
        if not self.energy:
            return np.zeros_like(self._energy_missed)
        return 1 - self._energy_missed / self.energy

    def add(self, features: Floats, targets: Floats) -> None:
        """Learns (samples, features) and (samples, channels). NaN in `targets` is omitted."""
        energies = np.einsum("sf,sf->s", features, features)
        # Silence teaches nothing, and so must not make the model forget.
        is_informative = energies > NEGLIGIBLE_ENERGY * self.energy
        if not is_informative.all():
            features = features[is_informative]
            targets = targets[is_informative]
            energies = energies[is_informative]
        n_samples = len(features)
        if not n_samples:
            return

        if self._forgetting_factor < 1:
            # Both factors of each product get the root of the sample's weight.
            ages = np.arange(n_samples)[::-1, None]
            root_weights = np.sqrt(self._forgetting_factor) ** ages
            features = features * root_weights
            targets = targets * root_weights
            energies = energies * root_weights[:, 0] ** 2
        decay = self._forgetting_factor**n_samples
        missing = np.isnan(targets)
        # xx = decay * xx + features.T @ features, in place and in the upper triangle alone.
        self._xx = blas.dsyrk(1.0, features.T, decay, self._xx, overwrite_c=True)
        self._xy = decay * self._xy + features.T @ np.where(missing, 0, targets)
        self._energy_missed = decay * self._energy_missed + energies @ missing
        self.energy = decay * self.energy + float(energies.sum())

    def products(self) -> tuple[Floats, Floats]:
        """Returns XᵀX, with both triangles, and XᵀY."""
        return np.triu(self._xx) + np.triu(self._xx, 1).T, self._compensated_xy()

    def solve(self, alpha: float) -> Floats:
        """Returns the weights in double precision."""
        return solve(self._xx, self._compensated_xy(), alpha)

    def solve_all(self, alphas: Floats) -> list[Floats]:
        """Returns the weights for every alpha, in single precision. It suits few features.

        One eigendecomposition XᵀX = V L Vᵀ serves them all: W = V (L + alpha I)⁻¹ Vᵀ XᵀY.
        """
        eigenvalues, eigenvectors = eigh(self._xx, lower=False, driver="evd", check_finite=False)
        rotated_xy = eigenvectors.T @ self._compensated_xy()
        penalised = eigenvalues + alphas[:, None]  # (alphas, features)
        rotated_weights = rotated_xy / penalised[:, :, None]
        return list(eigenvectors.astype(np.float32) @ rotated_weights.astype(np.float32))

    def solve_in_steps(self, alpha: float) -> Generator[None, None, Floats]:
        """Returns the weights in single precision, which takes half the time, pausing midway.

        The sums are divided by `mean_diagonal` first, so that they fit float32 in any unit.
        """
        penalised = np.empty(self._xx.shape, np.float32, order="F")
        np.multiply(self._xx, 1 / self.mean_diagonal, out=penalised, casting="same_kind")
        penalised[np.diag_indices_from(penalised)] += alpha / self.mean_diagonal
        factor = cho_factor(penalised, overwrite_a=True, check_finite=False)
        yield
        xy = (self._compensated_xy() / self.mean_diagonal).astype(np.float32, order="F")
        return np.asarray(cho_solve(factor, xy, overwrite_b=True, check_finite=False))

    def _compensated_xy(self) -> Floats:
        """Returns XᵀY, with each channel scaled up for the samples that it missed.

        All channels share one XᵀX. Unscaled, one that was dead for half of the audio would seem to
        respond half as strongly.
        """
        return np.asarray(self._xy / np.maximum(self.coverage, MIN_COVERAGE))
