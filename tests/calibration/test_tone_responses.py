"""The tone test's analysis, on simulated listeners with their full background."""

import numpy as np
import pytest

from dyadlink.calibration.epochs import TIMES_S, ToneEpochs, epoch_of
from dyadlink.calibration.evoked import measure_evoked
from dyadlink.signals import Block, Channel
from dyadlink.simulation import Dyad
from dyadlink.simulation.listener import EvokedListener

SFREQ = 200
TONES = 120
TRIAL_S = np.arange(240) / SFREQ - 0.3513


@pytest.fixture(scope="module")
def brain():
    brain = Dyad(seed=1, response=0).brain(0, SFREQ, 8)
    trials = brain.read(0, 2 * TONES * len(TRIAL_S)).reshape(-1, len(TRIAL_S))
    epochs = epoch_of(Block(trials, TRIAL_S), SFREQ)
    brain.background = epochs.reshape(8, 2 * TONES, -1).swapaxes(0, 1)
    return brain


def figures(brain, latencies_s, scale=1.0, background=1.0, spoil=lambda data: None):
    data = background * brain.background
    for half, latency_s in zip(np.split(data, 2), latencies_s, strict=True):
        listener = EvokedListener(latency_s)
        listener.hear(np.ones(1), np.zeros(1))
        eeg = scale * brain.response_pattern[:, None] * listener.response(TRIAL_S)
        half += epoch_of(Block(eeg, TRIAL_S), SFREQ)
    spoil(data)
    channels = tuple(Channel(name, "eeg", "volts") for name in brain.ch_names)
    epochs = ToneEpochs(data, channels, ["a"] * TONES + ["b"] * TONES, np.arange(2.0 * TONES))
    return {figure.name: figure for figure in measure_evoked("a", "p", epochs).metrics}


def test_remote_responses_that_come_12_ms_late_are_seen_to_despite_a_blink(brain):
    def blink(data):
        data[5, :, 140:146] += 0.01

    found = figures(brain, [0.093, 0.105], background=0.05, spoil=blink)
    assert found["n100_local_ms"].value == pytest.approx(93, abs=0.3)
    assert found["n100_local_ms"].details["count"] == TONES - 1
    assert found["n100_local_ms"].details["amplitude"] == pytest.approx(-9.5, abs=0.6)
    assert found["n100_difference_ms"].value == pytest.approx(12, abs=0.3)


def test_under_a_full_background_the_intervals_cover_the_planted_peak_of_either_sign(brain):
    rng = np.random.default_rng(0)
    intervals = []
    for sign in (1, -1) * 10:
        # Turning epochs over at random makes the background anew.
        found = figures(brain, [0.1, 0.1], sign, rng.choice([-1, 1], (2 * TONES, 1, 1)))
        for name in ("n100_local_ms", "n100_remote_ms"):
            assert sign * found[name].details["amplitude"] < 0
            intervals.append([found[name].details[edge] for edge in ("low_ms", "high_ms")])
    low_ms, high_ms = np.transpose(intervals)
    assert np.mean((low_ms < 100) & (high_ms > 100)) >= 0.85
    assert np.median(high_ms - low_ms) < 15


@pytest.mark.parametrize("hum_v", [0, 20e-6])
def test_a_cap_with_no_response_gives_no_latency_even_if_hum_keeps_step_with_the_tones(
    brain, hum_v
):
    def hum(data):
        data += hum_v * np.sin(2 * np.pi * 50 * TIMES_S + 1)

    found = figures(brain, [0.1, 0.1], scale=0, spoil=hum)
    assert [figure.value for figure in found.values()] == [None] * 3
    assert "No response stands out" in found["n100_local_ms"].note


def test_an_epoch_with_a_lost_sample_or_a_nan_or_no_end_is_left_out():
    times_s = np.arange(-300, 800) / 1000
    data = np.ones((1, 1100))
    assert epoch_of(Block(data, times_s), 1000) is not None
    assert epoch_of(Block(data[:, 1:], np.delete(times_s, 400)), 1000) is None
    assert epoch_of(Block(np.where(times_s == 0, np.nan, data), times_s), 1000) is None
    assert epoch_of(Block(data, times_s)[:900], 1000) is None
