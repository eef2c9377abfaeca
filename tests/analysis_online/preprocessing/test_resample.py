import numpy as np
import pytest

from dyadlink.analysis_online.preprocessing.resample import GridResampler
from rig.engine_driver import A, cuts, gridded

RATES = [64, 90, 127.9, 128, 250, 499.83, 600.615, 1000, 2048, 20_000]
INSIDE = slice(20, -20)


def sines(frequencies_hz, times_s):
    return np.sin(2 * np.pi * np.outer(frequencies_hz, times_s) + 1)


@pytest.mark.parametrize("start_s", [0.0031, 1e6 + 0.37])
@pytest.mark.parametrize("sfreq", RATES)
def test_sines_reach_the_grid_with_no_delay_and_no_loss(sfreq, start_s):
    elapsed_s = np.arange(round(2 * sfreq)) / sfreq
    hz = [1, 10.3, 0.35 * min(sfreq, 128)]
    grid = gridded(GridResampler(A, sfreq), sines(hz, elapsed_s), start_s + elapsed_s)
    assert set(np.diff(grid.times_s)) == {1 / 128}
    assert len(grid) == pytest.approx(256, abs=2)
    assert abs(grid.data - sines(hz, grid.times_s - start_s))[:, INSIDE].max() < 0.001


@pytest.mark.parametrize("sfreq", [250, 499.83, 2048, 20_000])
def test_what_would_fold_into_the_bands_is_70_db_down(sfreq):
    times_s = np.arange(round(2 * sfreq)) / sfreq
    hz = [f for f in (83, 100, 118, 120, 150, 246, 1014, 9000) if f < sfreq / 2]
    grid = gridded(GridResampler(A, sfreq), sines(hz, times_s), times_s)
    assert abs(grid.data[:, INSIDE]).max() < 10 ** (-70 / 20)


@pytest.mark.parametrize("sfreq", [90, 499.83, 2048])
def test_an_offset_of_260_mv_leaves_under_50_nv_on_a_signal_of_10_microvolts(sfreq):
    times_s = np.arange(round(2 * sfreq)) / sfreq
    volts = (0.26 + 10e-6 * sines([10], times_s)).astype(np.float32)
    grid = gridded(GridResampler(A, sfreq), volts, times_s)
    assert abs(grid.data - (0.26 + 10e-6 * sines([10], grid.times_s)))[:, INSIDE].max() < 50e-9


@pytest.mark.parametrize("sfreq", [64, 499.83])
@pytest.mark.parametrize("stride", [1, 16, 256])
def test_the_grid_does_not_depend_on_how_the_data_are_cut(sfreq, stride):
    data = np.random.default_rng(1).normal(size=(3, 1500))
    times_s = 7.7 + np.arange(1500) / sfreq
    times_s[700:] += 0.2
    whole = gridded(GridResampler(A, sfreq), data, times_s)
    pieces = gridded(GridResampler(A, sfreq, stride), data, times_s, cuts(1500, 60, seed=stride))
    assert np.array_equal(pieces.times_s, whole.times_s)
    assert abs(pieces.data - whole.data).max() < 1e-6


@pytest.mark.parametrize("lost", [1, 100, 7500])
def test_a_gap_is_left_open_and_what_follows_keeps_its_time(lost):
    times_s = np.delete(np.arange(1000 + lost) / 500, np.arange(500, 500 + lost))
    grid = gridded(GridResampler(A, 500), sines([10], times_s), times_s)
    (hole_s,) = np.diff(grid.times_s)[np.diff(grid.times_s) != 1 / 128]
    assert hole_s == pytest.approx(lost / 500 + 0.135, abs=0.01)
    assert abs(grid.data - sines([10], grid.times_s))[:, INSIDE].max() < 0.001


@pytest.mark.parametrize("step_s", [-100e-6, 100e-6])
def test_a_clock_correction_of_two_periods_at_20_khz_is_no_gap(step_s):
    times_s = np.arange(40_000) / 20_000
    times_s[20_003:] += step_s
    grid = gridded(GridResampler(A, 20_000), sines([10], times_s), times_s)
    assert set(np.diff(grid.times_s)) == {1 / 128}
    assert abs(grid.data - sines([10], grid.times_s))[:, INSIDE].max() < 0.002


def test_one_nan_takes_16_points_from_its_own_channel_only():
    data = np.ones((2, 1000))
    times_s = np.arange(1000) / 500
    data[1, 501] = np.nan
    grid = gridded(GridResampler(A, 500), data, times_s)
    assert np.isnan(grid.data).sum(axis=1).tolist() == [0, 16]
    assert np.nanmin(grid.data) == np.nanmax(grid.data) == 1
