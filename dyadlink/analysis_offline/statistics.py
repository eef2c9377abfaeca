"""The statistical tests of the entrainment and suppression recipes.

Observations lie along the first axis, and a test is made for each position along the other axes.
NaN is a missing observation, so each position may have its own sample size.

The p of a live window is made in `analysis_online/connectivity/surrogate_test.py`.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from dyadlink.signals import Flags, Floats

# The significance level.
LEVEL = 0.05
# With fewer, a test's result is NaN.
MIN_OBSERVATIONS = 3
# Bounds the bootstrap's memory: draws times positions.
VALUES_AT_ONCE = 4_000_000
# The scale of the Cauchy prior on the effect size, as in JASP and pingouin.
PRIOR_SCALE = 0.707
# The points at which a Bayes factor's integrand is summed. It is negligible outside them.
_LOG_G = np.linspace(-12, 40, 521)


class HypothesisTest(NamedTuple):
    """A test's statistic and p-value at each position."""

    statistic: Floats
    p: Floats


class Regression(NamedTuple):
    """A linear model's fit and F-test at each position. The fields are columns of a table."""

    r_squared: Floats
    f: Floats
    df_residual: Floats
    p: Floats


def nanmean(values: Floats, axis: int | tuple[int, ...] = 0) -> Floats:
    """As `np.nanmean`, with no warning where every value is missing."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nanmean(values, axis))


def count_observations(values: Floats) -> Floats:
    return np.asarray(np.isfinite(values).sum(axis=0), float)


def paired_t(differences: Floats) -> Floats:
    """Returns Student's t for the mean of paired differences against zero."""
    flat = differences.reshape(len(differences), -1)
    t = np.full(flat.shape[1], np.nan)
    # SciPy warns of differences that are all alike. Their t is infinite or NaN, as it should be.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for columns, samples in _by_sample_size(flat):
            t[columns] = stats.ttest_1samp(samples, 0, axis=0).statistic
    return t.reshape(differences.shape[1:])


def wilcoxon(differences: Floats) -> HypothesisTest:
    """Wilcoxon's signed-rank test, two-sided. Differences of zero are discarded."""
    flat = differences.reshape(len(differences), -1)
    flat = np.where(flat == 0, np.nan, flat)
    # SciPy chooses one method for a whole call, and ties rule out the exact one. So positions with
    # ties are tested apart, or they would change the p-values of the others.
    has_ties = (np.diff(np.sort(abs(flat), axis=0), axis=0) == 0).any(axis=0)
    w = np.full(flat.shape[1], np.nan)
    p = np.full(flat.shape[1], np.nan)
    for is_chosen in (has_ties, ~has_ties):
        for columns, samples in _by_sample_size(np.where(is_chosen, flat, np.nan)):
            w[columns], p[columns] = stats.wilcoxon(samples, axis=0)
    return HypothesisTest(w.reshape(differences.shape[1:]), p.reshape(differences.shape[1:]))


def bootstrap_t(differences: Floats, draws: int, rng: np.random.Generator) -> HypothesisTest:
    """The bootstrap-t test of whether the mean of paired differences is above zero.

    The observed t is compared with the t of samples drawn, with replacement, from the centred
    differences. A draw is a count for each observation, so its sums are matrix products.
    """
    n_observations = len(differences)
    flat = differences.reshape(n_observations, -1).astype(float)
    t = paired_t(flat)
    is_present = np.isfinite(flat).astype(float)
    centred = np.nan_to_num(flat - nanmean(flat))
    probabilities = np.full(n_observations, 1 / n_observations)
    counts = rng.multinomial(n_observations, probabilities, draws).astype(float)
    n_exceeding = np.zeros(len(t))
    step = max(1, VALUES_AT_ONCE // draws)
    for first in range(0, len(t), step):
        columns = slice(first, first + step)
        n = counts @ is_present[:, columns]  # (draws, columns), like the next two
        total = counts @ centred[:, columns]
        squares = counts @ centred[:, columns] ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            drawn_t = total * np.sqrt((n - 1) / np.maximum(n * squares - total**2, 0))
        # A draw with no spread may have a t of NaN. It counts against the effect.
        n_exceeding[columns] = (~(drawn_t < t[columns])).sum(axis=0)
    p = np.where(np.isfinite(t), (n_exceeding + 1) / (draws + 1), np.nan)
    return HypothesisTest(t.reshape(differences.shape[1:]), p.reshape(differences.shape[1:]))


def fdr(p: Floats) -> Floats:
    """Adjusts p-values for the false discovery rate (Benjamini and Hochberg), all together."""
    adjusted = np.full(p.shape, np.nan)
    is_finite = np.isfinite(p)
    if is_finite.any():
        adjusted[is_finite] = stats.false_discovery_control(p[is_finite])
    return adjusted


def regress(y: Floats, predictors: list[Floats]) -> Regression:
    """Ordinary least squares with an intercept. Each predictor broadcasts against `y`.

    It works on the correlations: R² = cᵀ R⁻¹ c, where R holds those among the predictors, and c
    those of the predictors with `y`. An observation that lacks any variable is discarded.
    """
    # (observations, ..., variables), with `y` as the first variable.
    variables = np.stack(np.broadcast_arrays(y, *predictors), axis=-1).astype(float)
    is_complete = np.isfinite(variables).all(axis=-1)
    variables[~is_complete] = np.nan
    standardised = np.nan_to_num(variables - nanmean(variables))
    standardised /= np.maximum(np.linalg.norm(standardised, axis=0), np.finfo(float).tiny)
    correlations = np.einsum("n...i,n...j->...ij", standardised, standardised)
    with_y = correlations[..., 0, 1:]
    inverse = np.linalg.pinv(correlations[..., 1:, 1:], hermitian=True)
    r_squared = np.einsum("...i,...ij,...j->...", with_y, inverse, with_y).clip(0, 1)

    df_model = len(predictors)
    df_residual = is_complete.sum(axis=0) - df_model - 1.0
    can_be_fitted = df_residual >= 1
    df_residual = np.where(can_be_fitted, df_residual, np.nan)
    r_squared = np.where(can_be_fitted, r_squared, np.nan)
    with np.errstate(divide="ignore"):
        f = r_squared / df_model / ((1 - r_squared) / df_residual)
    return Regression(r_squared, f, df_residual, stats.f.sf(f, df_model, df_residual))


def cohens_d(one: Floats, other: Floats) -> Floats:
    """Cohen's d for pairs: the mean difference over the root of both conditions' mean variance."""
    differences = one - other
    n = count_observations(differences)
    is_paired = np.isfinite(differences)
    summed_variance = _variance(one, is_paired) + _variance(other, is_paired)
    with np.errstate(divide="ignore", invalid="ignore"):
        d = nanmean(differences) / np.sqrt(summed_variance / 2 * n / (n - 1))
    return np.where(n >= MIN_OBSERVATIONS, d, np.nan)


def log10_bayes_factor(t: Floats, n: Floats) -> Floats:
    """Returns log₁₀ BF₁₀ of a paired t-test: the two-sided JZS factor of Rouder et al. 2009.

    It is an integral over g, the variance of the effect size, which is summed here over log g.
    """
    t = np.asarray(t)[..., None]
    n = np.asarray(n)[..., None]
    g = np.exp(_LOG_G)
    variance_ratio = 1 + n * g * PRIOR_SCALE**2
    log_prior = -0.5 * (np.log(2 * np.pi) + _LOG_G + 1 / g)
    with np.errstate(divide="ignore", invalid="ignore"):
        better_fit = np.log1p(t**2 / (n - 1)) - np.log1p(t**2 / ((n - 1) * variance_ratio))
        log_likelihood_ratio = n / 2 * better_fit - 0.5 * np.log(variance_ratio)
        log_sum = special.logsumexp(log_likelihood_ratio + log_prior, axis=-1)
    log_integral = log_sum + np.log(_LOG_G[1] - _LOG_G[0])
    return np.asarray(log_integral / np.log(10))


def _by_sample_size(values: Floats) -> Iterator[tuple[Flags, Floats]]:
    """Groups the columns of (observations, columns) by how many observations they have.

    Yields which columns are in a group, and their observations with no NaN among them. SciPy tests
    such a group at once, whereas `nan_policy="omit"` makes it loop over the columns in Python.
    """
    present_first = np.sort(np.where(np.isfinite(values), values, np.nan), axis=0)
    sizes = np.isfinite(values).sum(axis=0)
    for size in np.unique(sizes[sizes >= MIN_OBSERVATIONS]):
        columns = sizes == size
        yield columns, present_first[:size, columns]


def _variance(values: Floats, is_included: Flags) -> Floats:
    """Returns the variance of the included observations, with n in the denominator."""
    included = np.where(is_included, values, np.nan)
    return nanmean((included - nanmean(included)) ** 2)
