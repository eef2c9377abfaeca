"""The cross-validated TRF and its nulls, against scikit-learn fitting every model anew."""

import numpy as np
import pytest
from scipy import signal
from sklearn.linear_model import Ridge

from dyadlink.analysis_offline.suppression import encoding
from dyadlink.analysis_offline.suppression.encoding import (
    ALPHAS,
    EncodingDesign,
    cross_validate,
    fit_comparable,
)
from dyadlink.analysis_offline.suppression.permutations import PermutationTest

THETA = signal.butter(3, (4, 8), "bandpass", fs=128, output="sos")
# Stretches of 2 s, each with its lead-in before it.
POINTS = np.flatnonzero(np.arange(3500) % 350 >= 100)


def planted(n_features=2, gain=1.0, seed=0, n_channels=3):
    """Slow sound far from 0, and a brain in teslas that has it 16 samples later."""
    rng = np.random.default_rng(seed)
    stimulus = signal.lfilter([1], [1, -0.8], rng.normal(size=(n_features, 3500))) - 60
    noise = signal.sosfilt(THETA, rng.normal(size=(n_channels, 3500)))
    brain = 10 * noise + gain * np.roll(stimulus[0], 16)
    return stimulus, 1e-13 * brain.T[:, None]


def lagged(stimulus, points):
    return np.column_stack([row[points - lag] for row in stimulus for lag in range(1, 78)])


def pearson(one, other):
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(one.T, other.T, strict=True)])


def prepared(stimulus, targets, fold):
    """Scaled and z-scored by the training data alone."""
    is_test = np.arange(len(POINTS)) * 5 // len(POINTS) == fold
    x = lagged(stimulus, POINTS).reshape(len(POINTS), -1, 77)
    y = targets[POINTS, 0]
    low, high = (pick(x[~is_test], axis=(0, 2), keepdims=True) for pick in (np.min, np.max))
    x = ((x - low) / (high - low)).reshape(len(x), -1)
    y = (y - y[~is_test].mean(axis=0)) / y[~is_test].std(axis=0)
    return x[~is_test], y[~is_test], x[is_test], y[is_test]


@pytest.mark.parametrize("most_in_double", [256, 0])
def test_scores_penalties_and_weights_are_scikit_learns(monkeypatch, most_in_double):
    monkeypatch.setattr(encoding, "MAX_FEATURES_IN_DOUBLE", most_in_double)
    stimulus, targets = planted()
    fit = cross_validate(EncodingDesign(stimulus, targets, POINTS))
    weights = []
    for fold in range(5):
        x, y, test_x, test_y = prepared(stimulus, targets, fold)
        inner = len(x) * 4 // 5
        models = (Ridge(alpha).fit(x[:inner], y[:inner]) for alpha in ALPHAS)
        r = np.array([pearson(model.predict(x[inner:]), y[inner:]).mean() for model in models])
        alpha = ALPHAS[r >= 0.99 * r.max()].max()
        model = Ridge(alpha).fit(x, y)
        assert fit.alphas[fold, 0] == alpha
        np.testing.assert_allclose(fit.r[fold, 0], pearson(model.predict(test_x), test_y), 1e-8)
        weights.append(model.coef_)
    np.testing.assert_allclose(fit.weights.reshape(3, -1), np.mean(weights, axis=0), atol=1e-9)
    assert fit.weights[0, :, 0].mean(axis=0).argmax() + 1 == 16


def test_comparable_weights_are_scikit_learns_for_other_targets():
    stimulus, targets = planted()
    others = planted(seed=1)[1] + 1e-12
    weights = fit_comparable(EncodingDesign(stimulus, targets, POINTS), others)
    x = lagged(stimulus / stimulus.std(axis=1, keepdims=True), POINTS)
    y = others[POINTS, 0] / others[POINTS, 0].std(axis=0)
    model = Ridge(len(x)).fit(x, y)
    np.testing.assert_allclose(weights.reshape(3, -1), model.coef_, atol=1e-9)


def test_no_model_without_a_response_is_as_large_as_one_with_it():
    """The stimulus is smooth, as speech is, so a small penalty gives large weights."""
    sizes = []
    for seed in range(8):
        stimulus, noise = planted(4, 0.0, seed)
        stimulus = signal.lfilter([1], [1, -0.9], stimulus + 60)
        response = np.roll(signal.sosfiltfilt(THETA, stimulus[0]), 16)[:, None, None]
        real = noise + response * noise.std() / response.std()
        design = EncodingDesign(stimulus, noise, POINTS)
        sizes.append([abs(fit_comparable(design, targets)).max() for targets in (noise, real)])
    null_sizes, real_sizes = np.transpose(sizes)
    assert null_sizes.max() < real_sizes.min()


def test_a_shuffle_scores_as_a_refit_on_the_shuffled_rows():
    stimulus, targets = planted()
    nulls = PermutationTest(EncodingDesign(stimulus, targets, POINTS), np.full(5, 10.0))
    real, shuffled = nulls.shuffled(1, np.random.default_rng(7))
    rng = np.random.default_rng(7)
    orders = [rng.permutation(500) for _ in range(5)]
    for fold in range(5):
        x, y, test_x, test_y = prepared(stimulus, targets, fold)
        order = np.concatenate(
            [500 * n + o for n, o in enumerate(orders[:fold] + orders[fold + 1 :])]
        )
        for found, rows in ((real, y), (shuffled, y[order])):
            expected = pearson(Ridge(10).fit(x, rows).predict(test_x), test_y)
            np.testing.assert_allclose(found[fold], expected, atol=1e-3)


def test_no_shift_scores_as_the_fit_does():
    design = EncodingDesign(*planted(), POINTS)
    fit = cross_validate(design)
    unshifted = PermutationTest(design, fit.alphas[:, 0]).shifted(1, np.random.default_rng(0))[0]
    np.testing.assert_allclose(unshifted, fit.r[:, 0], atol=0.005)


def significance(gain, seed, n_channels):
    design = EncodingDesign(*planted(1, gain, seed, n_channels), POINTS)
    alphas = cross_validate(design).alphas[:, 0]
    return PermutationTest(design, alphas).significance(99, np.random.default_rng(seed))


def test_shifts_find_a_response_and_keep_the_nominal_rate_on_a_narrow_band_without_one():
    assert (np.array(significance(2.0, 0, 3)) == 0.01).all()
    found = [significance(0.0, seed, 10) for seed in range(40)]
    assert 0.02 < np.mean([one.shifted <= 0.05 for one in found]) < 0.08
    assert sum((one.shifted_corrected <= 0.05).any() for one in found) <= 5


def test_a_sound_and_an_unrelated_brain_that_both_repeat_do_not_pass_the_shifts():
    passed = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        stimulus, rhythm = np.tile(rng.normal(size=(2, 1, 400)), 10)
        design = EncodingDesign(stimulus, rhythm.T[:, None], np.arange(77, 4000))
        passed.append(PermutationTest(design, np.ones(5)).significance(19, rng).shifted[0] <= 0.05)
    assert sum(passed) <= 4


def test_a_feature_that_never_changes_predicts_nothing_and_breaks_nothing():
    design = EncodingDesign(np.zeros((1, 3500)), planted()[1], POINTS)
    fit = cross_validate(design)
    assert not fit.r.any()
    assert not fit_comparable(design, planted()[1]).any()
    found = PermutationTest(design, fit.alphas[:, 0]).significance(9, np.random.default_rng(0))
    assert (np.array(found) == 1).all()
