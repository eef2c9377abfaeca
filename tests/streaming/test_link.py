"""Two real links in one process, with a TCP proxy between them that the test can cut."""

import contextlib
import select
import socket
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dyadlink.config import agreed_settings, parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.threads import Worker
from dyadlink.signals import ENVELOPE, GridBlock, SessionMarker, Signal
from dyadlink.streaming import messages
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.sync.session_clock import SessionClock
from rig.waiting import wait_for

PARTICIPANTS = '[participants]\np1 = { site = "a" }\np2 = { site = "b" }\n'


class Proxy:
    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._partners = {}
        self.cut_after_bytes = self.cuts = 0
        self._passed = 0
        self.wire = bytearray()

    def step(self):
        for ready in select.select([self._listener, *self._partners], [], [], 0.05)[0]:
            if ready is self._listener:
                near, far = ready.accept()[0], socket.create_connection(self._target)
                self._partners |= {near: far, far: near}
            elif ready in self._partners:
                self._pass_on(ready)

    def _pass_on(self, source):
        data = b""
        with contextlib.suppress(OSError):
            data = source.recv(4096)
            self._partners[source].sendall(data)
        self.wire += data
        self._passed += len(data)
        if 0 < self.cut_after_bytes < self._passed:
            self._passed, self.cuts = 0, self.cuts + 1
            self._drop(list(self._partners))
        elif not data:
            self._drop([source, self._partners[source]])

    def _drop(self, ends):
        for end in ends:
            del self._partners[end]
            end.close()

    def close(self):
        self._drop(list(self._partners))
        self._listener.close()


class End:
    def __init__(self, lab, site, text, participant):
        session = parse_session(text, Path("session.toml"))
        self.markers, self.blocks, self.notices = [], [], Notices()
        listeners = LinkCallbacks(self.markers.append, self.blocks.append, lambda *_: None)
        self.clock = SessionClock(is_reference=site == "a")
        self.link = Link(session, site, lab.keys[site], site, self.clock, listeners, self.notices)
        self.signal = Signal("spoken", participant)
        signals = [(self.signal, ENVELOPE)]
        self.link.introduce(messages.Hello(site, agreed_settings(session), signals, False, None))

    @property
    def ready(self):
        return self.clock.ready and all(peer.agrees for peer in self.link.peers.values())


@pytest.fixture
def ends(lab):
    text, proxy = lab.session(rest=PARTICIPANTS).read_text(), Proxy(lab.port)
    a = End(lab, "a", text, "p1")
    b = End(lab, "b", text.replace(f":{lab.port}", f":{proxy.port}"), "p2")
    failures = Notices()
    with a.link, contextlib.closing(proxy), Worker("proxy", proxy.step, failures), b.link:
        wait_for(lambda: a.ready and b.ready, "the handshake")
        yield a, b, proxy
    assert not failures.active()


def test_of_10000_markers_each_way_across_repeated_cuts_none_is_lost_or_doubled(ends):
    a, b, proxy = ends
    proxy.cut_after_bytes = 100_000
    for number in range(10_000):
        for end, site in ((a, "a"), (b, "b")):
            end.link.broadcast(SessionMarker(number / 8, f"{site} {number}", site, "test"))
    wait_for(lambda: not (a.link.unconfirmed("b") or b.link.unconfirmed("a")), "receipts", 200)
    assert proxy.cuts >= 10
    for end, sender in ((a, "b"), (b, "a")):
        got = [(marker.time_s, marker.text) for marker in end.markers]
        assert got == [(number / 8, f"{sender} {number}") for number in range(10_000)]


def test_gridded_data_cross_both_ways_and_nothing_is_readable_on_the_wire(ends):
    a, b, proxy = ends
    data = np.random.default_rng(0).random((1, 16), dtype=np.float32)
    for sender, receiver in ((a, b), (b, a)):

        def has_arrived(sender=sender, receiver=receiver):
            sender.link.share([GridBlock(sender.signal, 640_000, data)])
            return receiver.blocks

        block = wait_for(has_arrived, "a block")[0]
        assert (block.signal, block.index) == (sender.signal, 640_000)
        np.testing.assert_array_equal(block.data, data)
    a.link.broadcast(SessionMarker(0.0, "a secret remark", "a", "test"))
    wait_for(lambda: b.markers, "the marker")
    assert len(proxy.wire) > 1000
    for secret in (b"secret remark", data.tobytes(), b"window_s"):
        assert secret not in proxy.wire


def test_a_site_cannot_send_data_in_the_name_of_another_sites_participant(ends):
    a, b, _ = ends
    b.link.hello.signals.append((a.signal, ENVELOPE))  # after the handshake, so that b sends it

    def own_block_has_arrived():
        b.link.share([GridBlock(signal, 0, np.ones((1, 16))) for signal in (a.signal, b.signal)])
        return a.blocks

    wait_for(own_block_has_arrived, "a block")
    assert {block.signal.participant for block in a.blocks} == {"p2"}


def test_the_link_comes_back_after_errors_in_its_thread_and_says_so_once(ends, monkeypatch):
    a, b, _ = ends
    errors = [OSError("Too many open files")] * 3
    send_state = b.link.send_state

    def faulty():
        if errors:
            raise errors.pop()
        send_state()

    monkeypatch.setattr("dyadlink.runtime.threads.RECOVERED_S", 0.5)
    monkeypatch.setattr(b.link, "send_state", faulty)
    wait_for(lambda: not errors, "the errors", 20)
    b.link.broadcast(SessionMarker(0.0, "afterwards", "b", "test"))
    wait_for(lambda: a.markers and not b.notices.active(), "the marker, and the alarm's end", 20)
    told = [notice for notice in b.notices.drain() if notice.code is Code.THREAD_CRASHED]
    assert [notice.is_problem for notice in told] == [True, False]
    assert b.notices.failed


def test_a_port_that_is_taken_is_named(lab):
    end = End(lab, "a", lab.session(rest=PARTICIPANTS).read_text(), "p1")
    taken = socket.create_server(("127.0.0.1", lab.port))
    with taken, pytest.raises(DyadlinkError, match=f"cannot listen on port {lab.port}"), end.link:
        pass


VALID = messages.encode(messages.EventBatch("run", 0, 0, [SessionMarker(1.0, "text", "a", "test")]))


@given(st.integers(0, len(VALID) - 1), st.binary(min_size=1, max_size=8), st.integers(0, 8))
def test_a_damaged_message_is_refused_or_is_still_a_valid_one(at, junk, cut):
    try:
        message = messages.decode(VALID[:at] + junk + VALID[at + cut :])
    except ValueError:
        return
    assert messages.decode(messages.encode(message)) == message
