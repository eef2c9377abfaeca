"""A cross-validated encoding model: a temporal response function (TRF) by ridge regression.

X is the design matrix, with a column for each feature and lag. Y has a column for each band and
channel. One pass over the data collects XᵀX and XᵀY for a few consecutive parts, and every fit and
every score is then computed from sums of those.

There are five unshuffled folds. Each chooses a penalty (alpha) for each band on the last fifth of
its own training data, and is then refitted on all of them.
"""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import eigh, get_blas_funcs

from dyadlink.analysis_offline.study import Points
from dyadlink.analysis_online.trf.ridge import RidgeSums, solve
from dyadlink.signals import GRID_SFREQ, Floats

# As in the paper: lags of 1 to 77 samples, which is up to 600 ms.
N_LAGS = 77
N_FOLDS = 5
LAGS_S = np.arange(1, N_LAGS + 1) / GRID_SFREQ
ALPHAS = np.logspace(-1, 6, 32)
# The largest penalty is chosen whose r comes within this fraction of the best.
TOLERANCE = 0.01
# The data are 25 equal cells. A fold tests on 5 and trains on 20, of which the last 4 validate its
# penalty. Cutting at these cells gives the seven parts that all of those sets are made of.
N_CELLS = 25
PART_EDGES = (0, 5, 10, 15, 16, 20, 21, 25)
# By fold: the parts that it tests on, and the part that it validates on.
TEST_PARTS = ([0], [1], [2], [3, 4], [5, 6])
VALIDATION_PART = (6, 6, 6, 6, 4)
# Bounds the memory of X.
ROWS_AT_ONCE = 4096
# With more columns in X, the search for a penalty is in single precision. The fit never is.
MAX_FEATURES_IN_DOUBLE = 256
# The penalty of `fit_comparable` for each point. Its features have a variance of 1.
COMPARABLE_PENALTY = 1.0
# Keeps a flat channel from dividing by zero.
TINY = 1e-30


@dataclass(frozen=True)
class Fit:
    """A cross-validated model.

    `r` is (folds, bands, channels), on the test data, and `alphas` is (folds, bands). `weights` is
    the folds' mean, (bands, channels, features, lags), in standard deviations of a channel for a
    feature's whole range.
    """

    r: Floats
    alphas: Floats
    weights: Floats


class CentredSums(NamedTuple):
    """XᵀX, XᵀY and each target's sum of squares, all about the means."""

    xx: Floats
    xy: Floats
    yy: Floats


@dataclass(frozen=True)
class Moments:
    """Sums over `n` rows of X and Y. Those of separate rows can be added."""

    n: int
    x: Floats  # (columns,)
    y: Floats  # (targets,)
    xx: Floats  # (columns, columns)
    xy: Floats  # (columns, targets)
    yy: Floats  # (targets,): the sums of squares
    low: Floats  # (features,): each one's minimum
    high: Floats  # (features,): each one's maximum

    def __add__(self, other: Self) -> "Moments":
        return Moments(
            n=self.n + other.n,
            x=self.x + other.x,
            y=self.y + other.y,
            xx=self.xx + other.xx,
            xy=self.xy + other.xy,
            yy=self.yy + other.yy,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
        )

    @property
    def scale(self) -> Floats:
        """(columns,): the factors that give each feature a range of 1. A constant one gets 0."""
        ranges = self.high - self.low
        factors = np.divide(1, ranges, out=np.zeros_like(ranges), where=ranges > 0)
        return np.repeat(factors, N_LAGS)

    def centred(self, scale: Floats) -> CentredSums:
        """Returns the sums about the means, with the columns of X multiplied by `scale`."""
        x_means = self.x / self.n
        xx = self.xx - np.outer(x_means, self.x)
        xx *= scale
        xx *= scale[:, None]
        xy = (self.xy - np.outer(x_means, self.y)) * scale[:, None]
        return CentredSums(xx, xy, self.yy - self.y**2 / self.n)


class EncodingDesign:
    """The data of one model, cut into folds, with the moments of each part.

    `stimulus` is (features, points), and `targets` (points, bands, channels). Only `points` are
    predicted. They are in order, and each has at least `N_LAGS` points before it.
    """

    def __init__(self, stimulus: Floats, targets: Floats, points: Points) -> None:
        self.points = points
        _, self.n_bands, self.n_channels = targets.shape
        self.n_columns = len(stimulus) * N_LAGS
        # Sums of small numbers keep their digits. The folds' own means are subtracted later.
        self.stimulus = stimulus - stimulus[:, points - 1].mean(axis=1, keepdims=True, dtype=float)
        self.targets = targets.reshape(len(targets), -1)  # (points, bands * channels)
        # (first point, features, lags): a view of the stimulus, with the latest point first.
        self._windows = sliding_window_view(self.stimulus, N_LAGS, axis=1).swapaxes(0, 1)[..., ::-1]
        edges = np.array(PART_EDGES) * len(points) // N_CELLS
        parts = [points[start:stop] for start, stop in pairwise(edges)]
        # By fold: the points that it tests on.
        self.folds = [np.concatenate([parts[part] for part in tested]) for tested in TEST_PARTS]
        self._part_moments = [self._sum_rows(part) for part in parts]

    def rows(self, points: Points) -> Floats:
        """Returns the rows of X, as (points, features * lags), with lag 1 first."""
        return np.asarray(self._windows[points - N_LAGS].reshape(len(points), -1))

    def test_moments(self, fold: int) -> Moments:
        return reduce(add, (self._part_moments[part] for part in TEST_PARTS[fold]))

    def all_moments(self) -> Moments:
        return reduce(add, self._part_moments)

    def training_moments(self, fold: int) -> tuple[Moments, Moments]:
        """Returns a fold's training data, as the 80 % that fit and the 20 % that validate."""
        held_out = [*TEST_PARTS[fold], VALIDATION_PART[fold]]
        fitted = [
            moments for part, moments in enumerate(self._part_moments) if part not in held_out
        ]
        return reduce(add, fitted), self._part_moments[VALIDATION_PART[fold]]

    def _sum_rows(self, points: Points) -> Moments:
        n_targets = self.targets.shape[1]
        products = RidgeSums(self.n_columns, n_targets)
        x = np.zeros(self.n_columns)
        y = np.zeros(n_targets)
        yy = np.zeros(n_targets)
        for first in range(0, len(points), ROWS_AT_ONCE):
            chunk = points[first : first + ROWS_AT_ONCE]
            rows = self.rows(chunk)
            targets = self.targets[chunk].astype(float)
            products.add(rows, targets)
            x += rows.sum(axis=0)
            y += targets.sum(axis=0)
            yy += np.einsum("sc,sc->c", targets, targets)
        xx, xy = products.products()
        used = self.stimulus[:, with_preceding(points - 1, N_LAGS - 1)]
        return Moments(len(points), x, y, xx, xy, yy, used.min(axis=1), used.max(axis=1))


def with_preceding(points: Points, n_before: int) -> Points:
    """Returns the points together with the `n_before` that precede each, in order."""
    # A range opens before each point and closes after it. The cumulative sum counts the open ones.
    changes = np.zeros(points[-1] + 2, int)
    changes[points - n_before] += 1
    changes[points + 1] -= 1
    return np.flatnonzero(changes.cumsum())


def cross_validate(design: EncodingDesign) -> Fit:
    """Chooses the penalties, fits and scores, in each fold."""
    bands_and_channels = (design.n_bands, design.n_channels)
    r = np.empty((N_FOLDS, *bands_and_channels))
    alphas = np.empty((N_FOLDS, design.n_bands))
    summed_weights = np.zeros((design.n_columns, *bands_and_channels))
    for fold in range(N_FOLDS):
        fitted, validation = design.training_moments(fold)
        training = fitted + validation
        scale = training.scale
        validation_r = _score_alphas(fitted, validation, scale)
        alphas[fold] = _choose_alphas(validation_r.reshape(len(ALPHAS), *bands_and_channels))
        weights = _fit_ridge(training, scale, alphas[fold])
        test = design.test_moments(fold).centred(scale)
        flat_weights = weights.reshape(design.n_columns, -1)
        test_r = correlations(flat_weights, test.xy, upper_half(test.xx), test.yy)
        r[fold] = test_r.reshape(bands_and_channels)
        summed_weights += weights
    mean_weights = np.moveaxis(summed_weights / N_FOLDS, 0, -1)
    return Fit(r, alphas, mean_weights.reshape(*bands_and_channels, -1, N_LAGS))


def fit_comparable(design: EncodingDesign, targets: Floats) -> Floats:
    """Fits other `targets` to all of a design's points, as (bands, channels, features, lags).

    A weight is in standard deviations of a channel for one of the feature over the whole session,
    and the penalty is fixed. So sizes compare across conditions and participants, which those of
    `cross_validate` do not: with no response its penalty is arbitrary, and in silence its unit is
    the range of noise. Either gives large weights that mean nothing.
    """
    flat = targets.reshape(len(targets), -1)
    xy = np.zeros((design.n_columns, flat.shape[1]))
    y = np.zeros(flat.shape[1])
    yy = np.zeros(flat.shape[1])
    for first in range(0, len(design.points), ROWS_AT_ONCE):
        chunk = design.points[first : first + ROWS_AT_ONCE]
        chunk_targets = flat[chunk].astype(float)
        xy += design.rows(chunk).T @ chunk_targets
        y += chunk_targets.sum(axis=0)
        yy += np.einsum("sc,sc->c", chunk_targets, chunk_targets)
    moments = replace(design.all_moments(), xy=xy, y=y, yy=yy)
    sd = np.nanstd(design.stimulus, axis=1)
    factors = np.divide(1, sd, out=np.zeros_like(sd), where=moments.high > moments.low)
    sums = moments.centred(np.repeat(factors, N_LAGS))
    alpha = COMPARABLE_PENALTY * moments.n
    weights = solve(sums.xx, sums.xy / _target_sd(sums, moments.n), alpha)
    return weights.T.reshape(*targets.shape[1:], -1, N_LAGS)


def upper_half(xx: Floats) -> Floats:
    """Returns the upper triangular U for which U + Uᵀ is the symmetric `xx`."""
    half = np.asfortranarray(np.triu(xx))
    half[np.diag_indices_from(half)] /= 2
    return half


def correlations(weights: Floats, xy: Floats, half_xx: Floats, yy: Floats) -> Floats:
    """Returns Pearson's r between each target and its prediction, from the data's centred sums.

    For a target's weights w, r = wᵀXᵀy / sqrt(wᵀXᵀXw yᵀy). `weights` and `xy` are (columns,
    targets). `half_xx` is `upper_half` of XᵀX: wᵀXᵀXw = 2 wᵀUw, which takes half the work.
    """
    triangular_product = get_blas_funcs("trmm", (weights,))
    twice_uw = triangular_product(2.0, half_xx, weights.T, side=1, trans_a=1).T
    prediction_power = np.einsum("fc,fc->c", weights, twice_uw).astype(float)
    covariance = np.einsum("fc,fc->c", weights, xy)
    norms = np.sqrt(np.maximum(prediction_power * yy, 0))
    return np.asarray(np.divide(covariance, norms, out=np.zeros(len(norms)), where=norms > 0))


def _fit_ridge(training: Moments, scale: Floats, alphas: Floats) -> Floats:
    """Returns (columns, bands, channels) for z-scored targets. `alphas` is (bands,)."""
    sums = training.centred(scale)
    n_columns = len(scale)
    xy = (sums.xy / _target_sd(sums, training.n)).reshape(n_columns, len(alphas), -1)
    weights = np.empty(xy.shape)
    for alpha in np.unique(alphas):  # bands that share a penalty share a factorisation
        bands = alphas == alpha
        chosen_xy = xy[:, bands]
        solution = solve(sums.xx, chosen_xy.reshape(n_columns, -1), alpha)
        weights[:, bands] = solution.reshape(chosen_xy.shape)
    return weights


def _score_alphas(fitted: Moments, validation: Moments, scale: Floats) -> Floats:
    """Returns r on the validation data, as (alphas, targets).

    In the eigenbasis of XᵀX, the ridge solution is XᵀY / (eigenvalues + alpha). So one
    eigendecomposition serves every penalty and every band.
    """
    dtype = np.float64 if len(scale) <= MAX_FEATURES_IN_DOUBLE else np.float32
    sums = fitted.centred(scale)
    target_sd = _target_sd(sums, fitted.n)
    eigenvalues, basis = eigh(
        sums.xx.astype(dtype), driver="evd", overwrite_a=True, check_finite=False
    )
    fitted_xy = basis.T @ (sums.xy / target_sd).astype(dtype)

    held_out = validation.centred(scale)
    half_xx = upper_half(basis.T @ held_out.xx.astype(dtype) @ basis)
    xy = basis.T @ (held_out.xy / target_sd).astype(dtype)
    yy = held_out.yy / target_sd**2
    gains_by_alpha = (1 / (np.maximum(eigenvalues, 0) + ALPHAS[:, None])).astype(dtype)
    return np.array(
        [correlations(fitted_xy * gains[:, None], xy, half_xx, yy) for gains in gains_by_alpha]
    )


def _choose_alphas(r: Floats) -> Floats:
    """Returns a penalty for each band, from r as (alphas, bands, channels)."""
    mean_r = r.mean(axis=2)
    best_r = mean_r.max(axis=0)
    is_near_best = mean_r >= best_r - TOLERANCE * abs(best_r)
    return np.asarray(np.where(is_near_best, ALPHAS[:, None], 0).max(axis=0))


def _target_sd(sums: CentredSums, n: int) -> Floats:
    return np.asarray(np.sqrt(sums.yy / n + TINY**2))
