import mne
import numpy as np
import pytest
from hypyp.analyses import compute_sync
from scipy import signal

from dyadlink.analysis_online.connectivity.plv import (
    REFRESH_HOPS,
    PhasorWindow,
    RunningPlv,
    unit_phasors,
)
from dyadlink.analysis_online.preprocessing import filters
from dyadlink.analysis_online.preprocessing.resample import GridResampler
from dyadlink.config import Analysis
from rig.engine_driver import VOICE_A, VOICE_B, A, B, engine_for, gridded, last_window, run

BANDS = Analysis().bands


def hypyp_plv(one, other):
    """(bands, channels, channels) from two analytic signals of (bands, channels, samples)."""
    n = one.shape[1]
    both = np.array([one, other]).swapaxes(1, 2)[:, None]
    return compute_sync(both, "plv")[:, :n, n:]


def response(band_hz, at_hz):
    sections = filters.analytic_sections(band_hz)
    return np.prod(
        [signal.freqz(s[:3], s[3:], np.atleast_1d(at_hz), fs=128)[1] for s in sections], 0
    )


def test_plv_equals_hypyps_before_at_and_after_the_refresh_of_the_sum():
    hops = REFRESH_HOPS + 40
    one, other = signal.hilbert(np.random.default_rng(1).normal(size=(2, 2, 3, hops * 16)))
    sides = [PhasorWindow(2, 3, hop=16, n_hops=32) for _ in range(2)]
    used = np.ones((2, 3), bool)
    plv = RunningPlv(*sides)
    for done in range(1, hops + 1):
        hop = slice(done * 16 - 16, done * 16)
        window = slice(done * 16 - 512, done * 16)
        for side, analytic in zip(sides, (one, other), strict=True):
            side.push(unit_phasors(analytic[..., hop], used), used)
        plv.step(done - 1)
        if done in (32, 33, REFRESH_HOPS, REFRESH_HOPS + 1, REFRESH_HOPS + 2, hops):
            expected = hypyp_plv(one[..., window], other[..., window])
            assert abs(plv.pair_values().values - expected).max() < 2e-6


def test_the_engine_gives_hypyps_plv_for_two_real_strangers(data):
    brains = {}
    for who, path in zip((A, B), sorted((data / "strangers").glob("*.edf")), strict=True):
        raw = mne.io.read_raw(path, verbose="error").crop(0, 30)
        brains[who] = gridded(GridResampler(who, 1000), raw.get_data(), raw.times).data[
            :, : 30 * 128
        ]
    window = last_window(brains)
    analytic = [
        np.array([signal.sosfilt(filters.analytic_sections(band), x) for band in BANDS.values()])
        for x in (brain.astype(float) for brain in brains.values())
    ]
    expected = hypyp_plv(*(x[..., -512:] for x in analytic))
    assert abs(window.pairs["interbrain", "a", "b"] - expected).max() < 2e-6
    assert window.scores.value == pytest.approx(expected.mean(axis=(1, 2)), abs=1e-6)
    for channels, axis in zip(window.channels["interbrain", "a", "b"], (2, 1), strict=True):
        assert channels == pytest.approx(expected.mean(axis=axis), abs=1e-6)


@pytest.mark.parametrize("band_hz", BANDS.values())
def test_the_filter_passes_its_band_and_rejects_negative_frequencies(band_hz):
    low, high = band_hz
    # A real sine is half positive frequency, so its analytic signal needs a gain of 2.
    assert abs(response(band_hz, (low + high) / 2)) == pytest.approx(2, rel=0.02)
    assert abs(response(band_hz, [low, high])) == pytest.approx(2**0.5, rel=0.04)
    assert abs(response(band_hz, -np.linspace(low, high, 20))).max() < 2 * 0.013
    assert abs(response(band_hz, [high + (high - low), 50.0])).max() < 2 * 0.013


@pytest.mark.parametrize("band_hz", BANDS.values())
def test_a_burst_comes_out_of_the_filter_as_late_as_is_stated(band_hz):
    times_s = np.arange(40 * 128) / 128 - 20
    burst = np.exp(-0.5 * (times_s / 3) ** 2) * np.cos(np.pi * sum(band_hz) * times_s)
    bank = filters.CausalFilter(filters.analytic_sections(band_hz), 1)
    power = abs(bank.apply(burst[None], np.array([False]))[0]) ** 2
    assert np.average(times_s, weights=power) == pytest.approx(filters.delay_s(band_hz), abs=0.002)


def test_an_offset_and_a_drift_shared_by_two_brains_are_not_synchrony():
    one, other = np.random.default_rng(2).normal(0, 10e-6, (2, 4, 12 * 128))
    electrode = 0.1 + 200e-6 * np.arange(12 * 128) / 128
    clean, drifting = (run({A: one + x, B: other + x})[1] for x in (0, electrode))
    assert abs(clean - drifting)[-1].max() < 1e-4
    assert abs(clean - drifting).max() < 0.1


def test_coupling_shows_in_its_own_pair_and_band_only_and_swapping_transposes():
    rng = np.random.default_rng(3)
    n = 24 * 128
    one = rng.normal(size=(3, n))
    other = rng.normal(size=(5, n))
    phase = 2 * np.pi * 10.5 * np.arange(n) / 128
    one[2] += 2 * np.cos(phase)
    other[1] += 2 * np.cos(phase + 1)
    plv = last_window({A: one, B: other}, window_s=20).pairs["interbrain", "a", "b"]
    assert plv.shape == (4, 3, 5)
    assert plv[2, 2, 1] > 0.95
    assert np.argwhere(plv > 0.45).tolist() == [[2, 2, 1]]
    swapped = last_window({B: other, A: one}, window_s=20).pairs["interbrain", "b", "a"]
    assert abs(swapped - plv.swapaxes(1, 2)).max() < 1e-6


def test_each_value_is_under_the_name_of_its_own_voice_brain_and_band():
    rng = np.random.default_rng(4)
    n = 24 * 128
    data = {who: rng.normal(size=(k, n)) for who, k in {A: 3, B: 5, VOICE_A: 1, VOICE_B: 1}.items()}
    rhythm = 2 * np.cos(2 * np.pi * 6 * np.arange(n) / 128)
    data[A] += rhythm
    data[VOICE_B] += rhythm
    engine = engine_for(data, window_s=20)
    values = dict(zip(engine.plan.measures, engine.push(data)[-1].scores.value, strict=True))
    assert len(values) == 24
    assert [name[:4] for name in values if values[name] > 0.4] == [
        ("brain_audio", "b", "a", "theta")
    ]
