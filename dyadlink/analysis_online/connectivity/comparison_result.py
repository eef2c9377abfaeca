"""One comparison's result for one window, whichever measure it is of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadlink.analysis_online.connectivity.plv import PairValues
from dyadlink.analysis_online.connectivity.surrogate_test import Surrogates, surrogate_test
from dyadlink.analysis_online.regions import RegionMeans, count_pairs, region_means
from dyadlink.signals import Floats


@dataclass(frozen=True)
class ComparisonResult:
    """A comparison's values and their test. What has no value is NaN.

    `chance`, `p` and `valid_fraction` are (bands, source's regions, target's regions).
    """

    means: RegionMeans
    chance: Floats
    p: Floats
    valid_fraction: Floats  # of all pairs' samples, those that went into the value
    lags: Floats | None = None  # (bands, lags), for `brain_audio`


def make_result(
    pairs: PairValues,
    source_mask: Floats,
    target_mask: Floats,
    surrogates: Sequence[Surrogates],
    lags: Floats | None = None,
) -> ComparisonResult:
    """Averages the pairs across the regions of the two masks, and runs the surrogate test."""
    means = region_means(pairs.values, pairs.usable, source_mask, target_mask)
    chance, p = surrogate_test(surrogates)
    if pairs.valid_fraction is None:
        return ComparisonResult(means, chance, p, np.ones(p.shape), lags)
    total = source_mask @ pairs.valid_fraction @ target_mask.T
    valid_fraction = total / count_pairs(source_mask, target_mask)
    has_no_value = valid_fraction == 0
    chance[has_no_value] = np.nan
    p[has_no_value] = np.nan
    return ComparisonResult(means, chance, p, valid_fraction, lags)
