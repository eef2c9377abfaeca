"""The likeliest course of a crystal, through noisy measurements of how far it is ahead."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.jitter_model import LATE_WEIGHT, robust_std

# The rate is taken to walk at random. A crystal in a room does so by about 1 ppm in 100 s, which
# is the first variance here, in ppm**2 a second. The others are for clocks that plainly do worse.
WALKS = (1e-2, 1.0, 1e2, 1e4, 1e6, 1e8)
MISFIT_SIGMAS = 5.0
# A measurement counts for less from this far off the course.
OUTLIER_SIGMAS = 2.0
REWEIGHTINGS = 4
MIN_ERROR_S = 1e-6
# These keep the equations solvable: for one measurement, for two very close ones, and for very
# vague ones, whose weights would be lost in rounding beside a stiff course.
RATE_PRIOR_PPM = 2000.0
MIN_SLACK_US = 0.1
MIN_SLACK_ERRORS = 1e-4
MIN_FOR_SPREAD = 6


def follow(
    at_s: Floats, ahead_s: Floats, errors_s: Floats, is_step: Flags, is_one_sided: bool = False
) -> tuple[Floats, Floats]:
    """The course and its slope at each measurement.

    `errors_s` are the least that the measurements' errors can be. Where `is_step` is set between
    two of them the course may step, but its rate goes on. If they are one-sided, those above the
    course were late, and count for little.
    """
    part = np.concatenate([[0], np.cumsum(is_step)])
    base_s = ahead_s[np.searchsorted(part, part)]
    ahead_us = 1e6 * (ahead_s - base_s)
    errors_us = 1e6 * np.maximum(errors_s, max(_scatter_s(at_s, ahead_s, is_step), MIN_ERROR_S))
    slack_us = max(MIN_SLACK_US, MIN_SLACK_ERRORS * float(errors_us.max()))
    for walk in WALKS:
        prior = _prior(np.diff(at_s), is_step, walk, slack_us)
        misfit = np.zeros(len(at_s))
        for _ in range(REWEIGHTINGS):
            weights = 1 / errors_us**2 / np.maximum(1, np.abs(misfit) / OUTLIER_SIGMAS)
            weights[is_one_sided & (misfit > OUTLIER_SIGMAS)] *= LATE_WEIGHT
            known = np.column_stack([weights, np.full(len(at_s), RATE_PRIOR_PPM**-2)])
            wanted = np.column_stack([weights * ahead_us, np.zeros(len(at_s))])
            state = spsolve((prior + sparse.diags(known.ravel())).tocsc(), wanted.ravel())
            misfit = (ahead_us - state[::2]) / errors_us
        if (
            np.quantile(np.abs(misfit), 0.5 if is_one_sided else 0.9, method="lower")
            <= MISFIT_SIGMAS
        ):
            break
    return base_s + state[::2] / 1e6, state[1::2] / 1e6


def _scatter_s(at_s: Floats, ahead_s: Floats, is_step: Flags) -> float:
    """From how far each measurement lies from the line between its neighbours."""
    share = np.diff(at_s)[:-1] / (at_s[2:] - at_s[:-2])
    off_s = ahead_s[1:-1] - (1 - share) * ahead_s[:-2] - share * ahead_s[2:]
    off_s = off_s[~is_step[:-1] & ~is_step[1:]]
    return robust_std(off_s) / 1.5**0.5 if len(off_s) >= MIN_FOR_SPREAD else 0.0


def _prior(spans_s: Floats, is_step: Flags, walk: float, slack_us: float) -> sparse.csr_matrix:
    """The inverse covariance of (ahead, rate, ahead, rate, ...), in microseconds and ppm."""
    count = len(spans_s)
    rows = np.arange(count)[:, None]

    def penalty(factors: list[Floats | float], weights: Floats) -> sparse.csr_matrix:
        values = np.column_stack([np.sqrt(weights) * factor for factor in factors])
        places = (np.repeat(rows, 4), (2 * rows + np.arange(4)).ravel())
        terms = sparse.csr_matrix((values.ravel(), places), shape=(count, 2 * count + 2))
        return terms.T @ terms

    joined = ~is_step / (walk * spans_s**3 / 12 + slack_us**2)
    course = penalty([-1.0, -spans_s / 2, 1.0, -spans_s / 2], joined)
    return course + penalty([0.0, -1.0, 0.0, 1.0], 1 / (walk * spans_s))
