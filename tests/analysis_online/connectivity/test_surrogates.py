import numpy as np
import pytest

from dyadlink.analysis_online.connectivity.surrogate_test import (
    Surrogates,
    shifts_in_hops,
    surrogate_test,
)
from dyadlink.config import Analysis
from rig.engine_driver import A, B
from rig.people import SECOND, WindowSeries, added, cleaned, recorded


def noise(n_channels, seconds, seed):
    return np.random.default_rng(seed).normal(size=(n_channels, seconds * SECOND))


@pytest.mark.parametrize(
    "settings",
    [{}, {"window_s": 2, "hop_s": 2}, {"hop_s": 1 / 128}, {"bands": {"slow": (0.1, 0.2)}}],
)
def test_every_shift_is_longer_than_a_window_and_none_comes_twice(settings):
    analysis = Analysis(**settings)
    none, *shifts_s = shifts_in_hops(analysis) * analysis.hop_s
    assert none == 0
    assert shifts_s[0] >= analysis.window_s + 0.5
    assert np.diff(shifts_s).min() >= 0.75


def test_p_is_the_rank_among_the_surrogates_and_needs_19_of_them():
    values = np.full((2, 30, 3), 0.2)  # (directions, shifts, cases)
    values[:, 0] = 0.3
    values[0, 1:4, 1] = 0.4
    values[:, 10:, 2] = np.nan
    ones = np.ones((30, 3))
    chance, p = surrogate_test([Surrogates(one, ones, ones) for one in values])
    np.testing.assert_allclose(p, [1 / 59, 4 / 59, np.nan])
    np.testing.assert_allclose(chance, [0.2, 0.2 + 0.6 / 58, np.nan])


def test_a_surrogate_is_scaled_to_the_present_window_and_needs_two_fifths_of_its_samples():
    values = np.array([0.3] + [0.4] * 29)
    null_scale = np.array([1.0] + [2.0] * 28 + [1.0])
    valid_fraction = np.array([1.0] * 20 + [0.39] * 9 + [0.4])
    chance, p = surrogate_test([Surrogates(values, null_scale, valid_fraction)])
    assert chance == pytest.approx((19 * 0.2 + 0.4) / 20)
    assert p == 2 / 21


def test_two_real_strangers_are_at_chance_until_one_is_added_to_the_other(data):
    (one, layout), (other, _) = map(recorded, sorted((data / "strangers").glob("*.edf")))
    apart = WindowSeries({A: cleaned(one, layout), B: cleaned(other, layout)})
    p = apart.of("p")
    assert np.isnan(p[apart.times_s < 12]).all()
    assert np.isfinite(p[apart.times_s > 15]).all()
    assert apart.above_chance().mean() <= 0.07
    assert np.nanmean(apart.of("chance") - apart.of("value")) == pytest.approx(0, abs=0.015)
    mixed = cleaned(added(one, other, layout.sfreq), layout)
    assert WindowSeries({A: cleaned(one, layout), B: mixed}).above_chance().mean() >= 0.8


def test_so_are_two_real_listeners_who_are_shifted_against_each_other(data):
    (one, layout), (other, _) = (recorded(data / f"story/listener-{n}_raw.fif") for n in (1, 2))
    one = one[:, : 120 * 64]
    other = other[:, 23 * 64 : 143 * 64]
    a, b, mixed = (cleaned(x, layout) for x in (one, other, added(one, other, 64)))
    assert WindowSeries({A: a, B: b}, hop_s=0.5).above_chance().mean() <= 0.07
    assert WindowSeries({A: a, B: mixed}, hop_s=0.5).above_chance().mean() >= 0.8


@pytest.mark.parametrize("rows", [slice(None), slice(7)])
def test_gaps_that_two_people_share_raise_the_plv_and_its_chance_level_alike(rows):
    one = noise(8, 120, 1)
    other = noise(8, 120, 2)
    for at in range(30 * SECOND, one.shape[1], 12 * SECOND):
        one[rows, at : at + 128] = np.nan
        other[rows, at : at + 128] = np.nan
    series = WindowSeries({A: one, B: other}, hop_s=0.25, bands={"beta": (15, 20)})
    values, level, p, left_out = (series.of(f)[:, 0] for f in ("value", "chance", "p", "left_out"))
    masked = (left_out > 0.3) & np.isfinite(p)
    assert masked.sum() > 50
    assert values[masked].mean() > 1.15 * values[left_out == 0].mean()
    assert level[masked].mean() == pytest.approx(values[masked].mean(), rel=0.04)
    assert p[masked].mean() == pytest.approx(0.5, abs=0.15)


def test_eeg_pairs_with_meg_of_another_size_and_only_the_coupled_band_is_above_chance():
    eeg = noise(45, 24, 3)
    meg = noise(102, 24, 4)
    spectrum = np.fft.rfft(noise(1, 24, 5))
    rhythm = np.fft.irfft(spectrum * (abs(np.fft.rfftfreq(24 * SECOND, 1 / SECOND) - 17.5) < 2))
    units = np.resize([1e-13, 1e-11, 1e-11], (102, 1))
    series = WindowSeries({A: 1e-5 * (eeg + rhythm), B: units * (meg + rhythm)}, hop_s=0.25)
    fractions = series.above_chance()
    assert fractions[3] == 1
    assert fractions[:3].mean() < 0.1
    assert abs(series.of("chance", from_s=16) - series.of("value", from_s=16))[:, :3].max() < 0.02
