import numpy as np
import pytest
from scipy import signal

from dyadlink.sinc import SincInterpolator, interpolator_for, kaiser_sinc, polyphase_kernels


@pytest.mark.parametrize(("half_width", "beta", "cutoff"), [(8, 7.0, 0.9), (32, 9.0, 0.23)])
def test_the_kernel_is_scipys_kaiser_low_pass(half_width, beta, cutoff):
    expected = signal.firwin(2 * half_width + 1, cutoff, window=("kaiser", beta), scale=False)
    kernel = kaiser_sinc(np.arange(-half_width, half_width + 1.0), half_width, beta, cutoff)
    assert cutoff * kernel == pytest.approx(expected, abs=1e-14)


def test_each_polyphase_kernel_has_unit_gain_and_delays_by_its_fraction():
    fractions = np.array([0, 0.25, 0.9])
    kernels = polyphase_kernels(fractions, 12, 7.0, 1.0)
    assert kernels.sum(axis=1) == pytest.approx(1, abs=1e-6)
    assert kernels @ np.arange(-11, 13) == pytest.approx(fractions, abs=1e-3)


@pytest.mark.parametrize("n_channels", [1, 3])
def test_a_tone_on_an_offset_is_interpolated_within_a_ten_thousandth(n_channels):
    def tone(at):
        return np.tile(1e4 + np.sin(2 * np.pi * 0.2 * at), (n_channels, 1))

    positions = np.arange(40, 950, 1.003)
    found = SincInterpolator(1.003)(tone(np.arange(1000)), positions)
    assert abs(found - tone(positions)).max() < 1e-4


def test_downsampling_removes_what_would_alias():
    just_above_new_nyquist = np.sin(2 * np.pi * 0.13 * np.arange(2000))[None]
    found = interpolator_for(4)(just_above_new_nyquist, np.arange(200, 1800, 4.0))
    assert abs(found).max() < 10 ** (-85 / 20)


@pytest.mark.parametrize(("sfreq", "new_sfreq"), [(250, 250), (2048, 500), (1000, 128)])
@pytest.mark.parametrize("ppm", [10, 20, 340])
def test_a_millivolt_of_mains_puts_under_0_1_microvolts_below_30_hz(sfreq, new_sfreq, ppm):
    step = sfreq / new_sfreq * (1 + ppm / 1e6)
    mains_uv = 1000 * np.sin(2 * np.pi * 50 * np.arange(10 * sfreq) / sfreq)
    found_uv = interpolator_for(step)(mains_uv[None], np.arange(300, 10 * sfreq - 300, step))[0]
    hz, density = signal.periodogram(found_uv, new_sfreq, ("kaiser", 20))
    assert np.sqrt(density[(hz >= 1) & (hz <= 30)].sum() * hz[1]) < 0.1
