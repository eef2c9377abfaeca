"""One session at two sites, on the three protocols, in which three programs go wrong."""

import contextlib
import re
import signal
from types import SimpleNamespace

import mne
import numpy as np
import pytest
import pyxdf

from dyadlink.hardware.simulators import served
from dyadlink.hardware.simulators.actiview import ActiviewSimulator
from dyadlink.hardware.simulators.rda import RdaSimulator
from dyadlink.hardware.simulators.server import listen
from dyadlink.notices import Code
from rig import tcp
from rig.commands import run_dyadlink
from rig.lab import DYADLINK, Lab, Xdf
from rig.notices import select
from rig.sources import toml
from rig.waiting import wait_for

CHANGED = "3 channels instead of 2"
PEOPLE = """
[participants]
p1 = { site = "a", amplifier = "caps", channels = "FP1..F4" }
p2 = { site = "a", amplifier = "caps", channels = "F7..P8" }
p3 = { site = "a", amplifier = "biosemi" }
p4 = { site = "b", amplifier = "meg" }
p5 = { site = "b", amplifier = "mortal" }
"""


class Lossy(RdaSimulator):
    """Drops one block when told, as Recorder does when its queue is full."""

    is_full = False

    def encode_block(self, start, stop):
        is_dropped = self.is_full and not self._served.markers(start, stop)
        self.is_full &= not is_dropped
        return b"" if is_dropped else super().encode_block(start, stop)


def heads(n_channels):
    return RdaSimulator(
        served.ServedRecording(served.SimulatedParticipants([0], 250.0, n_channels))
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory, data):
    vendor = data / "vendor"
    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(Lab(tmp_path_factory.mktemp("wire")))
        meg = lab.start(
            [*DYADLINK, "serve", "fieldtrip", vendor / "test_elekta_3ch_raw.fif", "--port", 0]
        )
        caps = Lossy(served.load_recording(vendor / "test.vhdr"))
        biosemi = ActiviewSimulator(served.load_recording(vendor / "test_bdf_stim_channel.bdf"))
        port, first_life = stack.enter_context(listen("127.0.0.1", 0)), contextlib.ExitStack()
        stack.enter_context(first_life).enter_context(tcp.serving(heads(2), port))
        a_tables = {
            name: {"driver": driver, "address": stack.enter_context(tcp.serving(program))}
            | program.keys
            for name, driver, program in (("caps", "rda", caps), ("biosemi", "actiview", biosemi))
        }
        meg.wait_to_say("address = ")
        printed = ", ".join(re.findall(r"^\w+ = .*", meg.said, re.MULTILINE))
        mortal = toml({"driver": "rda", "address": tcp.address_of(port)})
        session = lab.session(
            f"amplifiers = {toml(a_tables)}",
            f"amplifiers = {{ meg = {{ {printed} }}, mortal = {mortal} }}",
            PEOPLE,
        )
        a, b = lab.run(session, "a"), lab.run(session, "b")
        a.wait_for_notice(Code.SESSION_STARTED)
        for site, name in (("a", b"caps"), ("b", b"meg"), ("b", b"mortal")):
            path = lab.folder / site / f"{site}.xdf"
            wait_for(lambda p=path, n=name: n + b" stamps<" in p.read_bytes(), "samples")

        caps.is_full = True
        meg.popen.send_signal(signal.SIGSTOP)
        first_life.close()
        a.wait_for_notice(Code.AMPLIFIER_STALLED, '"meg"', site="b")
        meg.popen.send_signal(signal.SIGCONT)
        with tcp.serving(heads(3), port):
            b.wait_for_notice(Code.AMPLIFIER_DISCONNECTED, CHANGED)
            b.wait_for_notice(Code.AMPLIFIER_INCOMPLETE, '"mortal"')
        stack.enter_context(tcp.serving(heads(2), port))
        back = b.wait_for_cleared(Code.AMPLIFIER_DISCONNECTED, '"mortal"')

        def has_a_gap_since():
            told = b.notices(naming='"mortal"')
            return select(told[told.index(back) :], Code.AMPLIFIER_GAP)

        wait_for(has_a_gap_since, lambda: b.said)
        b.wait_for_cleared(Code.AMPLIFIER_STALLED, '"meg"')
        a.wait_for_notice(Code.AMPLIFIER_GAP, "20 samples")
        assert a.notices(Code.AMPLIFIER_GAP, '"caps"')
        a.press_ctrl_c()
        a.wait_to_end()
        b.press_ctrl_c()
        b.wait_to_end(code=1)
        meg.press_ctrl_c()
        meg.wait_to_end()
        run_dyadlink("export", lab.folder / "a", lab.folder / "b", "--output", lab.folder / "fif")
        return SimpleNamespace(
            vendor=vendor,
            sites={"a": a, "b": b},
            xdf={site: Xdf(lab.folder / site / f"{site}.xdf") for site in "ab"},
            fif=lambda name: mne.io.read_raw(lab.folder / f"fif/{name}_raw.fif", verbose="error"),
        )


def numbers_in(raw, samples, lost=None):
    """Which of a repeating file's samples were recorded, given where how many were lost."""
    steps = np.arange(len(samples))
    if lost:
        steps[lost[0] :] += lost[1]
    whole, samples = raw.get_data()[:3].T, samples[:, :3]
    most = 2e-6 * abs(whole).max()
    (first,) = (
        first
        for first in np.flatnonzero(abs(whole - samples[0]).max(axis=1) < most)
        if abs(whole[(first + steps) % raw.n_times] - samples).max() < most
    )
    return (first + steps) % raw.n_times


def breaks(xdf, name):
    return [event for _, event in xdf.events("amplifier_break") if event["amplifier"] == name]


def gaps_s(raw):
    return [(n["onset"], n["duration"]) for n in raw.annotations if n["description"] == "BAD_gap"]


def markers_of(xdf, source):
    pairs = zip(xdf.texts("markers"), xdf.texts("marker origins"), strict=True)
    return [marker for marker, (_, origin) in pairs if f'"source":"{source}"' in origin]


def test_a_dropped_block_is_a_gap_in_the_recording_and_for_both_caps_in_export(run):
    (gap,) = (event for event in breaks(run.xdf["a"], "caps") if event["lost"])
    assert (gap["kind"], gap["lost"]) == ("gap", 20)
    raw = tcp.read_raw(run.vendor / "test.vhdr")
    numbers_in(raw, run.xdf["a"]["a caps"][1], (gap["sample"], 20))
    at_s = run.xdf["a"]["a caps"][0][gap["sample"] - 1] - run.xdf["a"].start_s
    for name, channels in (("p1", raw.ch_names[:4]), ("p2", raw.ch_names[10:14])):
        assert run.fif(name).ch_names[:4] == channels
        assert min(abs(onset_s - at_s) for onset_s, _ in gaps_s(run.fif(name))) < 0.25


def test_recorders_markers_reach_the_other_site_and_lie_on_their_samples(run):
    (gap,) = (event for event in breaks(run.xdf["a"], "caps") if event["lost"])
    raw = tcp.read_raw(run.vendor / "test.vhdr")
    numbers = numbers_in(raw, run.xdf["a"]["a caps"][1], (gap["sample"], 20))
    texts = dict(tcp.annotations(raw))
    expected = [(at, texts[number]) for at, number in enumerate(numbers) if number in texts]
    markers = markers_of(run.xdf["b"], "caps")
    assert len(expected) >= 2
    assert [text for _, text in markers] == [text for _, text in expected]
    (stream,) = pyxdf.load_xdf(run.xdf["a"].path, [{"name": "a caps"}], dejitter_timestamps=False)[
        0
    ]
    stamps_s = stream["time_stamps"][[at for at, _ in expected]]
    np.testing.assert_allclose([time_s for time_s, _ in markers], stamps_s, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("site", "name", "file"),
    [("a", "biosemi", "test_bdf_stim_channel.bdf"), ("b", "meg", "test_elekta_3ch_raw.fif")],
)
def test_no_sample_is_lost_even_in_a_stall_and_triggers_become_mnes_events(run, site, name, file):
    raw = tcp.read_raw(run.vendor / file)
    numbers = numbers_in(raw, run.xdf[site][f"{site} {name}"][1])
    events = mne.find_events(raw, shortest_event=1, consecutive=True, verbose="error")
    codes = {sample - raw.first_samp: str(code) for sample, _, code in events}
    expected = [codes[number] for number in numbers[1:-3] if number in codes]
    assert [text for _, text in markers_of(run.xdf[site], name)][: len(expected)] == expected
    assert expected


def test_a_program_that_returns_changed_is_refused_at_every_site_and_its_absence_is_a_gap(run):
    first = run.sites["b"].notices(Code.AMPLIFIER_DISCONNECTED, '"mortal"')[0]
    assert re.search("(closed|broke) the connection", first.message)  # the driver's refusal
    (changed,) = run.sites["a"].notices(Code.AMPLIFIER_DISCONNECTED, CHANGED, site="b")
    assert '"mortal"' in changed.message
    step_s = max(event["step_s"] for event in breaks(run.xdf["b"], "mortal"))
    assert step_s > 2.5
    assert max(seconds for _, seconds in gaps_s(run.fif("p5"))) == pytest.approx(step_s, abs=0.5)
