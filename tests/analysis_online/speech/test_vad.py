import numpy as np
import pytest
from scipy import signal

from dyadlink.analysis_online.speech.vad import VoiceActivityDetector
from dyadlink.simulation import Dyad
from rig.engine_driver import cuts
from rig.talking import (
    agreement_with_labels,
    detect,
    features,
    one_room,
    readers,
    told_apart,
    within,
)


def noise(n_samples, seed=0):
    return np.random.default_rng(seed).normal(size=n_samples)


def rumbling(sound):
    return sound + 0.05 + 0.05 * np.sin(2 * np.pi * 3 * np.arange(len(sound)) / 16_000)


CHANGES = {
    "as it is": lambda sound: sound,
    "60 dB quieter": lambda sound: sound / 1000,
    "in noise 20 dB down": lambda sound: sound + 0.1 * sound.std() * noise(len(sound)),
    "with an offset and a rumble": rumbling,
    "after a card's first zeros": lambda sound: sound * (np.arange(len(sound)) > 4000),
}


@pytest.mark.parametrize("change", CHANGES)
def test_speech_is_found_as_labelled_in_90_percent_of_a_real_conversation(data, change):
    assert agreement_with_labels(data, CHANGES[change]) >= 0.9


@pytest.fixture(scope="module")
def voices(data):
    return readers(data)


@pytest.mark.parametrize(
    ("gain_db", "reverberation_s", "least"),
    [(0, 0, 0.95), (30, 0, 0.95), (-30, 0, 0.95), (0, 0.4, 0.9)],
)
def test_two_readers_are_told_apart_with_crosstalk_at_minus_15_db(
    voices, gain_db, reverberation_s, least
):
    first, second = one_room(voices, -15, reverberation_s)
    alone, together = told_apart(voices, detect(first, second * 10 ** (gain_db / 20)))
    assert alone >= least
    assert together >= 0.8


def test_each_microphone_judged_alone_would_take_that_crosstalk_for_speech(voices):
    found = np.vstack([detect(sound) for sound in one_room(voices, -15)])
    assert told_apart(voices, found)[0] < 0.1


def room_of(n_people, seconds):
    """The planted envelopes, and what microphones with crosstalk and unlike gains make of them."""
    dyad = Dyad(3, n_people)
    rng = np.random.default_rng(1)
    planted = np.array([dyad.envelope(p, np.arange(seconds * 128) / 128) for p in range(n_people)])
    powers = np.where(np.eye(n_people), 1, 10**-1.5) @ planted**2 + 1e-7
    gains = np.logspace(-1, 1, n_people)[:, None]
    return planted, gains * np.sqrt(powers) * rng.lognormal(0, 0.1, powers.shape)


def wrong_share(planted, found):
    """Speech that was missed, and speech found where none was planted for a quarter of a second."""
    recent = signal.lfilter(np.ones(32), 1, planted) > 0
    return ((planted > 0.05) & ~found | found & ~recent).any(axis=0).mean()


@pytest.mark.parametrize("n_people", [3, 8])
def test_several_people_in_one_room_are_told_apart(n_people):
    planted, envelopes = room_of(n_people, 96)
    assert wrong_share(planted, VoiceActivityDetector(n_people).push(envelopes)) < 0.03


def test_a_gain_that_is_turned_up_by_12_db_is_followed_within_two_minutes():
    planted, envelopes = room_of(2, 240)
    envelopes[0, 60 * 128 :] *= 4
    found = VoiceActivityDetector(2).push(envelopes)
    assert wrong_share(planted[:, 180 * 128 :], found[:, 180 * 128 :]) < 0.02


def test_the_answer_depends_neither_on_later_sound_nor_on_how_it_is_cut():
    _, envelopes = room_of(2, 20)
    envelopes[0, 700:900] = np.nan
    whole = VoiceActivityDetector(2).push(envelopes)
    detector = VoiceActivityDetector(2)
    pieces = [detector.push(envelopes[:, a:b]) for a, b in cuts(envelopes.shape[1], 40, seed=2)]
    assert np.array_equal(np.hstack(pieces), whole)
    assert not whole[0, 700:900].any()
    assert whole[:, 900:].mean(axis=1).min() > 0.2


@pytest.mark.parametrize(("pause_s", "stretches"), [(0.09, 1), (0.15, 2)])
@pytest.mark.parametrize("floor", [0, 1e-4])
def test_a_segment_of_speech_ends_at_a_pause_of_more_than_100_ms(pause_s, stretches, floor):
    envelope = floor + 0.1 * within([(0.5, 0.7), (2, 3), (3 + pause_s, 4)], 5 * 128)
    (found,) = VoiceActivityDetector(1).push(envelope[None])[:, 200:]
    assert (np.diff(found.astype(int)) == 1).sum() == stretches


@pytest.mark.parametrize("kind", ["zeros", "hiss", "hum", "low noise", "clicks"])
def test_a_microphone_that_nobody_speaks_into_finds_no_speech(kind):
    hiss = 1e-3 * noise(20 * 16_000)
    at = np.arange(20 * 16_000)
    sound = {
        "zeros": 0 * hiss,
        "hiss": hiss,
        "hum": hiss + 0.02 * np.sin(2 * np.pi * 100 * at / 16_000),
        "low noise": signal.lfilter([1], [1, -0.96], hiss),
        "clicks": hiss + 0.3 * (at % 16_000 == 8000),
    }[kind]
    assert VoiceActivityDetector(1).push(features(sound)).mean() < 0.01
