"""Three sites' real links in one process. Only `a` listens, so `b` and `c` meet at the relay."""

import contextlib
import threading
from pathlib import Path

import pytest
from nacl.public import Box, PrivateKey, PublicKey
from zmq.utils import z85

from dyadlink.config import agreed_settings, parse_session
from dyadlink.demo.two_sites import free_ports
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.threads import Worker
from dyadlink.signals import SessionMarker
from dyadlink.streaming import messages
from dyadlink.streaming.codec import OtherProtocolError
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.streaming.probe_client import CHECK, ProbeClient
from dyadlink.streaming.relay import HEADER_BYTES, Relay, run_relay
from dyadlink.streaming.transport.channels import ChannelTransport
from dyadlink.streaming.transport.keys import new_keys, write_keys
from dyadlink.streaming.transport.ports import ChannelSpec, PortKind
from dyadlink.streaming.transport.relay_cipher import RelayCipher
from dyadlink.streaming.transport.relayed_peer import RelayedPeer
from dyadlink.streaming.transport.sockets import Sockets
from dyadlink.sync.session_clock import SessionClock
from rig.notices import select
from rig.waiting import wait_for

KEYS = new_keys()


@pytest.fixture
def text(lab):
    rest = f'[sites.c]\npublic_key = "{lab.keys["c"].public}"\n[participants]\np1.site = "a"\n'
    port = next(port for port in iter(free_ports, None) if abs(port - lab.port) > 1)
    rest += f'[relay]\naddress = "127.0.0.1:{port}"\npublic_key = "{KEYS.public}"\n'
    return lab.session(rest=rest).read_text()


@pytest.fixture
def session(text):
    return parse_session(text, Path("session.toml"))


@contextlib.contextmanager
def relaying(session):
    notices = Notices()
    with Relay(session, KEYS, notices) as relay, Worker("relay", relay.step, notices):
        yield notices
    assert not notices.failed


@contextlib.contextmanager
def running(lab, session, site):
    markers = []
    notices = Notices()
    clock = SessionClock(is_reference=site == "a")
    listeners = LinkCallbacks(markers.append, list, lambda *_: None)
    with Link(session, site, lab.keys[site], site, clock, listeners, notices) as link:
        link.introduce(messages.Hello(site, agreed_settings(session), [], False, None))
        link.markers = markers
        link.notices = notices
        yield link


def test_markers_reach_all_once_and_in_order_across_a_restart_and_the_relay_reads_none(
    lab, session, monkeypatch
):
    seen = []
    receive_as_listener = Sockets.receive_as_listener

    def eavesdrop(sockets, listener):
        message = receive_as_listener(sockets, listener)
        seen.append((threading.current_thread().name, message[2]))
        return message

    monkeypatch.setattr(Sockets, "receive_as_listener", eavesdrop)
    with contextlib.ExitStack() as stack:
        links = {site: stack.enter_context(running(lab, session, site)) for site in "abc"}
        for first in (0, 100):
            for number in range(first, first + 100):
                for site, link in links.items():
                    link.broadcast(SessionMarker(number, f"secret {number}", site, "test"))
            with relaying(session):
                count = 2 * (first + 100)
                wait_for(
                    lambda n=count: all(len(link.markers) >= n for link in links.values()), "all"
                )
    for link in links.values():
        assert len(link.markers) == 400
        for site in link.peers:
            assert [m.time_s for m in link.markers if m.site == site] == list(range(200))
    # A site's own listener has them in the clear, which shows that this would find them.
    assert {name for name, frame in seen if b"secret" in frame} == {"link"}
    assert sum(len(frame) for name, frame in seen if name == "relay") > 400 * len("secret 100")


def test_a_check_is_answered_through_the_relay_on_both_ports(lab, text):
    session = parse_session(text.replace(f'address = "127.0.0.1:{lab.port}"', ""), Path("s.toml"))
    session = session.model_copy(update={"sites": {n: session.sites[n] for n in "ab"}})
    audio = ChannelTransport(
        session, "a", lab.keys["a"], [ChannelSpec("audio", PortKind.AUDIO)], Notices()
    )
    hello = messages.Hello(CHECK, agreed_settings(session), [], False, None)
    with (
        relaying(session),
        running(lab, session, "a") as link,
        audio,
        Worker("audio", lambda: list(audio.receive(0.1)), Notices()),
    ):
        client = ProbeClient(session, "b", lab.keys["b"], hello, Notices())
        client.run(60, threading.Event())
    answer = client.results["a"]
    assert (answer.hello.instance_id, answer.is_audio_reached) == ("a", True)
    assert link.peers["b"].hello is None


def test_a_key_that_the_relay_does_not_list_is_named_at_both_ends(lab, session, text):
    stranger = lab.keys["stranger"].public
    theirs = parse_session(text.replace(lab.keys["b"].public, stranger), Path("s.toml"))
    with relaying(theirs) as notices, running(lab, session, "b") as link:
        wait_for(lambda: link.key_refused, "the refusal")
    assert select(link.notices.drain(), Code.OUR_KEY_REFUSED, subject="the relay")
    refusal = notices.drain()[0]
    assert refusal.code is Code.PEER_KEY_REFUSED
    assert lab.keys["b"].public in refusal.text


def test_a_missing_relay_is_named_with_its_port(lab, session, monkeypatch):
    monkeypatch.setattr("dyadlink.streaming.transport.peer_connections.NO_RELAY_S", 0.1)
    with running(lab, session, "b") as link:
        (problem,) = wait_for(link.notices.active, "a problem")
    assert problem.code is Code.RELAY_UNREACHABLE
    assert str(session.relay.address.port) in problem.text


def agreed(lab, port=PortKind.LINK, wire=None, c=None):
    """The ciphers of new runs of b and c, after their offers. `wire` gets those that c was sent."""
    b = RelayCipher(lab.keys["b"], lab.keys["c"].public, port)
    c = c or RelayCipher(lab.keys["c"], lab.keys["b"].public, port)
    offer = b.offer(3)
    confirmation = b.open(c.open(offer, 0, 3).reply, 0, 3).reply
    assert c.open(confirmation, 0, 3) == (None, None, None)
    if wire is not None:
        wire += [offer, confirmation]
    return b, c


def test_a_relayed_frame_opens_only_at_the_other_site_unchanged_on_its_channel_and_once(lab):
    b, c = agreed(lab)
    (sealed,) = b.seal(b"\3a frame", 0)
    assert b"frame" not in sealed
    assert b.open(sealed, 0, 3).frame is None
    assert RelayCipher(KEYS, lab.keys["b"].public, PortKind.LINK).open(sealed, 0, 3).frame is None
    assert agreed(lab, PortKind.AUDIO)[1].open(sealed, 0, 3).frame is None
    assert c.open(sealed, 0, 4).frame is None
    for at in range(len(sealed)):
        assert c.open(sealed[:at], 0, 3).frame is None
        changed = sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :]
        assert [c.open(changed, 0, channel).frame for channel in (2, 3)] == [None, None]
    assert c.open(sealed, 0, 3).frame == b"\3a frame"
    assert c.open(sealed, 0, 3).frame is None


def test_a_recording_of_an_earlier_run_gives_nothing_and_does_not_displace_the_present_one(lab):
    recorded = []
    old_b, old_c = agreed(lab, wire=recorded)
    recorded += old_b.seal(b"\3an old marker", 0)
    assert old_c.open(recorded[-1], 0, 3).frame
    c = RelayCipher(lab.keys["c"], lab.keys["b"].public, PortKind.LINK)
    assert not any(c.open(message, 0, 3).frame for message in recorded)
    assert c.seal(b"\3", 0) == []
    b, _ = agreed(lab, c=c)
    # Nor does it in the earlier run itself, long after the sender was last heard.
    assert not any(one.open(message, 99, 3).frame for one in (c, old_c) for message in recorded)
    assert b.open(*c.seal(b"\3live", 99), 99, 3).frame == b"\3live"


def test_an_offer_needs_the_sites_own_key_and_its_port(lab):
    c = RelayCipher(lab.keys["c"], lab.keys["b"].public, PortKind.LINK)
    stranger = RelayCipher(KEYS, lab.keys["c"].public, PortKind.LINK)
    audio = RelayCipher(lab.keys["b"], lab.keys["c"].public, PortKind.AUDIO)
    assert [c.open(one.offer(0), 0, 0).reply for one in (stranger, audio, c)] == [None] * 3


def test_a_release_with_lasting_keys_is_named_at_both_ends(lab):
    b, c = (lab.keys[site] for site in "bc")
    box = Box(PrivateKey(z85.decode(b.secret)), PublicKey(z85.decode(c.public)))
    notices = Notices()
    ours = RelayedPeer("b", 1, c, b.public, PortKind.LINK, notices)
    theirs = box.encrypt(b"\0" + messages.encode(messages.State("old")), z85.decode(b.public)[:24])
    assert ours.open(0, theirs, 0) == (None, None)
    assert select(notices.drain(), Code.PEER_PROTOCOL_DIFFERS, subject="b")
    with pytest.raises(OtherProtocolError):
        messages.decode(box.decrypt(ours.offer(0, 0)[HEADER_BYTES:])[1:])


@pytest.mark.parametrize(
    ("change", "sentence"),
    [
        (lambda text, _: text.partition("[relay]")[0], "has no relay. Add a"),
        (lambda text, _: text.replace(KEYS.public, "..."), r"line \d+: relay.public_key is "),
        (lambda text, keys: text.replace(KEYS.public, keys["b"].public), "also a site's key"),
        (lambda text, _: text.replace(KEYS.public, new_keys().public), "not the relay's key"),
    ],
)
def test_a_relay_that_cannot_work_says_why(lab, text, change, sentence):
    (lab.folder / "s.toml").write_text(change(text, lab.keys))
    write_keys(lab.folder / "our.key", KEYS)
    with pytest.raises(DyadlinkError, match=sentence):
        run_relay(lab.folder / "s.toml", lab.folder / "our.key", print, threading.Event())
