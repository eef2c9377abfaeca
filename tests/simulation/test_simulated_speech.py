from itertools import pairwise

import numpy as np
import pytest
from scipy import signal

from dyadlink.simulation import Dyad


def decibels(samples):
    return 20 * np.log10(np.std(samples))


def test_both_people_speak_within_ten_seconds():
    for seed in range(100):
        assert {turn.person for turn in Dyad(seed).turns(0, 10)} == {0, 1}


def test_turns_last_a_few_seconds_with_gaps_and_some_overlaps():
    turns = Dyad(1).turns(0, 1200)
    assert all(1 < turn.stop_s - turn.start_s < 8 for turn in turns)
    assert all(a.start_s < b.start_s and a.person != b.person for a, b in pairwise(turns))
    gaps_s = np.array([b.start_s - a.stop_s for a, b in pairwise(turns)])
    assert 0.15 < np.mean(gaps_s < 0) < 0.4
    assert np.mean(gaps_s < -0.6) > 0.1
    assert np.mean(gaps_s > 0.6) > 0.2


def test_each_turn_is_listed_once_however_the_time_is_cut():
    dyad = Dyad(2)
    turns = dyad.turns(0, 200)
    cuts_s = sorted([*np.arange(0, 200.1, 0.5), *(turn.start_s for turn in turns)])
    assert [turn for span in pairwise(cuts_s) for turn in dyad.turns(*span)] == turns
    assert len(turns) > 40


@pytest.mark.parametrize("n_people", [1, 3, 16])
def test_everyone_gets_a_turn_and_sounds_only_in_their_own(n_people):
    dyad = Dyad(3, n_people)
    times_s = np.arange(0, 70, 0.01)
    in_turn = np.zeros((n_people, len(times_s)), bool)
    for turn in dyad.turns(0, 70):
        in_turn[turn.person] |= (turn.start_s <= times_s) & (times_s < turn.stop_s)
    for person in range(n_people):
        sounding = dyad.envelope(person, times_s) > 0
        assert not sounding[~in_turn[person]].any()
        assert sounding[in_turn[person]].mean() > 0.75


def test_turns_hold_pauses_of_over_100_ms():
    dyad = Dyad(4)
    pauses_ms = []
    for turn in dyad.turns(0, 120):
        envelope = dyad.envelope(turn.person, np.arange(turn.start_s, turn.stop_s, 0.001))
        steps_ms = np.diff(np.flatnonzero(envelope))
        pauses_ms.extend(steps_ms[steps_ms > 2])
    assert len(pauses_ms) > 15
    assert min(pauses_ms) > 100


def test_the_envelope_takes_times_of_any_shape_and_order():
    dyad = Dyad(5)
    times_s = np.random.default_rng(0).uniform(-5, 36_000, (10, 10))
    envelope = dyad.envelope(0, times_s)
    np.testing.assert_allclose(envelope, [[dyad.envelope(0, t) for t in row] for row in times_s])
    assert np.count_nonzero(envelope) > 20
    assert dyad.envelope(0, []).shape == (0,)


@pytest.mark.parametrize("sfreq", [8000, 16000, 44100])
def test_the_sound_follows_the_envelope_at_a_speaking_level(sfreq):
    dyad = Dyad(6)
    sound = dyad.voice(0, sfreq).read(0, 20 * sfreq)[0]
    planted = dyad.envelope(0, np.arange(len(sound)) / sfreq)
    assert decibels(sound[planted > 0]) == pytest.approx(-23, abs=1)
    assert decibels(sound[planted == 0]) == pytest.approx(-70, abs=0.5)
    assert abs(sound).max() < 0.7
    frames = [x.reshape(-1, sfreq // 100).mean(1) for x in (abs(signal.hilbert(sound)), planted)]
    assert np.corrcoef(frames)[0, 1] > 0.99


def test_syllables_come_at_three_to_six_hertz():
    envelope = Dyad(7).envelope(0, np.arange(0, 120, 0.01))
    peaks, _ = signal.find_peaks(envelope)
    assert 3 < 100 / np.median(np.diff(peaks)) < 6


@pytest.mark.parametrize(("person", "low_hz", "high_hz"), [(0, 95, 150), (1, 170, 250)])
def test_each_voice_has_its_own_pitch_and_some_hiss(person, low_hz, high_hz):
    sound = Dyad(8).voice(person).read(0, 20 * 16000)[0]
    frames = sound.reshape(-1, 640)
    frames = frames[frames.std(1) > 0.03]
    periods = [50 + signal.correlate(x, x)[639 + 50 : 639 + 200].argmax() for x in frames]
    assert low_hz < 16000 / np.median(periods) < high_hz
    freqs_hz, power = signal.periodogram(frames, 16000)
    hissing = power[:, freqs_hz > 3000].sum(1) > power.sum(1) / 2
    assert 0.03 < hissing.mean() < 0.3
