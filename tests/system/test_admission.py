"""Whom a site lets in, and what it survives."""

import contextlib
import re
import socket
import time

import numpy as np
import pytest
import zmq

from dyadlink.notices import Code
from dyadlink.streaming import codec
from dyadlink.streaming.transport.sockets import MAX_MESSAGE_BYTES
from rig.commands import run_dyadlink
from rig.lab import PARTICIPANTS, SIMULATED, Xdf, read_table
from rig.memory import capped
from rig.notices import codes
from rig.rogue import AUDIO, LINK, Rogue, counted, start_victim

CRASHES = {Code.THREAD_CRASHED, Code.RECORDER_CRASHED, Code.AUDIO_PROCESS_DOWN, Code.ENGINE_DOWN}


@contextlib.contextmanager
def caller(lab, key, port):
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger = 0
        dealer.curve_serverkey = lab.keys["a"].public.encode()
        dealer.curve_publickey = lab.keys[key].public.encode()
        dealer.curve_secretkey = lab.keys[key].secret.encode()
        dealer.connect(f"tcp://127.0.0.1:{port}")
        yield dealer


def test_a_caller_whose_key_is_not_listed_gets_nothing_and_both_operators_read_why(lab):
    a = lab.run(lab.session(SIMULATED, SIMULATED), "a")
    theirs = lab.session(SIMULATED, SIMULATED, name="theirs.toml", keys={"b": "stranger"})
    b = lab.run(theirs, "b", key="stranger")
    assert lab.keys["stranger"].public in a.wait_for_notice(Code.PEER_KEY_REFUSED).message
    refused = b.wait_for_notice(Code.OUR_KEY_REFUSED)
    assert re.search(r"\ba\b", refused.message)
    assert lab.keys["stranger"].public in refused.message
    for port in (lab.port, lab.port + 1):
        # A listed key is answered at once, which shows that silence means refusal.
        for key, answered in (("b", True), ("stranger", False)):
            with caller(lab, key, port) as dealer:
                dealer.send(b"\0")
                assert bool(dealer.poll(20_000 if answered else 1000)) == answered
    for site in (a, b):
        site.press_ctrl_c()
        said = site.wait_to_end()
        assert "Nothing was recorded" in said
        assert not site.notices(Code.PEER_CONNECTED)
    assert sorted(path.name for path in lab.folder.glob("[ab]/*")) == ["a.log", "b.log"]


@pytest.mark.parametrize(("wrong", "right"), [("b", "a"), ("a", "b")])
def test_a_site_started_with_the_wrong_key_file_ends_and_the_other_reads_why(lab, wrong, right):
    session = lab.session(SIMULATED, SIMULATED)
    other = lab.run(session, right)
    other.wait_to_say("waiting for")
    said = lab.run(session, wrong, key="stranger").wait_to_end(code=1)
    assert "The key was refused" in said
    assert lab.keys["stranger"].public in said
    other.wait_for_notice(Code.PEER_KEY_REFUSED)
    assert not other.notices(Code.PEER_CONNECTED)


def test_sites_whose_settings_differ_both_name_the_key(lab):
    ours = lab.session(SIMULATED, SIMULATED)
    theirs = lab.session(
        SIMULATED, SIMULATED, PARTICIPANTS + "[analysis]\nwindow_s = 2", name="b.toml"
    )
    a, b = lab.run(ours, "a"), lab.run(theirs, "b")
    assert "analysis.window_s is 4.0 here and 2.0 there" in a.wait_to_end(code=1)
    assert "analysis.window_s is 2.0 here and 4.0 there" in b.wait_to_end(code=1)


def test_garbage_and_oversized_messages_on_either_port_leave_a_session_unharmed(lab):
    session = lab.session(SIMULATED, SIMULATED)
    a, b = lab.run(session, "a", 12), lab.run(session, "b", 12)
    a.wait_for_notice(Code.SESSION_STARTED)
    rng = np.random.default_rng(1)
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(20, b"\0") + bytes(32)
    huge_frame = b"\x06" + (2**62).to_bytes(8, "big")
    for port in (lab.port, lab.port + 1):
        noise = [rng.bytes(size) for size in (1, 64, 4096, 6_000_000)]
        for payload in [
            *noise,
            b"GET / HTTP/1.1\r\n\r\n",
            greeting + noise[2],
            greeting + huge_frame,
        ]:
            with (
                contextlib.suppress(OSError),
                socket.create_connection(("127.0.0.1", port), 2) as raw,
            ):
                raw.sendall(payload)
        # The same from a caller that holds a listed key.
        with caller(lab, "b", port) as dealer:
            version = bytes([codec.PROTOCOL_VERSION])
            for line in (0, 1, 2, 3, 200):
                for size in rng.integers(1, 300, 20):
                    dealer.send(bytes([line]) + version + rng.bytes(size))
            dealer.send_multipart([b"", b"many", b"parts"])
            dealer.send(bytes(MAX_MESSAGE_BYTES + 1000))
            is_link = port == lab.port
            a.wait_for_notice(Code.PEER_INVALID_MESSAGE if is_link else Code.PEER_INVALID_AUDIO)
    a.wait_to_end()
    b.wait_to_end()
    for site, sfreq in (("a", 500), ("b", 500)):
        assert len(Xdf(lab.folder / site / f"{site}.xdf")[f"{site} eeg"][0]) == 12 * sfreq
        table = read_table(lab.folder / site / "results")
        at_once = [values for key, (_, values) in table.items() if key[0] != "interbrain_partial"]
        assert all(np.isfinite(values).sum() == 65 for values in at_once)


@pytest.mark.alone  # a flood takes a core
def test_an_admitted_site_that_talks_nonsense_and_floods_cannot_stop_the_recording(lab, server):
    session, a = start_victim(lab, server)
    with Rogue(lab, session) as rogue:
        a.wait_for_notice(Code.SESSION_STARTED)
        with capped(1500, a.popen.pid), capped(1500, a.child("audio process").pid):
            rogue.talk_nonsense(1000)
            rogue.flood(AUDIO, 8000, until=cut_off(a, "audio"))
            rogue.send_parts(LINK, 2000, 1_000_000, until=cut_off(a, "link"))
    a.press_ctrl_c()
    said = a.wait_to_end()
    assert not {*codes(a.notices(site=None))} & CRASHES
    assert "\x1b" not in said
    assert a.notices(naming="\\x1b[2J", site="b")
    assert counted(lab) == (0, pytest.approx(0, abs=0.01))
    # What it sent is in the recording now, and must not keep that from being used.
    assert Xdf(lab.folder / "a/a.xdf").texts("markers")
    run_dyadlink("export", lab.folder / "a", "--output", lab.folder / "exported")


def cut_off(site, port_name):
    deadline_s = time.monotonic() + 60

    def is_cut_off():
        assert time.monotonic() < deadline_s, site.said
        return bool(site.notices(Code.PEER_CUT_OFF, port_name, site=None))

    return is_cut_off
