"""What a cross-validated TRF scores by chance. Each fold's XᵀX is inverted once for all draws.

A draw's XᵀY is found for each fifth of the data, and so serves all folds.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from dyadlink.analysis_offline.suppression.encoding import (
    N_FOLDS,
    N_LAGS,
    TINY,
    EncodingDesign,
    Points,
    correlations,
    upper_half,
    with_pasts,
)
from dyadlink.analysis_online.trf.ridge import solve
from dyadlink.signals import Floats, Phasors

# Columns that are worked on at once: channels times draws.
WIDTH = 512
# Bounds the memory of the cross-correlations.
MAX_CORRELATED = 100_000_000
MIN_SHIFT = 2 * N_LAGS


class Significance(NamedTuple):
    """By channel. `shuffled` is the worst fold's; `corrected` allows for all channels."""

    shuffled: Floats
    shifted: Floats
    shifted_corrected: Floats


class _Fold(NamedTuple):
    """`inverse` takes XᵀY to weights. `means` is the means' part of the XᵀY that it trains on."""

    inverse: Floats
    means: Floats
    half_xx: Floats
    xy: Floats
    yy: Floats


class Nulls:
    """Takes the design of one band, and each fold's penalty."""

    def __init__(self, design: EncodingDesign, alphas: Floats) -> None:
        self._design = design
        self._folds = []
        # Teslas would underflow in single precision.
        self._sizes = design.targets[design.points].std(axis=0, dtype=float) + TINY
        for fold, alpha in enumerate(alphas):
            inner, validated = design.split(fold)
            trained = inner + validated
            tested = design.tested(fold)
            scale = trained.scale
            inverse = solve(trained.centred(scale)[0], np.diag(scale), alpha) * scale[:, None]
            means = np.outer(trained.x / trained.n, trained.y / self._sizes)
            xx, xy, yy = tested.centred(np.ones(len(scale)))
            parts = (inverse, means, upper_half(xx), xy / self._sizes, yy / self._sizes**2)
            self._folds.append(_Fold(*(part.astype(np.float32) for part in parts)))

    def significance(self, draws: int, rng: np.random.Generator) -> Significance:
        shuffled = self.shuffled(draws, rng)
        shifted = self.shifted(draws, rng).mean(axis=1)

        def p(drawn: Floats, real: Floats) -> Floats:
            return np.asarray(((drawn >= real).sum(axis=0) + 1) / (draws + 1))

        return Significance(
            p(shuffled[1:], shuffled[0]).max(axis=0),
            p(shifted[1:], shifted[0]),
            p(shifted[1:].max(axis=1, keepdims=True), shifted[0]),
        )

    def shuffled(self, draws: int, rng: np.random.Generator) -> Floats:
        """r as (1 + draws, folds, channels), the real first. Only the training is shuffled."""
        design = self._design
        n_channels = len(self._sizes)
        rows = [design.rows(points).astype(np.float32) for points in design.folds]
        targets = [self._targets(points) for points in design.folds]
        scores = np.empty((1 + draws, N_FOLDS, n_channels))
        step = max(1, WIDTH // n_channels)
        for first in range(0, 1 + draws, step):
            numbers = range(first, min(first + step, 1 + draws))
            orders = [
                [rng.permutation(len(y)) if n else np.arange(len(y)) for y in targets]
                for n in numbers
            ]
            parts = [
                x.T @ y[np.transpose(order)].reshape(len(y), -1)
                for x, y, *order in zip(rows, targets, *orders, strict=True)
            ]
            total = np.sum(parts, axis=0)
            for at, (fold, part) in enumerate(zip(self._folds, parts, strict=True)):
                means, xy, yy = (
                    np.tile(one, len(numbers)) for one in (fold.means, fold.xy, fold.yy)
                )
                r = correlations(fold.inverse @ (total - part - means), xy, fold.half_xx, yy)
                scores[numbers, at] = r.reshape(-1, n_channels)
        return scores

    def shifted(self, draws: int, rng: np.random.Generator) -> Floats:
        """As `shuffled`, with the brain moved round against the sound, in training and in test.

        All folds move by the same: what repeats in the sound and, unrelated, in the brain is
        learnt across folds, and must be by chance too. XᵀY at every shift is a stretch of one
        cross-correlation.
        """
        design = self._design
        n_channels = len(self._sizes)
        joined = with_pasts(design.points, N_LAGS)
        length = fft.next_fast_len(len(joined), real=True)
        least = min(MIN_SHIFT, length // 4)
        shifts = np.append(0, rng.integers(least, length - least, draws))
        sound = design.stimulus[:, joined]
        sound = fft.rfft((sound - sound.mean(axis=1, keepdims=True)).astype(np.float32), length)
        scores = np.empty((1 + draws, N_FOLDS, n_channels))
        width = max(1, MAX_CORRELATED // (len(sound) * length * N_FOLDS))
        for channels in np.array_split(np.arange(n_channels), -(-n_channels // width)):
            tables = [
                self._correlated(sound, points, joined, length, channels) for points in design.folds
            ]
            step = max(1, WIDTH // len(channels))
            for first in range(0, 1 + draws, step):
                lags = shifts[first : first + step] + np.arange(1, N_LAGS + 1)[:, None]
                parts = [
                    table.take(lags, axis=1, mode="wrap").reshape(len(table) * N_LAGS, -1)
                    for table in tables
                ]
                total = np.sum(parts, axis=0)
                for at, (fold, part) in enumerate(zip(self._folds, parts, strict=True)):
                    yy = np.tile(fold.yy[channels], lags.shape[1])
                    r = correlations(fold.inverse @ (total - part), part, fold.half_xx, yy)
                    scores[first : first + step, at, channels] = r.reshape(-1, len(channels))
        return scores

    def _targets(self, points: Points) -> Floats:
        return np.asarray(self._design.targets[points] / self._sizes, np.float32)

    def _correlated(
        self, sound: Phasors, points: Points, joined: Points, length: int, channels: Points
    ) -> Floats:
        """(features, lags, channels), of one fold's brain with the spectrum of all the sound."""
        targets = self._targets(points)[:, channels]
        brain = np.zeros((len(channels), length), np.float32)
        brain[:, np.searchsorted(joined, points)] = (targets - targets.mean(axis=0)).T
        spectra = fft.rfft(brain)
        table = np.empty((len(sound), length, len(channels)), np.float32)
        for own, spectrum in zip(table, sound, strict=True):
            own[:] = fft.irfft(spectra * spectrum.conj(), length).T
        return table
