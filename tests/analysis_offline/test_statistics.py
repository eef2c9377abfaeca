"""Each statistic against a library that we did not write."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.multitest import multipletests

from dyadlink.analysis_offline import statistics
from dyadlink.analysis_offline.suppression.group_statistics import compare_sides, contrast, tfce
from dyadlink.html.heads import Head
from dyadlink.signals import Channel
from dyadlink.simulation import Dyad


def drawn(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def test_a_contrast_is_pingouins_with_participants_missing():
    with warnings.catch_warnings(action="ignore"):
        import pingouin

    one = drawn(18, 4) + np.array([0, 0.3, 1, 5])
    other = drawn(18, 4, seed=1)
    one[:7, 1] = np.nan
    found = contrast(one, other)
    for at in range(4):
        a, b = (side[np.isfinite(one[:, at]), at] for side in (one, other))
        test = pingouin.wilcoxon(a, b).iloc[0]
        t = stats.ttest_rel(a, b).statistic
        assert (found.wilcoxon_w[at], found.p[at]) == pytest.approx([*test.iloc[[0, 2]]])
        assert found.p_bonferroni[at] == pytest.approx(min(1, 4 * test.iloc[2]))
        assert found.cohens_d[at] == pytest.approx(pingouin.compute_effsize(a, b, paired=True))
        factor = pingouin.bayesfactor_ttest(t, len(a), paired=True)
        assert 10 ** found.log10_bf10[at] == pytest.approx(factor, rel=1e-4)


def test_each_column_is_tested_as_scipy_tests_it_alone_whatever_the_others_hold():
    differences = drawn(20, 7) + 0.4
    differences[:5, 1] = np.nan
    differences[3, 2] = -differences[4, 2]  # a tie in the ranks
    differences[::3, 3] = 0
    differences[8:, 4] = np.nan
    differences[1, 4] = differences[0, 4]
    differences[2:, 5] = np.nan
    t = statistics.paired_t(differences)
    w, p = statistics.wilcoxon(differences)
    for at in (0, 1, 2, 3, 4, 6):
        column = differences[np.isfinite(differences[:, at]), at]
        assert t[at] == pytest.approx(column.mean() / stats.sem(column), rel=1e-12)
        assert (w[at], p[at]) == pytest.approx(stats.wilcoxon(column[column != 0]), rel=1e-12)
    assert np.isnan([t[5], w[5], p[5]]).all()


def test_regressions_are_statsmodels_with_the_right_degrees_of_freedom():
    x1, x2, noise = drawn(3, 30, 5)
    y = 0.4 * x1 + noise
    y[:4, 2] = np.nan
    for predictors in ([x1, x2, x1 * x2], [x2]):
        found = statistics.regress(y, predictors)
        for at in range(5):
            terms = sm.add_constant(np.column_stack([x[:, at] for x in predictors]))
            fit = sm.OLS(y[:, at], terms, missing="drop").fit()
            expected = [fit.rsquared, fit.fvalue, fit.df_resid, fit.f_pvalue]
            assert [values[at] for values in found] == pytest.approx(expected)
    assert np.isnan(statistics.regress(y[4:8], [x1[4:8], x2[4:8], noise[4:8]]).p).all()


def test_fdr_is_statsmodels_over_all_that_have_a_p():
    p = np.random.default_rng(0).uniform(size=(4, 50)) ** 3
    p[0] = np.nan
    expected = multipletests(p[1:].ravel(), method="fdr_bh")[1]
    np.testing.assert_allclose(statistics.fdr(p)[1:].ravel(), expected)


def test_the_bootstrap_is_scipys_on_the_centred_differences():
    differences = np.random.default_rng(0).gamma(2, size=(15, 3)) - [1.9, 1.5, 1.2]
    found = statistics.bootstrap_t(differences, 20_000, np.random.default_rng(1))
    for own, t, p in zip(differences.T, *found, strict=True):
        assert t == pytest.approx(stats.ttest_1samp(own, 0).statistic)
        null = stats.bootstrap(
            (own - own.mean(),),
            lambda x, axis: x.mean(axis) / stats.sem(x, axis),
            n_resamples=20_000,
            method="percentile",
            rng=2,
        ).bootstrap_distribution
        assert p == pytest.approx((null >= t).mean(), abs=4 * np.sqrt(2 * p / 20_000))


def test_of_200_null_studies_no_more_than_the_nominal_fraction_discover_anything():
    rng = np.random.default_rng(0)
    found = 0
    for _ in range(200):
        # As PLVs by chance: skewed, alike between neighbours, and real less a mean of surrogates.
        sources = rng.normal(size=(2, 25, 15, 21))
        plvs = np.hypot(*(sources[..., 1:] + sources[..., :-1]))
        p = statistics.bootstrap_t(plvs[:5].mean(0) - plvs[5:].mean(0), 1000, rng).p
        found += (statistics.fdr(p) < 0.05).any()
    assert found <= stats.binom.ppf(0.975, 200, 0.05)


@pytest.mark.slow
def test_tfce_marks_a_planted_patch_and_nothing_far_from_it():
    trfs = drawn(12, 16, 30)
    trfs[:, 3:8, 10:15] += 2
    is_found = tfce(trfs, 100, seed=0) < 0.05
    assert is_found[3:8, 10:15].mean() > 0.95
    assert is_found.sum() - is_found[2:9, 9:16].sum() <= 1


def test_a_left_frontal_advantage_is_found_on_twelve_channels_a_side():
    brain = Dyad().brain(0, n_channels=128)
    places = zip(brain.ch_names, brain.positions, strict=True)
    head = Head(tuple(Channel(name, "eeg", "volts", tuple(at)) for name, at in places))
    x, y, _ = brain.positions.T
    r = 0.2 + 0.01 * drawn(18, 128) + 0.05 * ((x < 0) & (y > 0)) + 0.3 * ((x > 0) & (y < -0.02))
    found = compare_sides(r, head)
    assert (found.electrodes_a_side, found.left - found.right) == (
        12,
        pytest.approx(0.05, abs=0.005),
    )
    # The paper's own 0.00048, which is the least that twelve pairs can give.
    assert (found.p_electrodes, found.p_participants) == pytest.approx((2**-11, 2**-17))
