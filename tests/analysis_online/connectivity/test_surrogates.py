import numpy as np
import pytest

from dyadlink.analysis_online.connectivity import surrogate_test
from dyadlink.analysis_online.connectivity.phasor_history import PhasorHistory
from dyadlink.analysis_online.connectivity.surrogate_plv import SurrogatePlv
from dyadlink.analysis_online.regions import membership
from dyadlink.config import Analysis
from rig.engine_driver import A, B
from rig.people import SECOND, Course, added, cleaned, recorded


def noise(n_channels, seconds, seed):
    return np.random.default_rng(seed).normal(size=(n_channels, seconds * SECOND))


@pytest.mark.parametrize(
    "settings",
    [{}, {"window_s": 2, "hop_s": 2}, {"hop_s": 1 / 128}, {"bands": {"slow": (0.1, 0.2)}}],
)
def test_every_shift_is_longer_than_a_window_and_none_comes_twice(settings):
    analysis = Analysis(**settings)
    none, *shifts_s = surrogate_test.shifts(analysis) * analysis.hop_s
    assert none == 0
    assert shifts_s[0] >= analysis.window_s + 0.5
    assert np.diff(shifts_s).min() >= 0.75


def test_each_surrogate_is_the_plv_of_a_shifted_window_and_the_sums_never_drift():
    analysis, hops = Analysis(bands={"one": (4, 8), "other": (15, 20)}), 1500
    rng, used = np.random.default_rng(1), np.ones((2, 11), bool)
    one, other = (np.exp(1j * rng.uniform(0, 7, (2, n, hops * 16))).astype("c8") for n in (11, 5))

    def follow(first):
        past, present = (
            PhasorHistory(analysis, membership({}, 11)),
            PhasorHistory(analysis, membership({}, 5)),
        )
        shifted = SurrogatePlv(past, present)
        for at in range(first, hops):
            for side, phasors in ((past, one), (present, other)):
                side.push(phasors[..., at * 16 : at * 16 + 16], used[:, : phasors.shape[1]])
                side.gather()
            shifted.step(at - first)
        return shifted.values()[0, :, 0, 0]

    stops = (hops - surrogate_test.shifts(analysis)) * 16
    products = [one[..., stop - 512 : stop : 4] @ other[..., -512::4].conj().mT for stop in stops]
    after_long = follow(0)
    assert pytest.approx(abs(np.array(products)).mean(axis=(2, 3)) / 128, abs=2e-4) == after_long.T
    assert np.array_equal(after_long, follow(hops - 250))


def test_p_is_the_rank_among_the_surrogates_and_needs_19_of_them():
    values = np.full((2, 3, 30), 0.2)
    values[:, :, 0] = 0.3
    values[0, 1, 1:4] = 0.4
    values[:, 2, 10:] = np.nan
    level, p = surrogate_test.surrogate_test(values, np.ones_like(values), np.ones_like(values))
    np.testing.assert_allclose(p, [1 / 59, 4 / 59, np.nan])
    np.testing.assert_allclose(level, [0.2, 0.2 + 0.6 / 58, np.nan])


def test_two_real_strangers_are_at_chance_until_one_is_added_to_the_other(data):
    (one, layout), (other, _) = map(recorded, sorted((data / "strangers").glob("*.edf")))
    apart = Course({A: cleaned(one, layout), B: cleaned(other, layout)})
    p = apart.of("p")
    assert np.isnan(p[apart.times_s < 12]).all()
    assert np.isfinite(p[apart.times_s > 15]).all()
    assert apart.above_chance().mean() <= 0.07
    assert np.nanmean(apart.of("chance") - apart.of("value")) == pytest.approx(0, abs=0.015)
    mixed = cleaned(added(one, other, layout.sfreq), layout)
    assert Course({A: cleaned(one, layout), B: mixed}).above_chance().mean() >= 0.8


def test_so_are_two_real_listeners_who_are_shifted_against_each_other(data):
    (one, layout), (other, _) = (recorded(data / f"story/listener-{n}_raw.fif") for n in (1, 2))
    one, other = one[:, : 120 * 64], other[:, 23 * 64 : 143 * 64]
    a, b, mixed = (cleaned(x, layout) for x in (one, other, added(one, other, 64)))
    assert Course({A: a, B: b}, hop_s=0.5).above_chance().mean() <= 0.07
    assert Course({A: a, B: mixed}, hop_s=0.5).above_chance().mean() >= 0.8


@pytest.mark.parametrize("rows", [slice(None), slice(7)])
def test_gaps_that_two_people_share_raise_the_plv_and_its_chance_level_alike(rows):
    one, other = noise(8, 120, 1), noise(8, 120, 2)
    for at in range(30 * SECOND, one.shape[1], 12 * SECOND):
        one[rows, at : at + 128] = other[rows, at : at + 128] = np.nan
    course = Course({A: one, B: other}, hop_s=0.25, bands={"beta": (15, 20)})
    values, level, p, left_out = (course.of(f)[:, 0] for f in ("value", "chance", "p", "left_out"))
    masked = (left_out > 0.3) & np.isfinite(p)
    assert masked.sum() > 50
    assert values[masked].mean() > 1.15 * values[left_out == 0].mean()
    assert level[masked].mean() == pytest.approx(values[masked].mean(), rel=0.04)
    assert p[masked].mean() == pytest.approx(0.5, abs=0.15)


def test_eeg_pairs_with_meg_of_another_size_and_only_the_coupled_band_is_above_chance():
    eeg, meg = noise(45, 24, 3), noise(102, 24, 4)
    spectrum = np.fft.rfft(noise(1, 24, 5))
    rhythm = np.fft.irfft(spectrum * (abs(np.fft.rfftfreq(24 * SECOND, 1 / SECOND) - 17.5) < 2))
    units = np.resize([1e-13, 1e-11, 1e-11], (102, 1))
    course = Course({A: 1e-5 * (eeg + rhythm), B: units * (meg + rhythm)}, hop_s=0.25)
    shares = course.above_chance()
    assert shares[3] == 1
    assert shares[:3].mean() < 0.1
    assert abs(course.of("chance", from_s=16) - course.of("value", from_s=16))[:, :3].max() < 0.02
