"""A cross-validated ridge TRF, from one pass over the data: every fit is made from sums.

Targets are (points, bands, channels), and each band gets a penalty of its own.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Self, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg import eigh, get_blas_funcs

from dyadlink.analysis_online.trf.ridge import RidgeSums, solve
from dyadlink.signals import GRID_SFREQ, Floats

Points: TypeAlias = NDArray[np.intp]

N_LAGS = 77
N_FOLDS = 5
LAGS_S = np.arange(1, N_LAGS + 1) / GRID_SFREQ
ALPHAS = np.logspace(-1, 6, 32)
# The largest penalty is taken that comes this near the best.
TOLERANCE = 0.01
# The data are 25 cells. A fold trains on 20, and chooses its penalty on the last 4 of those.
CELLS = 25
CUTS = (0, 5, 10, 15, 16, 20, 21, 25)
TESTED = ([0], [1], [2], [3, 4], [5, 6])
VALIDATED = (6, 6, 6, 6, 4)
ROWS_AT_ONCE = 4096
# With more, the search for a penalty is in single precision. The fit itself never is.
MAX_FEATURES_IN_DOUBLE = 256
TINY = 1e-30


@dataclass(frozen=True)
class Fit:
    """`r` is (folds, bands, channels), and `alphas` (folds, bands).

    `weights` is the folds' mean, (bands, channels, features, lags), in standard deviations of a
    channel for a feature's whole range.
    """

    r: Floats
    alphas: Floats
    weights: Floats


@dataclass(frozen=True)
class Moments:
    """Sums over some rows; and each feature's least and greatest value in them."""

    n: int
    x: Floats
    y: Floats
    xx: Floats
    xy: Floats
    yy: Floats
    low: Floats
    high: Floats

    def __add__(self, other: Self) -> "Moments":
        sums = (getattr(self, key) + getattr(other, key) for key in ("x", "y", "xx", "xy", "yy"))
        x, y, xx, xy, yy = sums
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.high, other.high)
        return Moments(self.n + other.n, x, y, xx, xy, yy, low, high)

    @property
    def scale(self) -> Floats:
        """For each column of X, what takes its feature's range to 1."""
        ranges = self.high - self.low
        return np.repeat(np.divide(1, ranges, out=0 * ranges, where=ranges > 0), N_LAGS)

    def centred(self, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """XᵀX, XᵀY and each channel's sum of squares, about the means and with X scaled."""
        xx = self.xx - np.outer(self.x / self.n, self.x)
        xx *= scale
        xx *= scale[:, None]
        xy = (self.xy - np.outer(self.x / self.n, self.y)) * scale[:, None]
        return xx, xy, self.yy - self.y**2 / self.n


class EncodingDesign:
    """Takes (features, points) and the targets, and which points are to be predicted."""

    def __init__(self, stimulus: Floats, targets: Floats, points: Points) -> None:
        self.points = points
        self.shape = targets.shape[1:]
        # Sums of small numbers keep their digits. The folds' own means are taken off later.
        self.stimulus = stimulus - stimulus[:, points - 1].mean(axis=1, keepdims=True, dtype=float)
        self.targets = targets.reshape(len(targets), -1)
        self._pasts = sliding_window_view(self.stimulus, N_LAGS, axis=1).swapaxes(0, 1)[..., ::-1]
        edges = np.array(CUTS) * len(points) // CELLS
        cuts = [points[start:stop] for start, stop in pairwise(edges)]
        self.folds = [np.concatenate([cuts[at] for at in own]) for own in TESTED]
        self._parts = [self._moments(own) for own in cuts]

    def rows(self, points: Points) -> Floats:
        """(points, features * lags), lag 1 first."""
        return np.asarray(self._pasts[points - N_LAGS].reshape(len(points), -1))

    def tested(self, fold: int) -> Moments:
        return reduce(add, (self._parts[at] for at in TESTED[fold]))

    def split(self, fold: int) -> tuple[Moments, Moments]:
        """What a fold trains on, as the 80 % and the 20 % of its search."""
        left_out = [*TESTED[fold], VALIDATED[fold]]
        inner = reduce(add, (part for at, part in enumerate(self._parts) if at not in left_out))
        return inner, self._parts[VALIDATED[fold]]

    def _moments(self, points: Points) -> Moments:
        n_columns = len(self.stimulus) * N_LAGS
        n_targets = self.targets.shape[1]
        sums = RidgeSums(n_columns, n_targets)
        x = np.zeros(n_columns)
        (y, yy) = np.zeros((2, n_targets))
        for first in range(0, len(points), ROWS_AT_ONCE):
            some = points[first : first + ROWS_AT_ONCE]
            rows = self.rows(some)
            targets = self.targets[some].astype(float)
            sums.add(rows, targets)
            x += rows.sum(axis=0)
            y += targets.sum(axis=0)
            yy += np.einsum("sc,sc->c", targets, targets)
        seen = self.stimulus[:, with_pasts(points - 1, N_LAGS - 1)]
        return Moments(len(points), x, y, *sums.products(), yy, seen.min(axis=1), seen.max(axis=1))


def with_pasts(points: Points, n_before: int) -> Points:
    """The points, and so many before each, in order."""
    steps = np.zeros(points[-1] + 2, int)
    steps[points - n_before] += 1
    steps[points + 1] -= 1
    return np.flatnonzero(steps.cumsum())


def cross_validate(design: EncodingDesign) -> Fit:
    n_bands, n_channels = design.shape
    scores = []
    alphas = []
    total = np.zeros((len(design.stimulus) * N_LAGS, n_bands, n_channels))
    for fold in range(N_FOLDS):
        inner, validated = design.split(fold)
        trained = inner + validated
        scale = trained.scale
        chosen = _choose(_search(inner, validated, scale).reshape(-1, n_bands, n_channels))
        xx, xy, yy = trained.centred(scale)
        z_scored = (xy / np.sqrt(yy / trained.n + TINY**2)).reshape(total.shape)
        weights = np.empty(total.shape)
        for alpha in np.unique(chosen):
            own = z_scored[:, chosen == alpha]
            weights[:, chosen == alpha] = solve(xx, own.reshape(len(xx), -1), alpha).reshape(
                own.shape
            )
        flat = weights.reshape(len(xx), -1)
        xx, xy, yy = design.tested(fold).centred(scale)
        scores.append(correlations(flat, xy, upper_half(xx), yy))
        alphas.append(chosen)
        total += weights
    trfs = np.moveaxis(total / N_FOLDS, 0, -1).reshape(n_bands, n_channels, -1, N_LAGS)
    return Fit(np.reshape(scores, (N_FOLDS, n_bands, n_channels)), np.array(alphas), trfs)


def upper_half(xx: Floats) -> Floats:
    """As `correlations` takes it, which then has half of the work."""
    half = np.asfortranarray(np.triu(xx))
    half[np.diag_indices_from(half)] /= 2
    return half


def correlations(weights: Floats, xy: Floats, half_xx: Floats, yy: Floats) -> Floats:
    """Pearson's r of each column's prediction, from the centred sums of the data to predict."""
    multiply = get_blas_funcs("trmm", (weights,))
    product = multiply(2.0, half_xx, weights.T, side=1, trans_a=1).T
    power = np.einsum("fc,fc->c", weights, product).astype(float)
    covariance = np.einsum("fc,fc->c", weights, xy)
    spread = np.sqrt(np.maximum(power * yy, 0))
    return np.asarray(np.divide(covariance, spread, out=np.zeros(len(spread)), where=spread > 0))


def _search(inner: Moments, validated: Moments, scale: Floats) -> Floats:
    """(alphas, targets). One eigendecomposition serves every penalty and every band."""
    kind = np.float64 if len(scale) <= MAX_FEATURES_IN_DOUBLE else np.float32
    xx, xy, yy = inner.centred(scale)
    sizes = np.sqrt(yy / inner.n + TINY**2)
    values, vectors = eigh(xx.astype(kind), driver="evd", overwrite_a=True, check_finite=False)
    learned = vectors.T @ (xy / sizes).astype(kind)
    xx, xy, yy = validated.centred(scale)
    half = upper_half(vectors.T @ xx.astype(kind) @ vectors)
    xy = vectors.T @ (xy / sizes).astype(kind)
    gains = (1 / (np.maximum(values, 0) + ALPHAS[:, None])).astype(kind)
    return np.array([correlations(learned * g[:, None], xy, half, yy / sizes**2) for g in gains])


def _choose(r: Floats) -> Floats:
    """Takes (alphas, bands, channels)."""
    means = r.mean(axis=2)
    best = means.max(axis=0)
    is_near = means >= best - TOLERANCE * abs(best)
    return np.asarray(np.where(is_near, ALPHAS[:, None], 0).max(axis=0))
