"""The running sums of the surrogates, against the slow version in `rig.direct_surrogates`."""

import numpy as np
import pytest

from dyadlink.analysis_online.connectivity.channel_sample import sample_channel_pairs
from dyadlink.analysis_online.connectivity.phasor_history import (
    PhasorHistory,
    quantisation_radius,
    quantise,
)
from dyadlink.analysis_online.connectivity.surrogate_plv import SurrogatePlv
from dyadlink.analysis_online.connectivity.surrogate_test import surrogate_test
from dyadlink.analysis_online.regions import make_region_mask
from dyadlink.config import Analysis
from rig import direct_surrogates as direct

ANALYSIS = Analysis(bands={"one": (4, 8), "other": (15, 20)})
N_HOPS = 260


def random_signal(n_channels, seed, n_hops=N_HOPS):
    """Phases that drift at a pace that changes, so that the spectra differ between windows."""
    rng = np.random.default_rng(seed)
    pace = 0.5 + 0.25 * np.sin(np.arange(n_hops * 16) / 300 + seed)
    phases = np.cumsum(pace * rng.normal(size=(2, n_channels, n_hops * 16)), axis=2)
    return direct.MaskedSignal(np.exp(1j * phases), np.ones((2, n_channels, n_hops), bool))


def run(x, y, regions=None, first_hop=0):
    """The surrogates after the last hop: with x shifted, and with y shifted."""
    masks = [make_region_mask(regions or {}, one.valid.shape[1]) for one in (x, y)]
    histories = [PhasorHistory(ANALYSIS, mask) for mask in masks]
    directions = [SurrogatePlv(*histories), SurrogatePlv(*histories[::-1])]
    for at in range(first_hop, x.valid.shape[2]):
        for history, one in zip(histories, (x, y), strict=True):
            valid = one.valid[..., at]
            phasors = one.phasors[..., at * 16 : at * 16 + 16] * valid[..., None]
            history.push(phasors.astype(np.complex64), valid)
        for direction in directions:
            direction.step(at - first_hop)
    return [direction.surrogates() for direction in directions]


def test_each_surrogate_is_the_plv_of_a_shifted_window_and_the_sums_never_drift():
    rng = np.random.default_rng(1)
    x = random_signal(11, 1, n_hops=1500)
    y = random_signal(5, 2, n_hops=1500)
    for one in (x, y):
        one.phasors[:] = np.exp(1j * rng.uniform(0, 7, one.phasors.shape))
    after_long = run(x, y)[0].value[:, :, 0, 0]
    stops = (1500 - direct.SHIFTS) * 16
    present = y.phasors[..., -512::4].conj().mT
    products = np.array([x.phasors[..., stop - 512 : stop : 4] @ present for stop in stops])
    assert after_long == pytest.approx(abs(products).mean(axis=(2, 3)) / 128, abs=2e-4)
    assert np.array_equal(after_long, run(x, y, first_hop=1500 - 250)[0].value[:, :, 0, 0])


def test_with_gaps_in_whole_signals_chance_and_p_are_those_of_counting_every_pair():
    x = random_signal(6, 3)
    y = random_signal(4, 4)
    for start, stop in [(60, 66), (100, 125), (170, 181), (240, 246)]:
        x.valid[..., start:stop] = False
    for start, stop in [(90, 99), (150, 164), (243, 250)]:
        y.valid[..., start:stop] = False
    x_shifted, y_shifted = run(x, y)
    chance, p = surrogate_test([x_shifted, y_shifted.transposed()])

    for band in range(2):
        expected = [direct.surrogates(x, y, band), direct.surrogates(y, x, band)]
        assert np.isnan(expected[0].plv).any()
        assert np.nanmin(expected[0].valid_fraction) < 0.5
        for found, truth in zip((x_shifted, y_shifted), expected, strict=True):
            plv, scale, fraction = (field[:, band, 0, 0] for field in found)
            np.testing.assert_allclose(plv, truth.plv, atol=5e-4)
            np.testing.assert_allclose(fraction, truth.valid_fraction, atol=1e-6)
            np.testing.assert_allclose(scale, truth.null_scale, rtol=1e-3)
        expected_chance, expected_p = direct.chance_and_p(expected)
        assert chance[band, 0, 0] == pytest.approx(expected_chance, abs=1e-4)
        assert p[band, 0, 0] == expected_p


@pytest.mark.parametrize(("region_x", "region_y"), [(0, 0), (1, 2), (2, 1)])
def test_with_a_mask_for_each_channel_the_surrogates_are_close_to_counting_every_pair(
    region_x, region_y
):
    """The running version estimates the pairs' valid fractions from those of their channels."""
    regions = {"front": list(range(12)), "back": list(range(25, 40))}
    x = random_signal(45, 5)
    y = random_signal(40, 6)
    rng = np.random.default_rng(7)
    for one in (x, y):
        one.valid[:] = rng.random(one.valid.shape) > 0.1
        one.valid[:, :20, 245:250] = False
        one.valid[:, 3] = False
        one.valid[:, 30, 100:160] = False
    found = run(x, y, regions)[0]

    sample = sample_channel_pairs(make_region_mask(regions, 45), make_region_mask(regions, 40))
    expected = direct.surrogates(x, y, 1, direct.list_pairs(sample, region_x, region_y))
    at = (slice(None), 1, region_x, region_y)
    np.testing.assert_allclose(found.value[at], expected.plv, rtol=0.02)
    np.testing.assert_allclose(found.valid_fraction[at], expected.valid_fraction, rtol=0.04)


def test_a_shift_at_which_half_of_the_channels_were_rejected_is_no_surrogate():
    x = random_signal(6, 8)
    x.valid[:, :3, :120] = False
    plv = run(x, random_signal(4, 9))[0].value[:, 0, 0, 0]
    hops_with_all = N_HOPS - direct.SHIFTS - 120
    assert np.array_equal(np.isnan(plv), hops_with_all < 16)


@pytest.mark.parametrize("n_samples", [32, 128, 7680])
def test_float32_sums_quantised_phasors_exactly_even_when_all_are_in_phase(n_samples):
    radius = quantisation_radius(n_samples)
    phasors = np.exp(1j * np.random.default_rng(0).uniform(0, 7, n_samples)).astype(np.complex64)
    rounded = quantise(phasors, radius)
    assert abs(rounded / radius - phasors).max() < 0.71 / radius
    exact = sum(int(z.real) ** 2 + int(z.imag) ** 2 for z in rounded)
    assert complex(np.cumsum(rounded * rounded.conj())[-1]) == exact
