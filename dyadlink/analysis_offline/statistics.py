"""The tests of both recipes. Observations are along the first axis, and NaN is left out."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from dyadlink.signals import Floats

LEVEL = 0.05
MIN_OBSERVATIONS = 3
VALUES_AT_ONCE = 4_000_000
# The scale of the Cauchy prior on the effect size, as in JASP and pingouin.
PRIOR_SCALE = 0.707
_LOG_G = np.linspace(-12, 40, 521)


class HypothesisTest(NamedTuple):
    statistic: Floats
    p: Floats


def mean(values: Floats, axis: int | tuple[int, ...] = 0) -> Floats:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nanmean(values, axis))


def paired_t(differences: Floats) -> tuple[Floats, Floats]:
    """Also gives how many observations each has."""
    n = np.isfinite(differences).sum(axis=0).astype(float)
    centre = mean(differences)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = centre / np.sqrt(mean((differences - centre) ** 2) / (n - 1))
    return np.where(n >= MIN_OBSERVATIONS, t, np.nan), n


def bootstrap_t(differences: Floats, draws: int, rng: np.random.Generator) -> HypothesisTest:
    """Whether their mean is above 0: t against that of samples drawn from them, once centred."""
    flat = differences.reshape(len(differences), -1).astype(float)
    t, _ = paired_t(flat)
    known = np.isfinite(flat).astype(float)
    centred = np.nan_to_num(flat - mean(flat))
    counts = rng.multinomial(len(flat), np.full(len(flat), 1 / len(flat)), draws).astype(float)
    exceeding = np.zeros(len(t))
    step = max(1, VALUES_AT_ONCE // draws)
    for part in (slice(first, first + step) for first in range(0, len(t), step)):
        n, total, squares = (counts @ one[:, part] for one in (known, centred, centred**2))
        with np.errstate(divide="ignore", invalid="ignore"):
            drawn = total * np.sqrt((n - 1) / np.maximum(n * squares - total**2, 0))
        # A draw with no spread tells nothing, and counts against the effect.
        exceeding[part] = (~(drawn < t[part])).sum(axis=0)
    p = np.where(np.isfinite(t), (exceeding + 1) / (draws + 1), np.nan)
    return HypothesisTest(t.reshape(differences.shape[1:]), p.reshape(differences.shape[1:]))


def fdr(p: Floats) -> Floats:
    """Benjamini and Hochberg's adjustment, over all of them together."""
    adjusted = np.full(p.shape, np.nan)
    known = np.isfinite(p)
    adjusted[known] = stats.false_discovery_control(p[known]) if known.any() else []
    return adjusted


class Regression(NamedTuple):
    r_squared: Floats
    f: Floats
    df_residual: Floats
    p: Floats


def regress(y: Floats, predictors: list[Floats]) -> Regression:
    """Least squares with an intercept. Each predictor broadcasts against `y`."""
    terms = np.stack(np.broadcast_arrays(y, *predictors), axis=-1).astype(float)
    known = np.isfinite(terms).all(axis=-1, keepdims=True)
    terms = np.where(known, terms, np.nan)
    terms = np.nan_to_num(terms - mean(terms))
    terms /= np.maximum(np.linalg.norm(terms, axis=0), np.finfo(float).tiny)
    r = np.einsum("n...i,n...j->...ij", terms, terms)
    inverse = np.linalg.pinv(r[..., 1:, 1:], hermitian=True)
    explained = np.einsum("...i,...ij,...j->...", r[..., 0, 1:], inverse, r[..., 0, 1:])
    df = known[..., 0].sum(axis=0) - len(predictors) - 1.0
    df = np.where(df >= 1, df, np.nan)
    explained = np.where(np.isnan(df), np.nan, explained.clip(0, 1))
    with np.errstate(divide="ignore"):
        f = explained / len(predictors) / ((1 - explained) / df)
    return Regression(explained, f, df, stats.f.sf(f, len(predictors), df))


def wilcoxon(differences: Floats) -> HypothesisTest:
    """The signed-rank test, two-sided."""
    flat = differences.reshape(len(differences), -1)
    found = np.full((2, flat.shape[1]), np.nan)
    for at, column in enumerate(flat.T):
        if len(known := column[np.isfinite(column) & (column != 0)]) >= MIN_OBSERVATIONS:
            found[:, at] = stats.wilcoxon(known)
    return HypothesisTest(*found.reshape(2, *differences.shape[1:]))


def cohens_d(one: Floats, other: Floats) -> Floats:
    """For pairs: the mean difference over the root of the two conditions' mean variance."""
    differences = one - other
    n = np.isfinite(differences).sum(axis=0)
    blank = 0 * differences
    spread = sum(mean((side + blank - mean(side + blank)) ** 2) for side in (one, other))
    with np.errstate(divide="ignore", invalid="ignore"):
        d = mean(differences) / np.sqrt(spread / 2 * n / (n - 1))
    return np.where(n >= MIN_OBSERVATIONS, d, np.nan)


def log10_bayes_factor(t: Floats, n: Floats) -> Floats:
    """For a difference against none: the JZS factor of Rouder et al. 2009, two-sided."""
    t = np.asarray(t)[..., None]
    n = np.asarray(n)[..., None]
    g = np.exp(_LOG_G)
    wider = 1 + n * g * PRIOR_SCALE**2
    with np.errstate(divide="ignore", invalid="ignore"):
        fit = np.log1p(t**2 / (n - 1)) - np.log1p(t**2 / ((n - 1) * wider))
        prior = -0.5 * (np.log(2 * np.pi) + _LOG_G + 1 / g)
        terms = n / 2 * fit - 0.5 * np.log(wider) + prior
        total = special.logsumexp(terms, axis=-1) + np.log(_LOG_G[1] - _LOG_G[0])
    return np.asarray(total / np.log(10))
