"""Markers from a lab's programs, through two running sites."""

import json
import signal
import subprocess
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pylsl
import pytest

from dyadlink.acquisition.markers import FORGET_S
from dyadlink.notices import Code
from rig.browser import monitor_url
from rig.lab import Lab, Xdf
from rig.waiting import wait_for

NO_BRAINS = '[participants]\np1 = { site = "a" }\np2 = { site = "b" }\n'
AT_ONCE = 20
SCRIPT = """
import sys, pylsl
name = "script " + sys.argv[1]
outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", name))
outlet.wait_for_consumers(60)
for k in range(3):
    outlet.push_sample([f"{sys.argv[1]} {sys.argv[2]} {k}"])
sys.stdin.read()
"""


def sender(name):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", name))


def recorded(lab, site):
    return Xdf(lab.folder / site / f"{site}.xdf").texts("markers")


def end(*sites):
    for site in sites:
        site.press_ctrl_c()
    for site in sites:
        site.wait_to_end()


def test_a_marker_sent_the_moment_the_session_starts_is_at_both_sites_once(lab):
    senders = [sender(f"script {number}") for number in range(AT_ONCE)]
    # Both sites see these streams, as on one network.
    session = lab.session(rest=NO_BRAINS)
    a, b = lab.run(session, "a"), lab.run(session, "b")
    a.wait_for_notice(Code.SESSION_STARTED)
    sent = [(pylsl.local_clock(), f"{n}.{k}") for n in range(AT_ONCE) for k in range(5)]
    for stamp_s, text in sent:
        senders[int(text.partition(".")[0])].push_sample([text], stamp_s)
    (found,) = pylsl.resolve_byprop("name", "b markers", timeout=20)
    inlet = pylsl.StreamInlet(found)
    inlet.info(10)
    inlet.open_stream(10)
    before_s = pylsl.local_clock()
    assert "Marked at" in lab.dyadlink("mark", "a <note> & more", "--site", "a")
    (text,), stamp_s = inlet.pull_sample(20)
    while text in (earlier for _, earlier in sent):  # they may still have been on their way
        (text,), stamp_s = inlet.pull_sample(20)
    assert text == "a <note> & more"
    assert before_s < stamp_s < pylsl.local_clock()
    assert "Site b is already running" in lab.run(session, "b").wait_to_end(code=1)
    assert "Several sites run here: a, b" in lab.dyadlink("mark", "x", code=1)
    end(a, b)
    for site in "ab":
        *markers, _ = sorted(recorded(lab, site), key=lambda marker: marker[1])
        sent.sort(key=lambda marker: marker[1])
        assert [text for _, text in markers] == [text for _, text in sent]
        assert [at_s for at_s, _ in markers] == pytest.approx([at_s for at_s, _ in sent], abs=0.002)


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    """One session with a listed stream at each site. That of b ends, and then a is suspended."""
    cues = sender("cues")
    trials = sender("trials")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def verdict(level):
        with direct.open(monitor_url(a.said) + "api/status") as answer:
            recording = json.load(answer)["verdicts"]["recording"]
        return recording["level"] == level and recording

    with Lab(tmp_path_factory.mktemp("listed")) as lab:
        session = lab.session('markers = ["cues"]', 'markers = ["trials"]', NO_BRAINS)
        a, b = lab.run(session, "a"), lab.run(session, "b")
        a.wait_for_notice(Code.SESSION_STARTED)
        wait_for(lambda: verdict("good"), "a good verdict")
        del trials
        lab.verdict = wait_for(lambda: verdict("bad"), "a bad verdict", 30)

        a.popen.send_signal(signal.SIGSTOP)
        until_s = pylsl.local_clock() + FORGET_S + 1
        wait_for(lambda: pylsl.local_clock() > until_s, "LSL to forget the stream")
        for number in range(2000):
            cues.push_sample([str(number)])
        a.popen.send_signal(signal.SIGCONT)
        at_b = lab.folder / "b/b.xdf"
        wait_for(lambda: b"\x041999" in at_b.read_bytes(), "the last marker", 20)
        end(a, b)
        lab.gone_at_a = a.notices(Code.MARKER_STREAM_GONE, site=None)
        lab.said_at_b = b.said
    return lab


def test_markers_that_come_while_a_site_is_suspended_are_kept(listed):
    assert not listed.gone_at_a
    assert [text for _, text in recorded(listed, "a")] == list(map(str, range(2000)))


def test_the_monitor_does_not_call_it_recorded_when_a_listed_stream_has_gone(listed):
    assert listed.verdict["detail"] == "Nothing is written of markers from trials at b."
    assert "re-connecting" not in listed.said_at_b  # liblsl's own line


def test_a_hundred_senders_that_come_and_close_leave_exactly_what_they_sent(lab):
    session = lab.session(b="markers = []", rest=NO_BRAINS)
    a, b = lab.run(session, "a"), lab.run(session, "b")
    b.wait_for_notice(Code.SESSION_STARTED)
    (found,) = pylsl.resolve_byprop("name", "b markers", timeout=20)
    inlet, arrived, lock = pylsl.StreamInlet(found), set(), threading.Lock()
    inlet.info(10)
    inlet.open_stream(10)

    def has_arrived(text):
        with lock:
            arrived.update(text for (text,) in inlet.pull_chunk()[0])
            return text in arrived

    def script(number):
        """It is started ten times under one name, as a lab's script is for each block."""
        for cycle in range(10):
            command = [sys.executable, "-c", SCRIPT, str(number), str(cycle)]
            with subprocess.Popen(command, stdin=subprocess.PIPE):
                # LSL's sender drops what it has not yet sent when it is closed.
                wait_for(lambda cycle=cycle: has_arrived(f"{number} {cycle} 2"), "its last marker")

    with ThreadPoolExecutor(10) as pool:
        list(pool.map(script, range(10)))
    end(a, b)
    for site in "ab":
        texts = [text for _, text in recorded(lab, site)]
        assert len(texts) == 300
        for number in range(10):
            own = [text for text in texts if text.startswith(f"{number} ")]
            assert own == [f"{number} {cycle} {k}" for cycle in range(10) for k in range(3)]
