"""The running means, against NumPy's on all data at once."""

import pickle
import warnings

import numpy as np
import pytest

from dyadlink.analysis_online.summary.accumulators import BinnedMean, NanMean


def with_nans(shape):
    """Random arrays along the first axis. The first ten have no NaN."""
    rng = np.random.default_rng(0)
    arrays = rng.normal(size=shape)
    arrays[10:][rng.random(arrays[10:].shape) < 0.3] = np.nan
    return arrays


def nanmean(arrays):
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of an element with no value
        return np.nanmean(arrays, axis=0)


def mean_of(arrays):
    running = NanMean(arrays.shape[1:])
    for array in arrays:
        running.add(array)
    return running


@pytest.mark.parametrize("taken", [slice(0), slice(10), slice(10, 12), slice(None)])
def test_the_running_mean_is_numpys_nanmean(taken):
    arrays = with_nans((40, 3, 20))[taken]
    running = mean_of(arrays)
    np.testing.assert_allclose(running.mean(), nanmean(arrays), atol=1e-14)
    np.testing.assert_allclose(running.mean(slice(2, 5)), nanmean(arrays)[:, 2:5], atol=1e-14)
    np.testing.assert_array_equal(running.counts(), np.isfinite(arrays).sum(axis=0))


def test_means_of_parts_add_up_to_the_mean_of_the_whole():
    arrays = with_nans((40, 20))
    whole = NanMean((20,))
    for part in np.split(arrays, [0, 11, 12]):
        whole.add_mean(nanmean(part), np.isfinite(part).sum(axis=0))
    np.testing.assert_allclose(whole.mean(), nanmean(arrays), atol=1e-14)


def test_a_new_column_has_only_what_comes_after_it():
    running = NanMean((1,))
    binned = BinnedMean(4, (1,))
    running.add(np.array([1.0]))
    binned.add(0, np.array([1.0]))
    running.widen(2)
    binned.widen(2)
    running.add(np.array([3.0, 7.0]))
    binned.add(1, np.array([3.0, 7.0]))
    assert running.mean().tolist() == [2, 7]
    np.testing.assert_array_equal(binned.means(), [[1, np.nan], [3, 7]])


def test_bins_double_in_width_and_keep_the_mean_of_their_steps():
    arrays = with_nans((100, 5))
    arrays[30:60] = np.nan
    binned = BinnedMean(8, (5,))
    for step in [*range(30), *range(60, 100)]:
        binned.add(step, arrays[step])
    assert binned.bin_width == 16
    expected = [nanmean(arrays[first : first + 16]) for first in range(0, 100, 16)]
    np.testing.assert_allclose(binned.means(), expected, atol=1e-14)

    means, counts = binned.pooled(slice(4, 7), 2, [1, 3])
    pools = [arrays[64:96, [1, 3]], arrays[96:, [1, 3]]]
    np.testing.assert_allclose(means, [nanmean(pool) for pool in pools], atol=1e-14)
    np.testing.assert_array_equal(counts, [np.isfinite(pool).sum(axis=0) for pool in pools])


def test_a_pickle_holds_only_the_used_bins_and_can_be_continued():
    binned = BinnedMean(10_000, (3,), bin_width=2)
    binned.add(2, np.array([1.0, 2.0, np.nan]))
    pickled = pickle.dumps(binned)
    assert len(pickled) < 1000
    copy = pickle.loads(pickled)
    copy.add(3, np.array([3.0, np.nan, np.nan]))
    copy.add(19_999, np.zeros(3))
    assert copy.bin_width == 2
    np.testing.assert_array_equal(copy.means()[1], [2, 2, np.nan])
