"""What programs beside a site read from LSL, and what a stalled part does to the rest."""

import re
import socket
import time

import numpy as np
import psutil
import pylsl
import pytest
from pythonosc.osc_message import OscMessage

from dyadlink import read_recording
from dyadlink.notices import Code
from rig.commands import run_dyadlink
from rig.lab import Xdf, read_summary, read_table
from rig.waiting import wait_for

OUTSIDE = 'amplifiers.eeg = { driver = "lsl", name = "outside" }'
SIMULATED = 'amplifiers.eeg = { driver = "simulated" }'


class Reader:
    def __init__(self, name):
        (found,) = pylsl.resolve_byprop("name", name, timeout=30)
        self.inlet = pylsl.StreamInlet(found, recover=True)
        self.labels = self.inlet.info(10).get_channel_labels()
        self.inlet.open_stream(10)
        self.samples, self.stamps_s = np.empty((0, len(self.labels))), np.empty(0)

    def pull(self):
        samples, stamps_s = self.inlet.pull_chunk(0.0, 100_000, as_numpy=True)
        self.samples = np.vstack([self.samples, samples])
        self.stamps_s = np.append(self.stamps_s, stamps_s)
        return self

    def __getitem__(self, label):
        return self.samples[:, self.labels.index(label)]


@pytest.fixture
def osc():
    with socket.socket(type=socket.SOCK_DGRAM) as line:
        line.bind(("127.0.0.1", 0))
        line.settimeout(60)
        yield line


def test_after_a_paused_engine_values_are_current_and_no_reader_has_lost_a_sample(lab, osc):
    lab.amplifier("outside", 500)
    session = lab.session(f'{OUTSIDE}\nresults.osc = "127.0.0.1:{osc.getsockname()[1]}"', SIMULATED)
    a, b = lab.run(session, "a"), lab.run(session, "b")
    displays = [Reader("a eeg"), Reader("a eeg")]
    a.wait_for_notice(Code.SESSION_STARTED)
    live, remote = Reader("a synchrony"), Reader("a grid p2 brain")
    alpha = "interbrain p1 p2 alpha"
    wait_for(lambda: np.isfinite(live.pull()[alpha]).any(), "live values")

    engine = a.children()[0]
    engine.suspend()
    paused_s = time.monotonic()
    a.wait_for_notice(Code.ENGINE_BEHIND)
    wait_for(lambda: time.monotonic() - paused_s > 10, "ten seconds")
    engine.resume()

    def is_current_again():  # how soon is for benchmarks/publication.py to say
        was_behind = np.maximum.accumulate(live.pull()["age"]) > 9
        return (was_behind & (live["age"] < 1) & np.isfinite(live[alpha])).any()

    wait_for(is_current_again, "current values")
    a.wait_for_cleared(Code.ENGINE_BEHIND)
    b.press_ctrl_c()
    a.wait_for_notice(Code.PEER_ENDED)
    a.press_ctrl_c()
    a.wait_to_end()
    b.wait_to_end()

    # Every value says how old it is, lies on one grid, and is withheld if it is stale.
    seconds = read_summary(lab.folder / "a/results")["seconds"]
    np.testing.assert_array_equal(np.diff(live.pull()["time"]), 0.125)
    np.testing.assert_allclose(np.diff(live.stamps_s), 0.125, atol=1e-6)
    assert np.isnan(live[alpha][live["age"] > 3.001]).all()
    # The table, LSL and OSC have the same numbers.
    table = dict(zip(*read_table(lab.folder / "a/results")[tuple(alpha.split())], strict=True))
    known = np.isfinite(live[alpha])
    assert live[alpha][known] == pytest.approx([table[t] for t in live["time"][known]], abs=1e-6)
    first = {}
    while "/Rvalues/me" not in first:
        message = OscMessage(osc.recv(65536))
        first[message.address] = message.params
    expected = table[first["/dyadlink/window"][0]]
    assert first["/Rvalues/me"][2] == pytest.approx(expected, abs=1e-6, nan_ok=True)

    recorded = Xdf(lab.folder / "a/a.xdf")["a eeg"][1][:, -1]
    assert len(recorded) == pytest.approx(seconds * 500, abs=1)
    assert (np.diff(recorded) == 1).all()
    for display in displays:
        counter = display.pull()["counter"]
        assert (np.diff(counter) == 1).all()
        assert counter[-1] >= recorded[-1] - 500
    # The grid of a is what b's engine saw, and it has no hole either.
    assert np.isfinite(
        read_table(lab.folder / "b/results")["interbrain", "p1", "p2", "alpha"][1]
    ).all()
    assert len(remote.pull().labels) == 32
    np.testing.assert_allclose(np.diff(remote.stamps_s), 1 / 128, atol=1e-6)


def test_a_site_that_comes_back_with_other_channels_is_named_and_not_mixed_in(lab):
    a = lab.run(lab.session(SIMULATED, SIMULATED), "a", 600)
    lab.run(lab.folder / "session.toml", "b", 1).wait_to_end()
    changed = lab.session(SIMULATED, SIMULATED.replace(" }", ", n_channels = 16 }"), name="b.toml")
    assert "past this site's end" in lab.run(changed, "b", 1).wait_to_end(code=1)
    a.wait_for_notice(Code.PEER_CHANNELS_CHANGED)
    lab.dyadlink("mark", "too late for b")
    a.press_ctrl_c()
    a.wait_to_end()
    (undelivered,) = a.notices(Code.MARKERS_UNDELIVERED)
    assert {"1", "b"} <= {*re.findall(r"\w+", undelivered.message)}
    assert Xdf(lab.folder / "a/a.xdf").notices(Code.PEER_CHANNELS_CHANGED, subject="b")


def test_a_killed_site_leaves_no_process_and_rejoins_when_started_again(lab):
    session = lab.session(SIMULATED, SIMULATED)
    a, b = lab.run(session, "a"), lab.run(session, "b")
    b.wait_to_say("interbrain PLV")
    children = b.children()
    b.popen.kill()
    wait_for(
        lambda: all(not c.is_running() or c.status() == psutil.STATUS_ZOMBIE for c in children),
        "its children to end",
    )
    killed = (lab.folder / "b/b.xdf").read_bytes()
    again = lab.run(session, "b")
    again.wait_for_notice(Code.SESSION_STARTED)
    again.wait_to_say("interbrain PLV")
    again.press_ctrl_c()
    again.wait_to_end()
    a.wait_for_notice(Code.PEER_ENDED)
    a.press_ctrl_c()
    a.wait_to_end()

    assert (lab.folder / "b/b.xdf").read_bytes() == killed
    assert Xdf(lab.folder / "b/b_run-2.xdf").start_s == Xdf(lab.folder / "a/a.xdf").start_s
    assert Xdf(lab.folder / "a/a.xdf").notices(Code.PEER_ENDED, subject="b")
    # How little is lost is for benchmarks/survival.py to say.
    stamps_s, samples = Xdf(lab.folder / "b/b.xdf")["b eeg"]
    np.testing.assert_allclose(np.diff(stamps_s), 1 / 500, atol=1e-4)
    alone = read_recording(lab.folder / "b/b.xdf")
    exported = alone.raw("p2").get_data(stop=len(samples))
    np.testing.assert_allclose(exported[:, 100:400], samples.T[:, 100:400], atol=1e-8)
    assert exported.shape[1] == len(samples) > 500
    replayed = run_dyadlink("replay", lab.folder / "b", "--output", lab.folder / "r")
    assert f"{alone.notes[0]} [{Code.RECORDING_NOT_CLOSED}]" in replayed
    key = ("interbrain", "p1", "p2", "alpha")
    live = dict(zip(*read_table(lab.folder / "a/results")[key], strict=True))
    times_s, values = read_table(lab.folder / "b/results-b_run-2")[key]
    assert values[-8] == pytest.approx(live[times_s[-8]], abs=0.02)
