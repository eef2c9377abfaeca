import numpy as np
import pytest

from dyadlink.analysis_online.hop_ring import HopRing


@pytest.mark.parametrize(("shape", "axis"), [((4, 2, 3), 0), ((2, 4, 3), 1), ((2, 3, 4), 2)])
def test_a_ring_returns_each_hop_by_its_age_on_any_axis(shape, axis):
    ring = HopRing(shape, float, axis, fill=-1)
    hops = [np.full((2, 3), -1.0)] * 4
    for hop in np.random.default_rng(0).random((11, 2, 3)):
        ring.push(hop)
        hops.append(hop)
        assert np.array_equal(ring.oldest, hops[-4])
        expected = np.stack([hops[-1], hops[-4], hops[-2]], axis)
        assert np.array_equal(ring.ago(np.array([0, 3, 1])), expected)
        assert ring.unordered.sum(axis) == pytest.approx(sum(hops[-4:]))


def test_a_ring_of_one_hop_holds_the_newest():
    ring = HopRing((1, 2), int)
    ring.push(np.array([1, 2]))
    ring.push(np.array([3, 4]))
    assert ring.oldest.tolist() == [3, 4]
    assert ring.ago(np.array([0])).tolist() == [[3, 4]]
