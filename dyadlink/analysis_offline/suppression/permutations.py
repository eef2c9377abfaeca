"""Permutation tests of a cross-validated encoding model: what it scores by chance.

There are two null distributions: the paper's, from shuffled samples, and one from circular time
shifts, which keep the data's autocorrelation. Neither changes XᵀX, so each fold's is inverted once
for all draws. A draw's XᵀY is computed for each fifth of the data, and so serves all five folds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from dyadlink.analysis_offline.study import Points
from dyadlink.analysis_offline.suppression.encoding import (
    N_FOLDS,
    N_LAGS,
    TINY,
    EncodingDesign,
    correlations,
    upper_half,
    with_preceding,
)
from dyadlink.analysis_online.trf.ridge import solve
from dyadlink.signals import Floats, Phasors

# How many targets, that is draws times channels, go into one matrix product.
TARGETS_AT_ONCE = 512
# Bounds the memory of the cross-correlations, in values.
MAX_CORRELATION_VALUES = 100_000_000
# In points. A smaller shift would leave part of the real response within the lags.
MIN_SHIFT = 2 * N_LAGS


class Significance(NamedTuple):
    """A model's p-values, each as (channels,).

    `shuffled` is the worst fold's. `shifted` is for the folds' mean r, and `shifted_corrected`
    allows for all channels, by the maximum statistic.
    """

    shuffled: Floats
    shifted: Floats
    shifted_corrected: Floats


class _Fold(NamedTuple):
    """What all draws share of one fold, in single precision and for z-scored targets."""

    to_weights: Floats  # (columns, columns): turns a centred XᵀY into ridge weights
    training_means: Floats  # (columns, channels): what centring subtracts from the training XᵀY
    test_half_xx: Floats  # (columns, columns)
    test_xy: Floats  # (columns, channels)
    test_yy: Floats  # (channels,)


class PermutationTest:
    """Tests the model of one band. `alphas` is (folds,): the penalties that the real fit chose."""

    def __init__(self, design: EncodingDesign, alphas: Floats) -> None:
        self._design = design
        self._n_channels = design.targets.shape[1]
        # (channels,). Targets are divided by it, as tesla would underflow in single precision.
        self._target_sd = design.targets[design.points].std(axis=0, dtype=float) + TINY
        self._folds = [self._prepare_fold(fold, alpha) for fold, alpha in enumerate(alphas)]

    def significance(self, draws: int, rng: np.random.Generator) -> Significance:
        """Draws both null distributions, and compares the real r with them."""
        shuffled = self.shuffled(draws, rng)
        shifted = self.shifted(draws, rng).mean(axis=1)
        best_channels = shifted[1:].max(axis=1, keepdims=True)
        return Significance(
            shuffled=_p_value(shuffled[0], shuffled[1:]).max(axis=0),
            shifted=_p_value(shifted[0], shifted[1:]),
            shifted_corrected=_p_value(shifted[0], best_channels),
        )

    def shuffled(self, draws: int, rng: np.random.Generator) -> Floats:
        """Returns r as (1 + draws, folds, channels), the real one first.

        The samples are shuffled within each fifth of the data, for training but not for the test.
        """
        design = self._design
        x_by_fifth = [design.rows(points).astype(np.float32) for points in design.folds]
        y_by_fifth = [self._targets(points) for points in design.folds]
        r = np.empty((1 + draws, N_FOLDS, self._n_channels))
        step = max(1, TARGETS_AT_ONCE // self._n_channels)
        for first in range(0, 1 + draws, step):
            numbers = range(first, min(first + step, 1 + draws))
            orders = [[_order(number, len(y), rng) for y in y_by_fifth] for number in numbers]
            xy_by_fifth = []
            for fifth, (x, y) in enumerate(zip(x_by_fifth, y_by_fifth, strict=True)):
                shuffled_y = y[np.transpose([order[fifth] for order in orders])]
                xy_by_fifth.append(x.T @ shuffled_y.reshape(len(y), -1))
            total_xy = np.sum(xy_by_fifth, axis=0)  # (columns, draws * channels)
            for index, fold in enumerate(self._folds):
                means = np.tile(fold.training_means, len(numbers))
                weights = fold.to_weights @ (total_xy - xy_by_fifth[index] - means)
                test_xy = np.tile(fold.test_xy, len(numbers))
                test_yy = np.tile(fold.test_yy, len(numbers))
                fold_r = correlations(weights, test_xy, fold.test_half_xx, test_yy)
                r[numbers, index] = fold_r.reshape(len(numbers), self._n_channels)
        return r

    def shifted(self, draws: int, rng: np.random.Generator) -> Floats:
        """As `shuffled`, with the EEG or MEG shifted circularly against the audio.

        The shift applies in training and in the test, and is the same in all folds: what repeats in
        the audio and, unrelated, in the EEG is learnt across folds, and must be by chance too. XᵀY
        at any shift is a slice of one circular cross-correlation.
        """
        design = self._design
        used_points = with_preceding(design.points, N_LAGS)
        n_fft = fft.next_fast_len(len(used_points), real=True)
        min_shift = min(MIN_SHIFT, n_fft // 4)
        shifts = np.append(0, rng.integers(min_shift, n_fft - min_shift, draws))
        stimulus = design.stimulus[:, used_points]
        centred = (stimulus - stimulus.mean(axis=1, keepdims=True)).astype(np.float32)
        spectra = fft.rfft(centred, n_fft)

        r = np.empty((1 + draws, N_FOLDS, self._n_channels))
        channels_at_once = max(1, MAX_CORRELATION_VALUES // (len(spectra) * n_fft * N_FOLDS))
        n_groups = math.ceil(self._n_channels / channels_at_once)
        for picks in np.array_split(np.arange(self._n_channels), n_groups):
            cross_by_fifth = [
                self._cross_correlate(spectra, points, used_points, n_fft, picks)
                for points in design.folds
            ]
            step = max(1, TARGETS_AT_ONCE // len(picks))
            for first in range(0, 1 + draws, step):
                batch = slice(first, first + step)
                r[batch, :, picks] = self._score_shifts(cross_by_fifth, shifts[batch], picks)
        return r

    def _prepare_fold(self, fold: int, alpha: float) -> _Fold:
        fitted, validation = self._design.training_moments(fold)
        training = fitted + validation
        scale = training.scale
        # The scale is applied on both sides, so this takes and gives the features' own units.
        to_weights = solve(training.centred(scale).xx, np.diag(scale), alpha) * scale[:, None]
        training_means = np.outer(training.x / training.n, training.y / self._target_sd)
        test = self._design.test_moments(fold).centred(np.ones(len(scale)))
        return _Fold(
            to_weights=to_weights.astype(np.float32),
            training_means=training_means.astype(np.float32),
            test_half_xx=upper_half(test.xx).astype(np.float32),
            test_xy=(test.xy / self._target_sd).astype(np.float32),
            test_yy=(test.yy / self._target_sd**2).astype(np.float32),
        )

    def _targets(self, points: Points) -> Floats:
        return np.asarray(self._design.targets[points] / self._target_sd, np.float32)

    def _cross_correlate(
        self, spectra: Phasors, points: Points, used_points: Points, n_fft: int, picks: Points
    ) -> Floats:
        """Correlates the targets at `points` with all of the stimulus, whose `spectra` are given.

        Returns (features, circular lags, picks).
        """
        targets = self._targets(points)[:, picks]
        padded = np.zeros((len(picks), n_fft), np.float32)
        padded[:, np.searchsorted(used_points, points)] = (targets - targets.mean(axis=0)).T
        target_spectra = fft.rfft(padded)
        cross = np.empty((len(spectra), n_fft, len(picks)), np.float32)
        for feature, spectrum in enumerate(spectra):
            cross[feature] = fft.irfft(target_spectra * spectrum.conj(), n_fft).T
        return cross

    def _score_shifts(self, cross_by_fifth: list[Floats], shifts: Points, picks: Points) -> Floats:
        """Returns r as (shifts, folds, picks)."""
        lags = shifts + np.arange(1, N_LAGS + 1)[:, None]  # (lags, shifts)
        xy_by_fifth = [
            cross.take(lags, axis=1, mode="wrap").reshape(self._design.n_columns, -1)
            for cross in cross_by_fifth
        ]
        total_xy = np.sum(xy_by_fifth, axis=0)  # (columns, shifts * picks)
        r = np.empty((len(shifts), N_FOLDS, len(picks)))
        for index, (fold, test_xy) in enumerate(zip(self._folds, xy_by_fifth, strict=True)):
            weights = fold.to_weights @ (total_xy - test_xy)
            test_yy = np.tile(fold.test_yy[picks], len(shifts))
            fold_r = correlations(weights, test_xy, fold.test_half_xx, test_yy)
            r[:, index] = fold_r.reshape(len(shifts), len(picks))
        return r


def _order(draw: int, n_samples: int, rng: np.random.Generator) -> Points:
    """Returns the order of the samples in a draw. Draw 0 is the real one."""
    return np.arange(n_samples) if draw == 0 else rng.permutation(n_samples)


def _p_value(real: Floats, drawn: Floats) -> Floats:
    """Returns the one-sided permutation p-value. The draws lie along the first axis of `drawn`."""
    return np.asarray(((drawn >= real).sum(axis=0) + 1) / (len(drawn) + 1))
