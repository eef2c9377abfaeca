import tracemalloc

import numpy as np
import pytest
import soundfile

from dyadlink.sync.delay.by_audio_copy import AudioCopyDelay
from dyadlink.sync.delay.estimate import fit
from rig.audio_loopback import START_S, ArraySound, copy_of

SPEECH = ["reader-male.flac", "reader-female.flac", "sample.wav", "cold_corpus_24bit.wav"]


def speech(data, name="reader-male.flac", seconds=25):
    samples, sfreq = soundfile.read(data / "speech" / name)
    return ArraySound(samples[: seconds * sfreq], sfreq)


def noise(seconds, seed=0):
    return ArraySound(np.random.default_rng(seed).standard_normal(seconds * 8000), 8000)


def measure(sound, values, timestamps_s, sfreq=1000):
    meter = AudioCopyDelay(sfreq, sound)
    for at in range(0, len(values), 777):
        meter.add(values[at : at + 777], timestamps_s[at : at + 777])
    return meter


def spoil(values, timestamps_s, noise):
    """Inverted, with an offset, noise, and mains hum 30 times as strong as the sound."""
    hum = sum(np.sin(2 * np.pi * 50.02 * n * timestamps_s) / n for n in (1, 2, 3, 5))
    hiss = np.random.default_rng(0).standard_normal(len(values))
    return -values + values.std() * (100 + 30 * hum + noise * hiss)


@pytest.mark.parametrize("name", SPEECH)
@pytest.mark.parametrize("delay_s", [0.023, 0.02337])
def test_real_speech_gives_a_hidden_23_ms_to_half_a_ms_at_1_khz(data, name, delay_s):
    sound = speech(data, name)
    found = fit("audio copy", measure(sound, *copy_of(sound, 1000, delay_s)).points)
    assert abs(found.delay_s - delay_s) < min(0.0005, found.bound_s)
    assert found.bound_s < 0.0015
    assert not found.drifts


@pytest.mark.parametrize(
    ("sfreq", "order", "edge", "limit_ms"),
    [
        (250, 0, 1 / 3, 1),
        (250, 6, 1 / 3, 3),
        (250, 8, 1 / 4, 7),
        (500, 0, 1 / 3, 0.3),
        (500, 6, 1 / 3, 1.5),
        (1000, 2, 1 / 4, 0.5),
        (1000, 8, 1 / 4, 1),
        (2048, 5, 1 / 5, 0.3),
        (5000, 4, 1 / 5, 0.1),
    ],
)
def test_filters_polarity_hum_and_noise_stay_within_the_bound(data, sfreq, order, edge, limit_ms):
    sound = speech(data)
    values, timestamps_s = copy_of(sound, sfreq, 0.0234, order=order, edge=edge, highpass_hz=5)
    meter = measure(sound, spoil(values, timestamps_s, 0.1), timestamps_s, sfreq)
    found = fit("audio copy", meter.points)
    assert abs(found.delay_s - 0.0234) < min(limit_ms / 1000, found.bound_s)


def test_a_copy_12_db_below_the_noise_is_found(data):
    sound = speech(data, seconds=66)
    values, timestamps_s = copy_of(sound, 1000, 0.023)
    found = fit("audio copy", measure(sound, spoil(values, timestamps_s, 4), timestamps_s).points)
    assert abs(found.delay_s - 0.023) < min(0.001, found.bound_s)


def test_drift_is_found_across_silence_gaps_and_nans(data):
    sound = speech(data, "reader-female.flac", 100)
    sound.samples[30 * 16_000 : 55 * 16_000] = 0
    values, timestamps_s = copy_of(sound, 1000, -0.3, drift_ppm=80)
    values = spoil(values, timestamps_s, 0.1)
    values[70_000:70_010] = np.nan
    values, timestamps_s = (np.delete(a, np.s_[10_000:10_200]) for a in (values, timestamps_s))
    found = fit("audio copy", measure(sound, values, timestamps_s).points)
    assert abs(found.drift_ppm - 80) < found.drift_bound_ppm < 10
    true_s = np.array([0, 100]) * 80e-6 - 0.3
    assert found.delay_at(START_S + np.array([0, 100])) == pytest.approx(true_s, abs=0.0005)


def test_another_voice_is_refused(data):
    copy = copy_of(speech(data, "reader-female.flac", 80), 1000, 0.023)
    meter = measure(speech(data, seconds=80), *copy)
    assert (meter.points, meter.failure_reason()[:25]) == ([], "nothing is like the audio")


def clicks(seed):
    samples = 1e-4 * noise(30, seed).samples
    samples[np.random.default_rng(seed).integers(0, len(samples), 14)] = 1
    return ArraySound(samples, 8000)


def loop():
    return ArraySound(np.tile(noise(1).samples[:2400], 60), 8000)


def hum(seed):
    mains = np.sin(2 * np.pi * 50 * np.arange(160_000) / 8000 + seed) ** 3
    return ArraySound(mains + 0.001 * noise(20, seed).samples, 8000)


def silence():
    return ArraySound(np.zeros(160_000), 8000)


@pytest.mark.parametrize(
    ("recorded", "copied", "delay_s", "why"),
    [
        (noise(20), silence(), 0, "flat"),
        (silence(), noise(20), 0, "silent"),
        (noise(7), noise(7), 0, "two unbroken segments"),
        (noise(20), noise(20), 1.5, "at any delay within 1 s"),
        (loop(), loop(), 0.023, "repeats itself"),
        (hum(1), hum(2), 0, "nothing is like"),
        (clicks(1), clicks(2), 0, ""),
    ],
)
def test_it_refuses_and_says_why(recorded, copied, delay_s, why):
    meter = measure(recorded, *copy_of(copied, 1000, delay_s))
    assert meter.points == []
    assert why in meter.failure_reason()


def test_it_keeps_numbers_and_no_samples():
    sound = noise(120)
    values, timestamps_s = copy_of(sound, 1000, 0.023)
    measure(sound, values[:5000], timestamps_s[:5000])  # fills the libraries' caches
    tracemalloc.start()
    meter = measure(sound, values, timestamps_s)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(meter.points) == 30
    assert held < values.nbytes / 4
