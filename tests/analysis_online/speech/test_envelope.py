import numpy as np
import pytest
import soundfile
from scipy import signal

from dyadlink.analysis_online.speech.envelope import Envelope
from rig.engine_driver import VOICE_A, cuts, gridded


def envelope(sound, sfreq, start_s=0.0, ranges=None):
    times_s = start_s + np.arange(len(sound)) / sfreq
    return gridded(Envelope(VOICE_A, sfreq), sound, times_s, ranges)


def loudness(times_s):
    return 0.3 + 0.2 * np.sin(2 * np.pi * 5 * times_s)


@pytest.mark.parametrize("sfreq", [16_000, 44_100, 48_000])
def test_real_speech_gives_the_means_of_scipys_analytic_signal(data, sfreq):
    speech, rate = soundfile.read(data / "speech" / "sample.wav", start=7 * 16_000, frames=128_000)
    assert rate == 16_000
    expected = np.roll(abs(signal.hilbert(speech)), 62).reshape(-1, 125).mean(axis=1)
    ours = envelope(signal.resample(speech, 8 * sfreq), sfreq).data[0]
    assert len(ours) == 1024
    assert abs(ours - expected)[4:-4].max() < 0.002 * expected.max()


@pytest.mark.parametrize("sfreq", [8000, 16_000, 44_100, 48_000])
def test_a_tone_on_an_interface_0_16_percent_fast_gives_its_loudness_within_50_microseconds(sfreq):
    start_s = 1e6 + 0.123
    elapsed_s = np.arange(3 * sfreq) / (sfreq * 1.0016)
    sound = loudness(elapsed_s) * np.sin(2 * np.pi * 440 * elapsed_s)
    grid = gridded(Envelope(VOICE_A, sfreq), sound, start_s + elapsed_s)
    frames_s = grid.times_s[:, None] - start_s + np.linspace(-62, 62, 125) / 16_000
    steepest = 0.2 * 2 * np.pi * 5
    assert abs(grid.data[0] - loudness(frames_s).mean(axis=1))[4:-4].max() < steepest * 50e-6


@pytest.mark.parametrize("sfreq", [16_000, 44_100])
def test_the_envelope_does_not_depend_on_how_the_sound_is_cut(sfreq):
    sound = np.random.default_rng(1).normal(0, 0.1, 2 * sfreq)
    whole = envelope(sound, sfreq, 5.01)
    pieces = envelope(sound, sfreq, 5.01, cuts(len(sound), 2000, seed=1))
    assert np.array_equal(pieces.times_s, whole.times_s)
    assert abs(pieces.data - whole.data).max() < 1e-7


def test_silence_is_exactly_zero_and_a_nan_spoils_nothing():
    sound = np.random.default_rng(2).normal(0, 0.1, 96_000)
    sound[48_000:] = 0
    sound[1000] = np.nan
    values = envelope(sound, 48_000).data[0]
    assert values[1:127].min() > 0.03
    assert not values[135:].any()


def test_a_gap_of_half_a_second_is_left_open():
    times_s = np.arange(32_000) / 16_000
    times_s[16_000:] += 0.5
    sound = loudness(times_s) * np.sin(2 * np.pi * 440 * times_s)
    grid = gridded(Envelope(VOICE_A, 16_000), sound, times_s, [(0, 16_000), (16_000, 32_000)])
    assert (grid.times_s * 128).tolist() == [*range(128), *range(192, 320)]
    assert abs(grid.data[0] - loudness(grid.times_s))[132:-4].max() < 0.001


def test_a_microphones_offset_and_rumble_stay_out_of_the_envelope():
    times_s = np.arange(32_000) / 16_000
    tone = 0.01 * np.sin(2 * np.pi * 120 * times_s)
    values = envelope(tone + 0.2 + 0.05 * np.sin(2 * np.pi * 3 * times_s), 16_000).data[0]
    assert abs(values[4:-4] - 0.01).max() < 0.0002
