import pickle

import numpy as np
import pytest
from scipy import signal

from dyadlink.analysis_online.speech.dialogue import UNKNOWN, Dialogue
from dyadlink.analysis_online.trf.conditions import CONDITIONS, suppression
from dyadlink.config import Analysis
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Signal
from rig.engine_driver import VOICE_A, VOICE_B, A, follower, part
from rig.talking import condition_trfs_for, hops, layout_of, respond, simulated, within

VOICE_C = Signal("spoken", "c")
EARS_A = Signal("heard", "a")


def voice(spans_s, seconds, seed):
    """An envelope that never dips for longer than 50 ms within its spans."""
    loud = within(spans_s, seconds * 128) & (np.arange(seconds * 128) % 128 // 6 != 10)
    return (1e-4 + loud * np.random.default_rng(seed).uniform(0.05, 0.15, len(loud)))[None]


@pytest.fixture(scope="module")
def conversation():
    dyad, data = simulated(100, rendered=True)
    return dyad, data, *respond(data)


@pytest.mark.parametrize(("person", "name"), [(0, "a"), (1, "b")])
def test_the_simulated_dyad_has_the_planted_trf_when_listening_and_none_when_speaking(
    conversation, person, name
):
    dyad, _, trfs, said = conversation
    heard = trfs[name]["listening"]
    own = trfs[name]["speaking"]
    assert list(trfs[name]) == list(CONDITIONS)
    assert min(heard.seconds, own.seconds) > 20
    assert heard.r > 0.25
    assert abs(own.r) < 0.05
    curve = dyad.brain(person, 128, 16).response_pattern @ heard.weights
    assert heard.lags_s[curve.argmax()] == pytest.approx(0.125, abs=0.008)
    assert np.corrcoef(curve, dyad.trf(heard.lags_s))[0, 1] > 0.7
    assert abs(own.weights).max() < 0.2 * abs(heard.weights).max()
    assert np.isnan(said[100].suppression[name].contrast)
    contrast, error = said[-1].suppression[name]
    assert contrast > max(0.25, 5 * error)


def test_brains_that_follow_their_own_voice_too_show_no_suppression():
    trfs, _ = respond(simulated(100, suppression=0.0)[1])
    for by_condition in trfs.values():
        contrast, error = suppression(by_condition)
        assert by_condition["speaking"].r > 0.2
        assert abs(contrast) < min(0.1, 3 * error)


@pytest.mark.slow
def test_each_of_three_people_follows_both_partners():
    trfs, _ = respond(simulated(100, "abc", n_channels=8)[1])
    for by_condition in trfs.values():
        heard = by_condition["listening"]
        own = by_condition["speaking"]
        assert heard.seconds > 1.5 * own.seconds > 15
        assert heard.r > 0.25 > 0.1 > abs(own.r)


def test_the_published_prediction_is_the_one_that_is_scored(conversation):
    _, data, trfs, said = conversation
    predicted, observed = (
        np.hstack([getattr(hop.predictions["a"], what) for hop in said])
        for what in ("predicted", "observed")
    )
    made = ~np.isnan(predicted[0])
    r = [
        np.corrcoef(x, y)[0, 1] for x, y in zip(predicted[:, made], observed[:, made], strict=True)
    ]
    assert trfs["a"]["always"].r_by_channel == pytest.approx(r, abs=1e-6)
    assert trfs["a"]["always"].seconds == made.sum() / 128 > 95
    band = signal.sosfilt(signal.butter(3, (1, 8), "bandpass", fs=128, output="sos"), data[A])
    assert abs(observed - band)[:, 640:].max() < 1e-4 * band.std()


def test_a_prediction_does_not_depend_on_the_brain_data_that_it_predicts(conversation):
    _, data, _, said = conversation
    changed = part(data, 0, 160 * 16)
    changed[A] = np.hstack([data[A][:, : 159 * 16], -data[A][:, 159 * 16 : 160 * 16]])
    ours = respond(changed)[1][159].predictions["a"]
    theirs = said[159].predictions["a"]
    assert np.array_equal(ours.predicted, theirs.predicted)
    assert not np.array_equal(ours.observed, theirs.observed)


def test_the_running_r_falls_when_a_brain_stops_following_and_is_missing_in_a_gap():
    sound = np.random.default_rng(1).random((1, 70 * 128))
    brain = follower(sound, 13, 4, 0.3, 2)
    brain[:, 30 * 128 :] = follower(sound[:, ::-1], 13, 4, 0.3, 3)[:, 30 * 128 :]
    brain[:, 69 * 128 :] = np.nan
    r = [hop.predictions["a"].r for hop in respond({A: brain, VOICE_B: sound})[1]]
    assert r[30 * 8 - 1] > 0.55
    assert abs(r[69 * 8 - 1]) < 0.15
    assert np.isnan(r[69 * 8 :]).all()


def states_of_a(data):
    dialogue = Dialogue("a", layout_of(data), 77)
    return np.concatenate([dialogue.push(hop)[1]["a"] for hop in hops(data)])


@pytest.mark.parametrize("partners", [[VOICE_B], [EARS_A], [VOICE_B, VOICE_C]])
def test_a_state_counts_only_when_it_has_held_for_600_ms(partners):
    theirs = [(2, 4), (8, 11)]
    data = {VOICE_A: voice([(5, 7), (9, 12), (14, 14.4)], 17, 0)}
    for at, partner in enumerate(partners):
        data[partner] = voice(theirs[at :: len(partners)], 17, 1)
    states = states_of_a(data)
    for state, spans_s in enumerate(
        [
            [(0, 2), (4, 5), (7, 8), (12, 14), (14.4, 17)],
            [(2, 4), (8, 9)],
            [(5, 7), (11, 12)],
            [(9, 11)],
        ]
    ):
        # Speech is known 40 ms after it starts, and its end when the pause has lasted 100 ms.
        surely = within([(start + 0.74, stop) for start, stop in spans_s], len(states))
        at_most = within([(start + 0.6, stop + 0.14) for start, stop in spans_s], len(states))
        assert (states[surely] == state).all()
        assert not (states[~at_most] == state).any()


def test_a_microphone_with_a_gap_is_not_taken_for_silent():
    data = {VOICE_A: voice([], 10, 0), VOICE_B: voice([(2, 5)], 10, 1), VOICE_C: voice([], 10, 2)}
    data[VOICE_C][:, 128 : 8 * 128] = np.nan
    states = states_of_a(data)
    assert [states[128 * s] for s in (4, 7, 9)] == [1, UNKNOWN, 0]
    said = respond({A: np.ones((1, 1280)), **data})[1]
    assert [list(said[8 * s].speaking) for s in (4, 9)] == [["a", "b"], ["a", "b", "c"]]
    assert [said[8 * s].conditions.get("a") for s in (4, 7, 9)] == ["listening", None, "silence"]


def test_each_condition_is_fitted_to_its_own_samples_and_its_own_sound():
    """The brain follows at another lag in each, and hears the partner 5 samples late."""
    alone, own, both, nobody = (
        [(s + at, s + at + 4) for s in range(2, 66, 16)] for at in (0, 4, 8, 12)
    )
    mine = voice(own + both, 66, 1)
    theirs = voice(alone + both, 66, 2)
    ears = np.roll(theirs, 5) + 0.05 * np.random.default_rng(3).random(theirs.shape)
    planted = {
        "listening": (alone, ears, 10),
        "speaking": (own, mine, 20),
        "listening_overlap": (both, ears, 30),
        "speaking_overlap": (both, mine, 40),
        "silence": (nobody, ears, 50),
    }
    brain = sum(
        within(spans_s, 66 * 128) * np.roll(sound - signal.medfilt(sound, (1, 65)), lag)
        for spans_s, sound, lag in planted.values()
    )
    trfs, _ = respond({A: brain, VOICE_A: mine, VOICE_B: theirs, EARS_A: ears}, band=(1, 30))
    for condition, (_, _, lag) in planted.items():
        assert trfs["a"][condition].weights.argmax() + 1 == lag
        assert 10 < trfs["a"][condition].seconds < 12


@pytest.mark.parametrize("hop_s", [1 / 128, 2.0])
def test_any_hop_finds_the_response(hop_s):
    sound = np.random.default_rng(1).random((1, 14 * 128))
    data = {A: follower(sound, 16, 2, 0.1, 2), VOICE_B: sound}
    trf = respond(data, Analysis(hop_s=hop_s))[0]["a"]["always"]
    assert trf.lags_s[trf.weights.argmax(axis=1)].tolist() == [0.125, 0.125]
    assert trf.r > 0.7


def test_asking_for_the_trfs_changes_nothing_and_nothing_piles_up(conversation):
    _, data, trfs, _ = conversation
    condition_trfs = condition_trfs_for(data, Analysis())
    sizes = []
    for number, hop in enumerate(hops(data)):
        condition_trfs.push(hop)
        if number % 37 == 0:
            condition_trfs.trfs()
            sizes.append(len(pickle.dumps(condition_trfs._participants)))
    for condition, trf in condition_trfs.trfs()["a"].items():
        assert np.array_equal(trf.weights, trfs["a"][condition].weights)
        assert trf.r == trfs["a"][condition].r
    assert max(sizes[11:]) < 1.5 * max(sizes[:11])


def mel_listener(seconds):
    """Two channels that follow two bands at two lags."""
    sound = np.random.default_rng(4).normal(-50, 5, (17, seconds * 128))
    sound[0] = 10 ** (sound[0] / 20)
    brain = np.vstack([follower(sound[3:4], 10, 1, 1, 5), follower(sound[12:13], 20, 1, 1, 6)])
    return {A: brain * [[1e-6], [1e-14]], VOICE_B: sound}


def test_a_mel_trf_finds_each_channels_band_and_lag_in_volts_and_teslas():
    trfs, said = respond(mel_listener(60), mel=True, length_s=0.2)
    trf = trfs["a"]["always-mel"]
    assert trf.weights.shape == (2, 16, 26)
    assert [np.unravel_index(w.argmax(), w.shape) for w in trf.weights] == [(2, 9), (11, 19)]
    assert said[-1].predictions["a"].r_by_channel.min() > 0.9
    assert trf.r > 0.7 > 0.1 > abs(trfs["a"]["always"].r)


def test_mel_trfs_without_mel_bands_are_refused():
    data = mel_listener(1)
    with pytest.raises(DyadlinkError, match='"b spoken" has only an envelope'):
        respond({A: data[A], VOICE_B: data[VOICE_B][:1]}, mel=True)
