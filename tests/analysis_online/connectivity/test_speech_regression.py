import numpy as np
import pytest
import soundfile
from scipy import signal

from dyadlink.analysis_online.plan import LAGS_S
from dyadlink.analysis_online.preprocessing.filters import analytic_sections
from dyadlink.signals import Signal
from dyadlink.simulation import Coupling, Dyad
from rig.engine_driver import VOICE_A, VOICE_B, A, B, follower
from rig.people import SECOND, WindowSeries, envelope, simulated

PARTIAL = "interbrain_partial"
THETA = {"bands": {"theta": (4, 8)}, "hop_s": 0.25}


def voice(seconds, seed):
    return np.random.default_rng(seed).random((1, seconds * SECOND)) ** 2


@pytest.fixture(scope="module")
def talk():
    """Both brains follow both voices."""
    return simulated(Dyad(3, response=3, suppression=0), 80, 8)


def test_shared_speech_is_above_chance_and_what_it_leaves_is_not(talk):
    series = WindowSeries(talk, hop_s=0.25)
    assert series.above_chance(band="theta") > 0.9
    assert series.above_chance(PARTIAL, from_s=30).mean() < 0.1
    assert series.above_chance(PARTIAL, from_s=30, band="theta") < 0.1
    assert np.isnan(series.of("value", PARTIAL)[series.times_s < 10]).all()
    assert np.isfinite(series.of("p", PARTIAL, from_s=25)).all()


def test_direct_coupling_in_the_same_band_stays(talk):
    dyad = Dyad(3, response=3, suppression=0, coupling=Coupling((4, 8)))
    brains = {w: dyad.brain(at, SECOND, 8).read(0, 50 * SECOND) for at, w in enumerate((A, B))}
    series = WindowSeries(talk | brains, **THETA)
    assert series.above_chance() > 0.9
    assert series.above_chance(PARTIAL, from_s=30) > 0.9


def test_brains_that_answer_the_onsets_of_real_speech_are_not_coupled(data):
    sound, sfreq = soundfile.read(data / "speech/reader-female.flac", frames=70 * 16_000)
    smooth = signal.sosfiltfilt(signal.butter(2, 20, fs=sfreq, output="sos"), abs(sound))
    onsets = np.maximum(np.gradient(smooth), 0).reshape(1, -1, 125).mean(axis=2)
    brains = {who: follower(onsets / onsets.std(), 12 + n, 4, 1, n) for n, who in enumerate((A, B))}
    series = WindowSeries(brains | {VOICE_A: envelope(sound, sfreq)}, **THETA)
    assert series.above_chance() > 0.9
    assert series.above_chance(PARTIAL, from_s=30) < 0.1


def test_a_new_voice_blinks_and_a_channel_that_joins_late_are_not_coupling():
    first = voice(90, 1)
    second = voice(90, 2)
    second[:, : 45 * SECOND] = 0
    first[:, 45 * SECOND :] = 0
    one, other = (
        follower(first, 13, 3, 0.1, seed) + follower(second, 50, 3, 0.1, seed + 1)
        for seed in (10, 20)
    )
    one[0, : 20 * SECOND] = np.nan
    other[0, : 20 * SECOND] = np.nan
    one[1, ::300] = np.nan
    other[1, 150::300] = np.nan
    series = WindowSeries({A: one, B: other, VOICE_A: first, VOICE_B: second}, **THETA)
    assert series.above_chance() > 0.95
    assert series.above_chance(PARTIAL, from_s=30) < 0.1
    just_after = (series.times_s > 45) & (series.times_s < 52)
    assert not (series.of("p", PARTIAL)[just_after] <= 0.05).any()
    assert np.isfinite(series.of("p", PARTIAL, from_s=52)).all()


def test_a_sound_that_only_the_earphones_played_is_taken_out_too():
    sound = voice(50, 3)
    brains = {who: follower(sound, 16, 3, 0.3, seed) for seed, who in enumerate((A, B))}
    series = WindowSeries(brains | {Signal("heard", name): sound for name in "ab"}, **THETA)
    assert series.above_chance() > 0.95
    assert series.above_chance(PARTIAL, from_s=30) < 0.1


def test_without_the_sound_there_is_no_partial_value_and_the_plain_one_goes_on():
    sound = voice(30, 4)
    brains = {who: follower(sound, 16, 2, 0.3, seed) for seed, who in enumerate((A, B))}
    sound[:, 20 * SECOND :] = np.nan
    series = WindowSeries(brains | {VOICE_A: sound}, **THETA)
    assert np.array_equal(
        np.isnan(series.of("value", PARTIAL, from_s=15)[:, 0]), series.times_s[44:] > 20
    )
    assert np.isfinite(series.of("value")).all()


def test_a_brain_is_above_chance_with_the_voice_that_it_follows_only():
    own = voice(60, 5)
    other = voice(60, 6)
    series = WindowSeries(
        {A: follower(other, 8, 3, 0.2, 7), VOICE_A: own, VOICE_B: other}, hop_s=0.5
    )
    assert series.above_chance("brain_audio", source="b").mean() > 0.9
    assert np.nanmean(series.of("p", "brain_audio", source="a")) == pytest.approx(0.5, abs=0.1)


def peak_s(series, source, target):
    by_lag = np.mean([w.lags["brain_audio", source, target][0] for w in series.windows[8:]], axis=0)
    return LAGS_S[by_lag.argmax()]


@pytest.mark.parametrize("hop_s", [0.125, 0.5])
def test_a_brain_that_follows_by_125_ms_peaks_at_plus_125_and_one_that_leads_below_zero(hop_s):
    sound = voice(30, 5)
    data = {A: follower(sound, 16, 5, 0.2, 6), B: follower(sound, -16, 3, 0.2, 7), VOICE_B: sound}
    series = WindowSeries(data, **THETA | {"hop_s": hop_s})
    assert (peak_s(series, "b", "a"), peak_s(series, "b", "b")) == (0.125, -0.125)
    assert (LAGS_S[0], LAGS_S[-1]) == pytest.approx((-0.2, 0.4), abs=0.004)


def test_the_plv_at_each_lag_is_that_of_the_delayed_sound():
    sound = voice(12, 8)
    brain = follower(sound, 9, 3, 0.3, 9)
    by_lag = (
        WindowSeries({A: brain, VOICE_B: sound}, **THETA).windows[-1].lags["brain_audio", "b", "a"]
    )
    x, y = (np.angle(signal.sosfilt(analytic_sections((4, 8)), v)) for v in (sound, brain))
    at = np.arange(-512, 0) - 32  # the brain's window ends 0.25 s early, for the negative lags
    expected = [
        abs(np.exp(1j * (y[:, at] - x[:, at - round(lag_s * SECOND)])).mean(axis=1)).mean()
        for lag_s in LAGS_S
    ]
    assert by_lag[0] == pytest.approx(expected, abs=1e-5)


def test_the_simulated_response_is_found_near_its_125_ms(talk):
    assert peak_s(WindowSeries(talk, **THETA), "b", "a") == pytest.approx(0.125, abs=0.016)
