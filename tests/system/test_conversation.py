"""Real speech through PortAudio and JACK between two sites, measured from outside."""

import contextlib

import numpy as np
import pytest
import soundfile
import soxr
from scipy import signal

from dyadlink.notices import Code
from dyadlink.site.control.server import ControlRequest, send_command
from rig import jack
from rig.jack import SFREQ, Jack
from rig.lab import Lab, Xdf, read_summary, read_table

pytestmark = pytest.mark.alone

# A shared virtual machine can stand still for 30 ms, so this has long blocks and room to spare.
# benchmarks/ is where the smallest delay is measured.
BLOCK, DELAY_MS = 2048, 320
TONES = 9
SITE = f'audio = {{ device = "system", host_api = "JACK", block = {BLOCK} }}\n'
SITE += 'amplifiers.eeg = { driver = "simulated" }'
REST = f"""
[participants]
p1 = {{ site = "a", amplifier = "eeg" }}
p2 = {{ site = "b", amplifier = "eeg" }}
[experimenters]
host = {{ site = "a" }}
[audio]
delay_ms = {DELAY_MS}
[stimuli.beep]
tone_hz = 500
ramp_s = 0
"""


@contextlib.contextmanager
def sound_server():
    if missing := jack.what_is_missing():
        pytest.skip(missing)
    with Jack(BLOCK, patient=True) as server:
        yield server


def start_sites(lab, server, session):
    """Gives the sites and their JACK clients, which are named in the order in which they come."""
    sites = []
    for name in "ab":
        sites.append(lab.run(session, name, environment=server.environment))
        server.wait_for_clients(len(sites))
    for site in sites:
        site.wait_for_notice(Code.SESSION_STARTED)
    return sites, server.clients()


@pytest.fixture(scope="module")
def talk(tmp_path_factory, data):
    """One session, in which everything is said and done that the tests then look at."""
    sound, sfreq = soundfile.read(data / "speech/reader-female.flac", 8 * 16_000, dtype="float32")
    with sound_server() as server, Lab(tmp_path_factory.mktemp("talk")) as lab:
        lab.speech, noise = 0.5 * soxr.resample(sound, sfreq, SFREQ), jack.speech_band_noise(2)
        sites, (a, b) = start_sites(lab, server, lab.session(SITE, SITE, REST))
        ears = [f"{a}:out_0", f"{b}:out_0", f"{b}:out_1", f"{a}:out_2"]
        # Listening to the site that it feeds would put the meter in a loop, and add a block.
        lab.forth = server.measure(lab.speech, f"{a}:in_0", ears[1:3])
        lab.back = server.measure(lab.speech, f"{b}:in_0", ears)

        def levels_after(command, port):
            if command:
                lab.dyadlink(*command.split(), "--site", "a" if "talkback" in command else "b")
            heard = server.measure(noise, port, ears).sound[:, SFREQ // 2 : -SFREQ // 10]
            return heard.std(axis=1) / noise.std()

        lab.levels = {
            command: levels_after(command, f"{a}:in_{jack_number}")
            for command, jack_number in [
                ("", 1),
                ("talkback on", 1),
                ("gain p1 -6", 0),
                ("mute P1", 0),
            ]
        }
        lab.refusal = lab.dyadlink("play", "bep", "--site", "a", code=1)

        def play():
            now_s = float(send_command("b", ControlRequest("mark", "tones")).split()[2])
            for number in range(TONES):
                send_command(
                    "ab"[number % 2],
                    ControlRequest("play", "beep", at_s=now_s + 2 + 0.705 * number),
                )

        lab.tone = server.measure(np.zeros(10 * SFREQ), None, ears, meanwhile=play)
        lab.dyadlink("play", "beep", "--site", "b")
        lab.latency_s = server.playback_latency_s()
        for site in sites:
            site.press_ctrl_c()
        for site in sites:
            site.wait_to_end()
        lab.recordings = {site: Xdf(lab.folder / site / f"{site}.xdf") for site in "ab"}
    return lab


def typical(errors):
    """The size that a third of the errors stay under. A fault of ours would be in all of them.

    The dummy driver's clock jumps whenever the computer stands still, and with blocks this long
    it takes a second to be sure of that.
    """
    return np.nanquantile(np.abs(errors), 1 / 3)


def lag_of(sent, heard):
    return int(signal.correlate(heard, sent).argmax()) - (len(sent) - 1)


def intact_share(sent, heard):
    """Of the 20 ms frames in which there is speech.

    The meter matches to a whole sample, and half of one spoils a hiss. A fixed delay falls anywhere
    between two, so what was sent is also tried at the quarters.
    """
    quarters = soxr.resample(sent, SFREQ, 4 * SFREQ).reshape(-1, 4).T
    delays_ms = np.fmax.reduce([jack.score(shifted, heard) for shifted in quarters])
    starts = SFREQ + jack.FRAME * np.arange(len(delays_ms)) - lag_of(sent, heard)
    loud = np.array([sent[start : start + jack.FRAME].std() for start in starts]) > 0.005
    assert loud.sum() > 100
    return np.isfinite(delays_ms[loud]).mean()


def test_speech_crosses_both_ways_intact_at_unity_gain_and_never_comes_back(talk):
    at_a, at_b, _, experimenter = talk.back.sound
    for heard in (talk.forth.sound[0], at_a, experimenter):
        assert intact_share(talk.speech, heard) > 0.9
        assert heard.std() / talk.speech.std() == pytest.approx(1, abs=0.1)
    assert not at_b.any()
    np.testing.assert_array_equal(*talk.forth.sound)


def test_the_fixed_delay_is_the_cards_latencies_and_what_is_measured_between_the_ports(talk):
    logged = {
        (site, event["what"]): event["value"]
        for site, recording in talk.recordings.items()
        for _, event in recording.events("audio")
    }
    between_ports_s = jack.score(talk.speech, talk.forth.sound[0]) / 1000
    whole_s = logged["a", "capture latency"] + between_ports_s + logged["b", "playback latency"]
    # JACK calls a after b and the meter, which makes a's stamps late by their work.
    assert typical(whole_s - DELAY_MS / 1000) < 0.003


def test_talkback_gain_and_mute_act_at_every_site(talk):
    np.testing.assert_allclose(talk.levels[""][:2], 0, atol=1e-6)
    np.testing.assert_allclose(talk.levels["talkback on"][:2], 1, atol=0.1)
    np.testing.assert_allclose(talk.levels["gain p1 -6"][[1, 3]], 0.5, atol=0.05)
    np.testing.assert_allclose(talk.levels["mute P1"], 0, atol=1e-6)
    for recording in talk.recordings.values():
        texts = [text for _, text in recording.texts("markers")]
        assert texts[:3] == ["talkback host on", "gain p1 -6 dB", "mute p1 on"]
        applied = [(e["action"], e["subject"], e["value"]) for _, e in recording.events("control")]
        assert applied[:4] == [
            ("delay", "", 0),
            ("talkback", "host", 1),
            ("gain", "p1", -6),
            ("mute", "p1", 1),
        ]
        assert texts.count("play beep") == TONES + 1
    assert 'Did you mean "beep"?' in talk.refusal


def test_a_tone_leaves_both_sites_together_and_when_their_markers_say(talk):
    onsets = np.array([jack.onsets(ear) for ear in talk.tone.sound[:2]])
    assert onsets.shape == (2, TONES)
    assert typical(onsets[0] - onsets[1]) / SFREQ < 0.001
    assert typical(np.diff(onsets[0]) / SFREQ - 0.705) < 0.001
    for recording in talk.recordings.values():
        for site, frames in zip("ab", onsets, strict=True):
            markers = recording.texts("markers")
            marked_s = [at_s for at_s, text in markers if text == f"stimulus beep at {site}"]
            sounded_s = [talk.tone.time_s(frame) + talk.latency_s for frame in frames]
            assert typical(np.subtract(marked_s[:TONES], sounded_s)) < 0.001


def test_the_recording_holds_exactly_what_was_spoken_and_heard_and_the_engine_uses_it(talk):
    heard, sfreq = soundfile.read(talk.folder / "b/b_heard-by-p2.wav", dtype="float32")
    at_the_port = talk.forth.sound[1][: -2 * BLOCK]
    first = lag_of(at_the_port, heard)
    np.testing.assert_array_equal(heard[first : first + len(at_the_port)], at_the_port)
    spoken, _ = soundfile.read(talk.folder / "a/a_spoken-by-p1.wav", dtype="float32")
    said = talk.speech[: -2 * BLOCK]
    np.testing.assert_array_equal(spoken[lag_of(said, spoken) :][: len(said)], said)

    stamps_s, frames = talk.recordings["b"]["heard by p2"]
    checked = np.arange(0, len(at_the_port), SFREQ // 2)
    sounded_s = [talk.forth.time_s(frame) + talk.latency_s for frame in checked]
    assert sfreq == SFREQ
    assert typical(np.interp(first + checked, frames[:, 0], stamps_s) - sounded_s) < 0.001
    assert np.isfinite(
        read_table(talk.folder / "a/results")["brain_audio", "p1", "p2", "theta"][1]
    ).any()
    assert read_summary(talk.folder / "a/results")["trf"]["p2"]["always"]["seconds"] > 10
