import numpy as np
import pytest
from scipy import signal

from dyadlink.analysis_online.connectivity import null_scale

ONE_CHANNEL = np.ones((1, 1), np.float32)


def validity(valid):
    """Of one region, from (channels, hops)."""
    averaging = np.full((1, len(valid)), 1 / len(valid))
    weights = null_scale.channel_weights(valid.mean(axis=1))
    fraction = null_scale.region_valid_fraction(weights, averaging)
    return null_scale.Validity(fraction, null_scale.validity_profile(averaging @ valid))


def valid_fraction(valid_x, valid_y):
    x = validity(valid_x)
    y = validity(valid_y)
    return null_scale.valid_fraction(x, y, null_scale.mask_coincidence(x, y)).item()


def without(start, stop, n_channels=3):
    valid = np.ones((n_channels, 32), bool)
    valid[:, start:stop] = False
    return valid


@pytest.mark.parametrize(
    ("gap_x", "gap_y", "n_shared"),
    [((0, 0), (0, 0), 32), ((0, 8), (0, 0), 24), ((0, 8), (0, 8), 24), ((0, 8), (6, 20), 12)],
)
def test_the_valid_fraction_counts_the_hops_that_both_have(gap_x, gap_y, n_shared):
    assert valid_fraction(without(*gap_x), without(*gap_y)) == pytest.approx(n_shared / 32)


def test_with_a_mask_for_each_channel_it_is_within_2_percent_of_counting_every_pair():
    x, y = np.random.default_rng(0).random((2, 20, 32)) > 0.15
    x[:, :4] = False
    y[:, 2:6] = False
    by_pair = x.astype(float) @ y.T / 32
    assert valid_fraction(x, y) == pytest.approx(by_pair.mean(), rel=0.02)


def test_a_channel_with_under_half_of_the_window_does_not_count():
    x = without(0, 0)
    x[0, :17] = False
    assert valid_fraction(x, without(0, 0)) == pytest.approx(1)


def overlap(x, y, n_lags=32):
    """Of two arrays of unit phasors, as (..., 1, samples)."""
    both = [(100 * phasors).astype(np.complex64) for phasors in (x, y)]
    autocorrelations = [null_scale.tapered_autocorrelation(z, ONE_CHANNEL, n_lags) for z in both]
    return null_scale.spectral_overlap(*autocorrelations)[..., 0, 0]


def tone(cycles):
    return np.exp(2j * np.pi * cycles * np.arange(128) / 128)[None]


def test_the_spectral_overlap_of_two_tones_is_the_fejer_kernel():
    assert overlap(tone(9), tone(9)) == pytest.approx(32, rel=1e-5)
    for apart in (1, 2, 6, 30):
        angle = np.pi * apart / 128
        fejer = (np.sin(32 * angle) / np.sin(angle)) ** 2 / 32
        assert overlap(tone(9), tone(9 + apart)) == pytest.approx(fejer, abs=1e-4)


def test_the_spectral_overlap_with_a_flat_spectrum_is_one():
    chirp = np.exp(1j * np.pi * np.arange(128) ** 2 / 128)[None]
    assert overlap(chirp, tone(9)) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("bandwidth", [0.15, 0.3, 0.8])
def test_the_spectral_overlap_predicts_the_mean_square_plv_of_unrelated_signals(bandwidth):
    noise = np.random.default_rng(1).normal(size=(2, 1500, 1, 2 * 400)).view(complex)
    narrow = signal.sosfilt(signal.butter(4, bandwidth, output="sos"), noise)[..., -128:]
    x, y = narrow / abs(narrow)
    plv = abs((x * y.conj()).mean(axis=-1))
    assert np.mean(plv**2) == pytest.approx(overlap(x, y).mean() / 128, rel=0.1)
