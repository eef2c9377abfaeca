"""One session in which site a's engine and monitor are killed, and its audio process hangs."""

import csv
import json
import os
import re
import urllib.request

import numpy as np
import psutil
import pylsl
import pytest
import soundfile

from dyadlink.notices import Code
from dyadlink.site.control.server import ControlRequest, send_command
from rig import jack
from rig.browser import monitor_url
from rig.commands import run_dyadlink
from rig.exporting import export
from rig.jack import Jack
from rig.lab import PARTICIPANTS, SIMULATED, Lab, Xdf, read_summary, read_table
from rig.notices import select
from rig.waiting import wait_for

CARD = 'audio = { device = "sys", host_api = "JACK", block = 2048 }\n'
CARD += 'amplifiers.eeg = { driver = "simulated" }'
REST = PARTICIPANTS + "[stimuli.early]\ntone_hz = 500\n[stimuli.late]\ntone_hz = 500\n"
LATE_S = range(5, 120, 2)
DIRECTLY = urllib.request.build_opener(urllib.request.ProxyHandler({}))
ALPHA = ("interbrain", "p1", "p2", "alpha")


def command(*words, **more):
    """Gives the time in the session at which it took effect."""
    return float(re.search(r"-?\d+\.\d+", send_command("a", ControlRequest(*words, **more)))[0])


def read_status(site):
    with DIRECTLY.open(monitor_url(site.said) + "api/status") as answer:
        return json.load(answer)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    if missing := jack.what_is_missing():
        pytest.skip(missing)
    with (
        Jack(2048, name="dyadlink-supervision") as server,
        Lab(tmp_path_factory.mktemp("supervision")) as lab,
    ):
        # b has a file, so that it is never silent.
        soundfile.write(lab.folder / "noise.wav", jack.speech_band_noise(240), jack.SFREQ)
        talker = SIMULATED.replace("simulated = true", 'file = "noise.wav"')
        session = lab.session(CARD, talker, REST)
        a, b = lab.run(session, "a", environment=server.environment), lab.run(session, "b")
        a.wait_for_notice(Code.SESSION_STARTED)
        command("mark", "block story")
        read_status(a)  # which starts the monitor's process
        (found,) = pylsl.resolve_byprop("name", "a synchrony", timeout=60)
        inlet = pylsl.StreamInlet(found, recover=True)
        at = inlet.info(30).get_channel_labels().index(" ".join(ALPHA))

        def next_value_s():
            sample, _ = inlet.pull_sample(0.1)
            return sample and np.isfinite(sample[at]) and sample[0]

        wait_for(next_value_s, "a first value")
        engine, audio = a.child("engine"), a.child("audio process")
        lab.muted_s = command("mute", "p2", value=1)
        command("gain", "p2", value=-6)
        audio.suspend()
        command("play", "early")
        # How soon the sound is back depends on the machine's load.
        lab.due_s = np.array([command("play", "late", at_s=lab.muted_s + s) for s in LATE_S])
        engine.kill()
        a.child("monitor").kill()
        b.child("audio process").kill()
        a.wait_for_notice(Code.STIMULUS_NOT_PLAYED, '"early"')
        lab.late_s = min(lab.due_s[lab.due_s > command("mark", "back") + 1.5])
        a.wait_for_cleared(Code.ENGINE_DOWN)
        a.wait_for_cleared(Code.MONITOR_DOWN)
        for site in (a, b):
            site.wait_for_cleared(Code.AUDIO_PROCESS_DOWN)
        lab.status = read_status(a)
        wait_for(lambda: (next_value_s() or 0) > lab.late_s + 0.5, "values on the same inlet")
        lab.unmuted_s = command("mute", "p2", value=0)
        wait_for(lambda: (next_value_s() or 0) > lab.unmuted_s + 1.5, "some more sound")
        lab.policies = [os.sched_getscheduler(child.pid) for child in a.children()]
        lab.is_audio_gone = not psutil.pid_exists(audio.pid)
        inlet.close_stream()
        for site in (a, b):
            site.press_ctrl_c()
        a.wait_to_end()
        lab.problems = a.notices(is_problem=True, site=None)
        b.wait_to_end()
    lab.recording = Xdf(lab.folder / "a/a.xdf")
    return lab


def heard(run):
    """Seconds in the session, and the sound."""
    sound, _ = soundfile.read(run.folder / "a/a_heard-by-p1.wav")
    stamps_s, frames = run.recording["heard by p1"]
    return np.interp(np.arange(len(sound)), frames[:, 0], stamps_s) - run.recording.start_s, sound


def test_all_are_reported_and_the_brain_data_are_whole(run):
    assert "SIGKILL" in select(run.problems, Code.ENGINE_DOWN)[0].message
    assert "3 s" in select(run.problems, Code.AUDIO_PROCESS_DOWN)[0].message
    assert "SIGKILL" in select(run.problems, Code.MONITOR_DOWN)[0].message
    assert len(run.status["sites"]) == 2
    assert run.is_audio_gone
    assert os.SCHED_RR not in run.policies
    seconds = read_summary(run.folder / "a/results")["seconds"]
    assert len(run.recording["a eeg"][0]) == pytest.approx(500 * seconds, abs=1)


def test_a_muted_microphone_stays_muted_and_comes_back_at_its_gain(run):
    times_s, sound = heard(run)
    has_no_tone = (times_s - run.due_s[0] + 0.2) % LATE_S.step > 0.6
    is_muted = has_no_tone & (times_s > run.muted_s + 1) & (times_s < run.unmuted_s - 0.1)
    assert is_muted.sum() > jack.SFREQ / 2
    assert not sound[is_muted].any()
    # Its level is 0.1. A busy machine makes dropouts, so the loudest tenth of a second counts.
    after = sound[has_no_tone & (times_s > run.unmuted_s + 0.3)]
    levels = after[: len(after) // 4800 * 4800].reshape(-1, 4800).std(axis=1)
    assert levels.max() == pytest.approx(0.05, rel=0.2)


def test_a_stimulus_after_the_hole_is_played_and_one_within_it_is_named(run):
    onsets = [(s, text) for s, text in run.recording.texts("markers") if "stimulus" in text]
    assert {text for _, text in onsets} == {"stimulus late at a"}
    errors_s = abs(np.array([s for s, _ in onsets])[:, None] - run.recording.start_s - run.due_s)
    assert errors_s.min(axis=1).max() < 0.5
    assert run.late_s in run.due_s[errors_s.argmin(axis=1)]


def test_the_hole_is_logged_and_the_export_puts_the_sound_after_it_in_its_place(run):
    times_s, _ = heard(run)
    holes = {e["subject"]: e for _, e in run.recording.events("audio") if e["what"] == "hole"}
    assert holes["heard by p1"]["value"] == pytest.approx(np.diff(times_s).max(), abs=0.001)
    assert holes["spoken by p1"]["value"] > 3

    sites, out = (run.folder / "a", run.folder / "b"), run.folder / "export"
    first_s = (
        export(run.folder, output=out.name, sources=sites)[1]["start_s"] - run.recording.start_s
    )
    (path,) = out.rglob("*heard-by-p1*")
    sound, sfreq = soundfile.read(path)
    muted = round((run.muted_s + 1 - first_s) * sfreq)
    onset_s = first_s + (muted + np.argmax(abs(sound[muted:]) > 1e-4)) / sfreq
    marked_s = min(s for s, text in run.recording.texts("markers") if "stimulus" in text)
    assert onset_s == pytest.approx(marked_s - run.recording.start_s, abs=0.002)

    # b's file went on from where the session had got to.
    (path,) = out.rglob("*spoken-by-p2*")
    spoken, played = soundfile.read(path)[0], soundfile.read(run.folder / "noise.wav")[0]
    at, ahead = round(run.unmuted_s * sfreq), round(first_s * sfreq)
    np.testing.assert_allclose(spoken[at - ahead :][:4800], played[at:][:4800], atol=1e-3)


def test_the_table_has_every_window_and_the_means_say_what_they_cover(run):
    results = run.folder / "a/results"
    summary = read_summary(results)
    from_s, (times_s, plv) = summary["means_from_s"], read_table(results)[ALPHA]
    assert 4 <= from_s < run.unmuted_s
    np.testing.assert_array_equal(times_s, 4 + 0.125 * np.arange(len(times_s)))
    assert times_s[-1] == pytest.approx(summary["seconds"], abs=0.125)
    assert np.isnan(plv[(times_s > from_s) & (times_s < from_s + 4)]).all()
    assert summary["trf"]["p1"]["always"]["seconds"] <= summary["seconds"] - from_s

    with (results / "after-restart-1/means.tsv").open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    block = next(row for row in rows if row["over"] == "block")
    assert (block["name"], block["block"]) == ("story", "1")
    assert 0 < int(block["windows"]) <= summary["seconds"] - from_s - 3

    run_dyadlink("replay", run.folder / "a", "--output", run.folder / "replay")
    replayed = read_table(run.folder / "replay/results")[ALPHA][1]
    # The other site may have stopped a little sooner.
    assert np.isfinite(replayed[times_s < run.unmuted_s + 1]).all()
    last = np.flatnonzero(np.isfinite(plv))[-1]
    assert times_s[last] > from_s
    assert plv[last] == pytest.approx(replayed[last], abs=0.02)
