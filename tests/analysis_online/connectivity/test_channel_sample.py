import itertools

import numpy as np
import pytest

from dyadlink.analysis_online.connectivity.channel_sample import sample_channel_pairs
from dyadlink.analysis_online.regions import make_region_mask
from rig.direct_surrogates import list_pairs

REGIONS = {"front": list(range(20)), "back": [15, 40, 41]}


def sample(n_shifted, n_other, regions=None):
    masks = [make_region_mask(regions or {}, n) for n in (n_shifted, n_other)]
    return sample_channel_pairs(*masks)


@pytest.mark.parametrize("sizes", [(1, 306), (11, 5), (32, 32), (8, 128)])
def test_a_small_array_is_tested_on_every_pair_once(sizes):
    assert sorted(list_pairs(sample(*sizes))) == list(itertools.product(*map(range, sizes)))


def test_two_meg_helmets_are_tested_on_1024_different_pairs_of_32_by_128_channels():
    pairs = list_pairs(sample(306, 306))
    assert len(pairs) == len(set(pairs)) == 1024
    assert len({shifted for shifted, _ in pairs}) == 32
    assert len({other for _, other in pairs}) == 128


def test_the_sample_takes_all_three_sensor_types_of_a_megin_helmet():
    shifted = np.unique([shifted for shifted, _ in list_pairs(sample(306, 306))])
    assert np.bincount(shifted % 3).min() >= 6


def test_naming_regions_leaves_the_pairs_of_the_whole_arrays_as_they_were():
    assert list_pairs(sample(70, 50, REGIONS)) == list_pairs(sample(70, 50))


def test_a_pair_of_regions_is_tested_on_their_own_channels():
    pairs = list_pairs(sample(306, 306, REGIONS), shifted_region=1, other_region=2)
    shifted = {shifted for shifted, _ in pairs}
    assert len(shifted) >= 8
    assert shifted <= set(REGIONS["front"])
    assert sorted(pairs) == sorted(itertools.product(shifted, REGIONS["back"]))
