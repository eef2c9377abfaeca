"""One site shares no brain data and the other all of it. Each writes down all that reaches it.

Both have a flat channel. Whatever shows that b's data crossed would have shown a's too.
"""

import sys
from pathlib import Path

import numpy as np
import pylsl
import pytest

from dyadlink.notices import Code
from dyadlink.simulation import Dyad
from dyadlink.streaming import bulk, messages
from dyadlink.streaming.audio import packet
from dyadlink.streaming.link import CoreChannel
from rig import groups
from rig.lab import Lab, Xdf, read_table
from rig.tapped import read_tap

SECONDS, SFREQ = 8, 500
TAPPED = [sys.executable, Path(groups.__file__).with_name("tapped.py")]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("sharing")) as lab:
        sites, lab.data = {}, {}
        for site, name, share in (("a", "p1", "none"), ("b", "p2", "full")):
            data = groups.brain(name, np.arange(SECONDS * SFREQ) / SFREQ).astype(np.float32)
            data[0], lab.data[site] = 0, data
            sites[site] = f'share = "{share}"\naudio = {{ simulated = true }}\n'
            path = lab.folder / f"{name}_raw.fif"
            sites[site] += groups.save(path, data, groups.channels(name), SFREQ)
        session, running = groups.session(lab, sites, listeners="a"), {}
        for site in sites:
            (tap := lab.folder / f"tap-{site}").mkdir()
            command = ["run", session, "--site", site, "--key", lab.folder / f"{site}.key"]
            command += ["--output", lab.folder / site, "--no-browser"]
            running[site] = lab.start([*TAPPED, *command], environment={"DYADLINK_TAP": str(tap)})
        (info,) = pylsl.resolve_byprop("name", "a copy of b eeg", timeout=90)
        inlet, samples, stamps_s = pylsl.StreamInlet(info, recover=True), [], []
        lab.labels = inlet.info().get_channel_labels()
        while running["a"].popen.poll() is None:
            chunk, times_s = inlet.pull_chunk(0.1)
            samples, stamps_s = samples + chunk, stamps_s + times_s
        lab.on_lsl = np.array(stamps_s), np.array(samples, np.float32)
        for process in running.values():
            process.wait_to_end()
        lab.sites = running
        lab.got = {site: read_tap(lab.folder / f"tap-{site}") for site in sites}
        yield lab


def told(lab, site, kind):
    link = [
        payload for port, line, payload in lab.got[site] if port == 0 and line < len(CoreChannel)
    ]
    return [one for one in map(messages.decode, link) if isinstance(one, kind)]


def test_with_none_no_sample_channel_name_or_word_on_the_signals_arrives(lab):
    for site, sender, name, has_crossed in (("b", "a", "p1", False), ("a", "b", "p2", True)):
        everything = b"".join(payload for _, _, payload in lab.got[site])
        samples = [lab.data[sender][1, at : at + 2].tobytes() for at in range(0, 4000, 40)]
        assert any(some in everything for some in samples) == has_crossed
        assert (f"{name}-sensor".encode() in everything) == has_crossed
        recording = Xdf(lab.folder / sender / f"{sender}.xdf")
        _, excluded = recording.notices(Code.CHANNELS_EXCLUDED, participant=name)[0]
        assert (excluded["cause"].encode() in everything) == has_crossed
        assert (Code.CHANNELS_EXCLUDED.encode() in everything) == has_crossed
        assert lab.sites[sender].notices(Code.CHANNELS_EXCLUDED, name, site=None)


def test_with_none_every_payload_is_speech_a_marker_a_probe_or_status(lab):
    # Of the line for raw data, a uses only the receipts.
    aside = [
        payload for port, line, payload in lab.got["b"] if port == 0 and line >= len(CoreChannel)
    ]
    assert {type(bulk.decode(payload)) for payload in aside} == {bulk.BulkAck}
    assert {str(grid.signal) for grid in told(lab, "b", messages.Grid)} == {"p1 spoken"}
    for hello in told(lab, "b", messages.Hello):
        assert ([str(signal) for signal, _ in hello.signals], hello.amplifiers) == (
            ["p1 spoken"],
            [],
        )
    markers = {m.text for one in told(lab, "b", messages.EventBatch) for m in one.items}
    assert markers == {"p1 takes the turn"}
    voice = Dyad(seed=0).voice(0).read(0, (SECONDS + 3) * 16_000)[0]
    sounds = [packet.decode(payload, 1) for port, _, payload in lab.got["b"] if port == 1]
    assert len(sounds) > 100 * SECONDS
    for one in sounds:
        assert np.abs(one.audio[0] - voice[one.first_frame :][: one.audio.size]).max() <= 2**-16


def test_with_none_the_other_site_says_why_it_has_no_pair_and_the_site_itself_has_one(lab):
    (why,) = lab.sites["b"].notices(Code.PARTICIPANT_NOT_SHARED, "p1")
    assert 'share = "none"' in why.message
    assert not lab.sites["b"].notices(site="a")
    assert lab.sites["a"].notices(site="b")
    at_a, at_b = (read_table(lab.folder / site / "results") for site in "ab")
    assert {key[:3] for key in at_b} == {("brain_audio", voice, "p2") for voice in ("p1", "p2")}
    assert np.isfinite(at_b["brain_audio", "p1", "p2", "theta"][1]).any()
    assert at_a["interbrain", "p1", "p2", "theta"][1].min() > 0.85


def test_with_full_the_copy_is_the_original_in_the_recording_and_on_lsl(lab):
    at_a, at_b = (Xdf(lab.folder / site / f"{site}.xdf") for site in "ab")
    times_s, copy = at_a["copy of b eeg"]
    np.testing.assert_array_equal(copy.T, lab.data["b"])
    np.testing.assert_array_equal(copy, at_b["b eeg"][1])
    truth_s = at_a.start_s + np.arange(len(copy)) / SFREQ
    assert np.abs(times_s - truth_s).max() < 0.001

    # LSL gives a reader nothing from before it connected. Site a's clock is session time.
    stamps_s, samples = lab.on_lsl
    assert lab.labels == groups.channels("p2")
    assert len(samples) > SECONDS * SFREQ / 2
    np.testing.assert_array_equal(samples, copy[-len(samples) :])
    assert np.abs(stamps_s - truth_s[-len(samples) :]).max() < 0.001
