import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dyadlink.streaming.audio.mixer import Limiter, Mixer
from dyadlink.streaming.audio.routing import Routing
from dyadlink.streaming.messages import Control
from rig.simulated_audio import noise, session_with

SFREQ = 16_000
# Site a's listeners, who are the rows of what is heard.
P1 = 0
E1 = 1
EXPERIMENTER = '[experimenters.e1]\nsite = "a"\n'


def mix(sounds, controls=(), settings="", block=100):
    """What p1 and e1 hear of the named sources, and p2's part in what p1 hears."""
    session = session_with(EXPERIMENTER + settings)
    routing = Routing(session)
    mixer = Mixer(routing.mix(["p1", "e1"]), SFREQ, session.audio.limit_db)
    silence = 0 * next(iter(sounds.values()))
    sources = np.array([sounds.get(name, silence) for name in routing.sources], dtype=np.float32)
    waiting = list(controls)
    heard = []
    for at in range(0, len(silence), block):
        while waiting and waiting[0].time_s * SFREQ <= at:
            routing.apply(waiting.pop(0))
            mixer.set_mix(routing.mix(["p1", "e1"]))
        mixed = mixer.process(sources[:, at : at + block])
        voice = mixer.voices([P1], [routing.sources.index("p2")], mixed.shape[1])
        heard.append(np.vstack((mixed, voice)))
    return np.hstack(heard)


def tone(seconds, peak=0.3):
    return peak * np.cos(2 * np.pi * 100 * np.arange(seconds * SFREQ) / SFREQ)


def test_sound_fades_in_over_half_a_second():
    heard = mix({"p2": np.full(SFREQ, 0.5)})[P1]
    assert heard[: SFREQ // 20].max() < 0.015
    assert 0 <= np.diff(heard).min() < np.diff(heard).max() < 0.0002
    assert (heard[SFREQ // 2 :] == 0.5).all()


def test_real_speech_passes_bit_for_bit(data):
    speech, _ = soundfile.read(data / "speech" / "reader-male.flac", 10 * SFREQ, dtype="float32")
    speech *= 0.7 / abs(speech).max()
    assert np.array_equal(mix({"p2": speech})[P1, SFREQ:], speech[SFREQ:])


@pytest.mark.parametrize(
    ("source", "controls", "gains"),
    [
        ("p2", [Control(1, "mute", "p2", value=1), Control(2, "mute", "p2")], [1, 0, 1]),
        ("e1", [Control(1, "talkback", "e1", value=1), Control(2, "talkback", "e1")], [0, 1, 0]),
        ("p2", [Control(1, "gain", "p2", value=-20), Control(2, "gain", "p2")], [1, 0.1, 1]),
        # Half a period of the tone, which is the worst delay to change by.
        ("p2", [Control(1, "delay", value=105), Control(2, "delay")], [1, -1, 1]),
        ("p2", [Control(1, "mute", "p2", value=1), Control(1.005, "mute", "p2")], [1, 1, 1]),
    ],
    ids=["mute", "talkback", "gain", "delay", "a change of mind"],
)
def test_a_control_takes_effect_within_50_ms_without_a_click(source, controls, gains):
    said = tone(3)
    heard = mix({source: said}, controls)[P1]
    assert abs(np.diff(heard)).max() < 1.15 * abs(np.diff(said)).max()
    for start_s, gain in zip((0.5, 1.05, 2.05), gains, strict=True):
        span = slice(round(start_s * SFREQ), int(start_s + 1) * SFREQ)
        assert abs(heard[span] - gain * said[span]).max() < 1e-6


@pytest.mark.parametrize(("delay_ms", "block"), [(0.0625, 16), (250, 100), (5000, 4096)])
def test_the_added_delay_is_exact_and_only_between_participants(delay_ms, block):
    # Long enough for the delay line to wrap round.
    said = np.random.default_rng(0).uniform(-0.3, 0.3, 15 * SFREQ).astype(np.float32)
    heard = mix({"p2": said}, settings=f"[audio]\nadded_delay_ms = {delay_ms}", block=block)
    frames = round(delay_ms * SFREQ / 1000)
    assert np.array_equal(heard[P1, frames:][SFREQ:], said[SFREQ:-frames])
    assert np.array_equal(heard[E1, SFREQ:], said[SFREQ:])


def test_what_is_said_while_muted_does_not_come_out_of_the_added_delay_later():
    controls = [Control(1, "mute", "p2", value=1), Control(3, "mute", "p2")]
    said = tone(5)
    heard = mix({"p2": said}, controls, "[audio]\nadded_delay_ms = 800")[P1]
    assert not heard[round(1.05 * SFREQ) : round(3.8 * SFREQ)].any()
    assert abs(heard[round(3.85 * SFREQ) :] - said[round(3.85 * SFREQ) :]).max() < 1e-6
    assert abs(np.diff(heard)).max() < 1.15 * abs(np.diff(said)).max()


def test_a_voice_alone_is_what_was_heard_through_fades_changes_and_limiting():
    controls = [Control(1, "delay", value=100), Control(2, "gain", "p2", value=20)]
    heard, _, voice = mix({"p2": noise(SFREQ)}, controls)
    assert abs(heard).max() > 0.7
    assert abs(voice - heard).max() < 1e-6


def test_the_limiter_turns_down_one_listener_smoothly_and_then_lets_go():
    said = tone(3).astype(np.float32)
    shout = tone(3, peak=5)
    shout[:SFREQ] = shout[2 * SFREQ :] = 0
    routes = '[[audio.routes]]\nfrom = "stimuli"\nto = "p1"\ngain_db = "off"'
    heard = mix({"p2": said, "stimuli": shout}, settings=routes)
    loud = slice(round(1.1 * SFREQ), 2 * SFREQ)
    assert 0.7 < abs(heard[E1]).max() <= 10 ** (-3 / 20)
    # Clipping would give 0.93.
    assert np.corrcoef(heard[E1, loud], shout[loud])[0, 1] > 0.995
    assert np.array_equal(heard[E1, round(2.25 * SFREQ) :], said[round(2.25 * SFREQ) :])
    assert np.array_equal(heard[P1, SFREQ // 2 :], said[SFREQ // 2 :])


@given(
    blocks=st.lists(arrays(np.float32, st.tuples(st.just(2), st.integers(1, 64))), max_size=5),
    limit_db=st.floats(-60, 0),
)
def test_no_sample_passes_the_limit(blocks, limit_db):
    limit = 10 ** (limit_db / 20)
    limiter = Limiter(2, limit, release_frames=100)
    for block in blocks:
        assert float(abs(limiter.apply(block)).max()) <= limit
