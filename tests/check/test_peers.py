"""A check calls real links over ZeroMQ, which must not take it for the site."""

import contextlib
import socket
import threading
from pathlib import Path

import pytest

from dyadlink.check.peers import PeersCheck
from dyadlink.config import parse_session
from dyadlink.notices import Notices
from dyadlink.signals import SessionMarker
from dyadlink.site.lifecycle.hello import make_hello
from dyadlink.streaming import probe_client
from dyadlink.streaming.audio.lanes import Lanes
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.sync.session_clock import SessionClock
from rig.waiting import wait_for

PEOPLE = '[participants]\np1 = { site = "a" }\np2 = { site = "b" }\n'
# A stall of the computer must not count as a slow link.
LIMITS = "[calibration.limits]\nclock_bound_ms = 5000\n"


@pytest.fixture(autouse=True)
def few_probes(monkeypatch):
    monkeypatch.setattr(probe_client, "PROBES", 20)


def session_of(lab, rest=LIMITS, **options):
    return parse_session(lab.session(rest=PEOPLE + rest, **options).read_text(), Path("s.toml"))


@contextlib.contextmanager
def running(lab, site, session, has_audio=True):
    keys, notices, markers = lab.keys[site], Notices(), []
    listeners = LinkCallbacks(markers.append, lambda _: None, lambda *_: None)
    link = Link(session, site, keys, site, SessionClock(site == "a"), listeners, notices)
    link.introduce(make_hello(session, site, site, [], {}))
    lanes = Lanes(session, site, keys, lambda *_: None, notices)
    with link, lanes if has_audio else contextlib.nullcontext():
        yield link, lanes, markers
    link.told = notices.drain()


def findings(lab, site, session, key=None, wait_s=60):
    check = PeersCheck(session, site, lab.folder / f"{key or site}.key", wait_s, threading.Event())
    return "\n".join(" ".join(finding) for finding in check.findings())


@pytest.mark.parametrize(("ours", "theirs"), ["ab", "ba"], ids=["it connects", "we connect"])
def test_a_waiting_site_answers_and_keeps_nothing(lab, ours, theirs):
    session = session_of(lab)
    with running(lab, theirs, session) as (link, lanes, _):
        link.broadcast(SessionMarker(0.0, "kept for the real site", theirs, "test"))
        said = findings(lab, ours, session)
        peer = link.peers[ours]
        assert (peer.state, peer.hello, len(peer.clock)) == (None, None, 0)
        assert (link.unconfirmed(ours), lanes.silent_sites()) == (1, [ours])
    assert f"ok site {theirs} It is waiting to start, with our settings." in said
    assert f"ok clock of {theirs}" in said
    assert "failed" not in said
    assert link.told == []


def test_a_check_with_the_key_of_a_connected_site_takes_none_of_its_channels(lab):
    session = session_of(lab)
    with running(lab, "a", session) as (a, _, _), running(lab, "b", session) as (b, _, markers):
        wait_for(lambda: a.peers["b"].agrees and len(b.peers["a"].clock) > 20, "the link")
        assert "ok site a" in findings(lab, "b", session)
        assert a.peers["b"].hello.instance_id == a.peers["b"].state.instance_id == "b"
        a.broadcast(SessionMarker(0.0, "after", "a", "test"))
        assert wait_for(lambda: markers, "the marker")[0].text == "after"
    assert a.told == b.told == []


def test_a_blocked_audio_port_and_a_loose_clock_are_both_named(lab, monkeypatch):
    monkeypatch.setattr(
        probe_client.ProbeClient, "_is_complete", lambda _, a: a.hello and len(a.clock) > 20
    )
    session = session_of(lab, LIMITS.replace("5000", "0"))
    with running(lab, "a", session, has_audio=False):
        said = findings(lab, "b", session)
    assert f"failed site a The audio port does not connect. Let TCP port {lab.port + 1}" in said
    assert "The limit is 0 ms" in said


@pytest.mark.parametrize("ours", "ab")
def test_a_site_that_lists_another_key_for_us_is_told_from_one_that_is_away(lab, monkeypatch, ours):
    monkeypatch.setattr(probe_client, "AFTER_REFUSAL_S", 0)
    theirs = "ab".replace(ours, "")
    with running(lab, theirs, session_of(lab, keys={ours: "stranger"}), has_audio=False):
        said = findings(lab, ours, session_of(lab))
    assert "failed keys Our key was refused" in said
    assert f'sites.{ours}.public_key = "{lab.keys[ours].public}"' in said


@pytest.mark.parametrize(
    ("site", "key", "sentence"),
    [
        ("a", "a", "failed site b It did not connect within 0.1 s. Have b start"),
        ("b", "b", "failed site a Nothing listens at 127.0.0.1:"),
        ("a", "b", "b.key is not this site's key"),
        ("a", "gone", "failed keys Cannot read"),
    ],
)
def test_an_absent_site_and_a_wrong_key_file_are_named(lab, site, key, sentence):
    assert sentence in findings(lab, site, session_of(lab), key, wait_s=0.1)


def test_a_port_that_another_program_has_is_named(lab):
    with socket.create_server(("127.0.0.1", lab.port + 1)):
        said = findings(lab, "a", session_of(lab), wait_s=0.1)
    assert f"failed link Site a cannot listen on port {lab.port + 1}" in said
