"""Scores a TRF's predictions of data that it has not learned, and chooses its ridge penalty.

Predictions and observations are (samples, channels), and NaN in either is omitted.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dyadlink.signals import Flags, Floats

# The candidates for the ridge penalty alpha, as multiples of the mean of XᵀX's diagonal. Being
# relative, they suit volts and teslas alike, and any microphone's gain.
RELATIVE_ALPHAS = np.logspace(-2, 3, 11)
# The search starts at 100, because few data need a heavy penalty.
FIRST_ALPHA_INDEX = 8
# Fewer batches say too little about their own scatter.
MIN_BATCHES_FOR_ERROR = 5


class CorrelationSums(NamedTuple):
    """The sums behind Pearson's r of predictions x and observations y. Each is (channels,)."""

    n: Floats
    x: Floats
    y: Floats
    xx: Floats
    yy: Floats
    xy: Floats


class RunningCorrelation:
    """Pearson's r for each channel. Each `add` multiplies all before it by `forgetting_factor`."""

    def __init__(self, n_channels: int, forgetting_factor: float = 1.0) -> None:
        # The fields of `CorrelationSums`, stacked so that one operation updates them all.
        self._sums: Floats = np.zeros((len(CorrelationSums._fields), n_channels))
        self._forgetting_factor = forgetting_factor

    def add(self, predicted: Floats, observed: Floats) -> CorrelationSums:
        """Adds some samples, and returns their own sums."""
        stacked = np.empty((len(self._sums), *observed.shape))
        terms = CorrelationSums(*stacked)  # views, each (samples, channels)
        terms.n[:] = 1
        terms.x[:] = predicted
        terms.y[:] = observed
        np.square(terms.x, out=terms.xx)
        np.square(terms.y, out=terms.yy)
        np.multiply(terms.x, terms.y, out=terms.xy)
        missing = np.isnan(terms.xy)
        if missing.any():
            stacked[:, missing] = 0
        new_sums = stacked.sum(axis=1)
        self._sums = self._forgetting_factor * self._sums + new_sums
        return CorrelationSums(*new_sums)

    def observed_power(self) -> Floats:
        """Returns (channels,): the mean square of the observations, or NaN with none."""
        sums = CorrelationSums(*self._sums)
        return np.asarray(sums.yy / np.where(sums.n > 0, sums.n, np.nan))

    def r(self) -> Floats:
        """Returns (channels,), with NaN where either signal has no variance."""
        n, x, y, xx, yy, xy = CorrelationSums(*self._sums)
        scale = np.sqrt(np.maximum((n * xx - x * x) * (n * yy - y * y), 0))
        return np.asarray((n * xy - x * y) / np.where(scale > 0, scale, np.nan))


class PredictionScore:
    """r since the start, with a standard error for its mean across channels.

    Neighbouring samples and channels are far from independent, but batches of seconds nearly are.
    So the error is that of a ratio estimator across batches. Batch b has the covariance c_b, and
    could have had at most m_b = sqrt(xx_b * yy_b). With r = sum(c) / sqrt(sum(xx) * sum(yy)),

        error^2 = n / (n - 1) * sum((c_b - r * m_b)^2) / (sum(xx) * sum(yy))

    Attributes:
        correlation: each channel's r.
        n_samples: how many samples were predicted.
    """

    def __init__(self, n_channels: int) -> None:
        self.correlation = RunningCorrelation(n_channels)
        self.n_samples = 0
        self._n_batches = 0
        self._totals = np.zeros(3)  # the sums of xx, yy and c
        self._products = np.zeros((2, 2))  # the sum of (c, m) times its transpose

    def add(self, predicted: Floats, observed: Floats) -> None:
        """Scores one batch."""
        batch = self.correlation.add(predicted, observed)
        self.n_samples += int((~np.isnan(predicted[:, 0])).sum())
        power = self.correlation.observed_power()
        is_live = power > 0
        if not is_live.any():
            return
        # In units of each channel's own power, so that all count alike.
        by_channel = np.array([batch.xx, batch.yy, batch.xy])[:, is_live] / power[is_live]
        xx, yy, covariance = by_channel.mean(axis=1)
        actual_and_most = [covariance, math.sqrt(xx * yy)]
        self._n_batches += 1
        self._totals += [xx, yy, covariance]
        self._products += np.outer(actual_and_most, actual_and_most)

    def standard_error(self) -> float:
        """Returns the standard error of the mean r, or NaN if there are too few batches."""
        xx, yy, covariance = self._totals
        n = self._n_batches
        if n < MIN_BATCHES_FOR_ERROR or xx * yy == 0:
            return math.nan
        r = covariance / math.sqrt(xx * yy)
        contrast = np.array([1, -r])
        scatter = max(0.0, contrast @ self._products @ contrast)
        return math.sqrt(scatter / (xx * yy) * n / (n - 1))


class AlphaSearch:
    """Finds which of `RELATIVE_ALPHAS` predicts best, by hill climbing on the prediction error.

    A large model is solved for only two alphas at a time. So what is accumulated is not each
    alpha's error, but the difference in error between each two neighbours, whenever both predicted
    the same batch. `best` is an index into `RELATIVE_ALPHAS`.
    """

    def __init__(self, n_channels: int, forgetting_factor: float = 1.0) -> None:
        self.best = FIRST_ALPHA_INDEX
        self._forgetting_factor = forgetting_factor
        self._direction = -1  # from `best` to the next candidate
        self._n_samples = 0.0
        # (alphas - 1, channels): the squared error with alpha k + 1, minus that with alpha k.
        self._error_differences = np.zeros((len(RELATIVE_ALPHAS) - 1, n_channels))
        self._target_energy = np.zeros(n_channels)  # weighted as those errors are

    def next_candidate(self) -> int:
        """Returns the neighbour of `best` to try: onward after a move, and else the other one."""
        if not 0 <= self.best + self._direction < len(RELATIVE_ALPHAS):
            self._direction *= -1
        return self.best + self._direction

    def evaluate(self, features: Floats, targets: Floats, weights: Mapping[int, Floats]) -> None:
        """Compares how well some weights predict a batch, and moves `best` to the best so far.

        `weights` has (features, channels) for consecutive alpha indices, among them `best`.
        """
        is_valid = ~np.isnan(targets)
        targets = np.where(is_valid, targets, 0)
        energy = np.einsum("sc,sc->c", targets, targets)
        decay = self._forgetting_factor ** len(features)
        self._n_samples = decay * self._n_samples + len(features)
        # Later batches count for more, since early on every light penalty does badly.
        weighted_energy = self._n_samples * energy
        self._target_energy = decay * self._target_energy + weighted_energy
        self._error_differences *= decay

        indices = sorted(weights)
        is_live = self._target_energy > 0
        if len(indices) < 2 or not is_live.any():
            return
        candidates = [weights[index] for index in indices]
        errors = _relative_errors(features, targets, is_valid, energy, candidates)
        differences = self._error_differences[indices[0] : indices[-1]]  # a view
        differences += weighted_energy * np.diff(errors, axis=0)

        # Relative to its own energy, every channel counts alike whatever its unit.
        steps = (differences[:, is_live] / self._target_energy[is_live]).sum(axis=1)
        error_above_first = np.cumsum([0, *steps])
        best = indices[0] + int(error_above_first.argmin())
        if best == self.best:
            self._direction *= -1
        self.best = best


def _relative_errors(
    features: Floats, targets: Floats, is_valid: Flags, energy: Floats, candidates: list[Floats]
) -> Floats:
    """Returns (candidates, channels): squared errors as fractions of the targets' `energy`."""
    # In units of each channel's own norm the squares fit single precision, for teslas too.
    norms = np.sqrt(np.where(energy > 0, energy, 1))
    scale = (is_valid / norms).astype(np.float32)
    scaled_targets = (targets / norms).astype(np.float32)
    single_features = features.astype(np.float32)
    errors = []
    for weights in candidates:
        residual = single_features @ weights * scale - scaled_targets
        errors.append(np.einsum("sc,sc->c", residual, residual))
    return np.array(errors)
