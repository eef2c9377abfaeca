"""What a site says and records of its clocks. Simulated probes stand in for the link."""

import contextlib
from collections import deque
from types import SimpleNamespace

import pytest

from dyadlink.config import parse_session
from dyadlink.config.value_types import Address
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.site.clocks.ntp import SiteUtc
from dyadlink.site.clocks.probes import ProbeRecorder
from dyadlink.site.clocks.service import SiteClocks
from dyadlink.streaming.messages import SiteHealth, Start, State
from dyadlink.streaming.peer import Peer
from dyadlink.sync.peer.clock import ClockProbe
from dyadlink.sync.session_clock import RunInterval
from dyadlink.sync.utc import ntp
from rig.notices import codes, only
from rig.site_context import site_context
from rig.time_servers import ScriptedServer
from rig.waiting import wait_for


class FakeRecorder:
    """In place of the recorder."""

    def __init__(self):
        self.events = []
        self.samples = {}
        self.add_event = self.events.append

    def add_samples(self, stream, block):
        self.samples.setdefault(stream.name, []).extend(block.data.T.tolist())


class Follower:
    """Site b, whose first site is 5,000 s ahead."""

    def __init__(self, lab, keys=""):
        path = lab.session(b=keys, rest='[participants]\np1 = { site = "a" }')
        context = site_context(parse_session(path.read_text(), path), "b", recorder=FakeRecorder())
        self.clock = context.clock
        self.notices = context.notices
        self.recorder = context.recorder
        self.peer = Peer("a", "run")
        self.now_s = now()
        self.ahead_s = 5000
        self.link = SimpleNamespace(peers={"a": self.peer}, state=State("run"))
        self.link.time_source = SimpleNamespace(set_at_s=deque())
        self.theirs = State("theirs")
        self.clocks = SiteClocks(context, self.link)
        self.probes = ProbeRecorder(context)

    def start(self):
        start_s = self.clock.to_session(self.now_s)
        self.clock.span = RunInterval(start_s, start_s, start_s + 1000)
        self.link.state.start = self.theirs.start = Start("id", start_s)

    def live(self, seconds, out_s=0.01, back_s=0.01, is_up=True, answers=True):
        for _ in range(round(seconds * 10)):
            self.now_s += 0.1
            if is_up:
                self.peer.handle_state(self.theirs, self.now_s)
            if is_up and answers:
                there_s = self.now_s - back_s + self.ahead_s
                probe = ClockProbe(self.now_s - back_s - out_s, there_s, there_s, self.now_s)
                self.peer.clock.add(probe)
                self.probes.add(self.peer, probe, self.link.state.start)
            if estimate := self.peer.clock.estimate(self.now_s):
                self.clock.track(estimate, self.now_s)
            self.clocks.check(self.now_s)
        return self.notices.active()


@pytest.fixture
def site(lab):
    site = Follower(lab)
    site.live(10)
    site.start()
    assert not site.live(10)
    return site


def test_unanswered_probes_are_the_stated_reason_why_a_session_does_not_start(lab):
    alarm = only(Follower(lab).live(10, answers=False), Code.CLOCK_PROBES_UNANSWERED)
    assert "start" in alarm.message


def test_a_link_that_is_down_marks_the_span_and_does_not_blame_the_probes(site):
    assert not site.live(30, is_up=False) + site.live(3, answers=False) + site.live(2)
    assert site.clocks.summary()["unsynchronised"] == [pytest.approx([10, 43.1], abs=0.01)]
    assert site.clocks.summary()["worst_clock_age_s"] == pytest.approx(33)
    assert len(site.recorder.samples["probes of a"]) == 220


def test_a_step_of_20_ms_is_reported_until_it_is_eased_in(site):
    site.ahead_s -= 0.02
    assert only(site.live(10), Code.CLOCK_LAG, subject="a")
    assert not site.live(60)
    assert site.clock.to_session(site.now_s) - site.now_s == pytest.approx(site.ahead_s, abs=1e-4)
    assert [type(event).__name__ for event in site.recorder.events] == [
        "Unsynchronised",
        "Resynchronised",
    ]


def test_a_rebooted_first_site_moves_neither_session_time_nor_the_recorded_probes(site):
    site.live(60, is_up=False)
    site.theirs = State("rebooted")
    site.ahead_s = 1000
    assert " 4,000.0 s" in only(site.live(60), Code.CLOCK_JUMP).text
    assert site.clock.to_session(site.now_s) - site.now_s == pytest.approx(5000, abs=1e-4)
    assert site.clock.bound_at(site.now_s) == pytest.approx(4000.01, abs=0.01)
    assert len(site.recorder.samples["probes of a"]) == 200
    assert site.clocks.summary()["unsynchronised"] == [pytest.approx([10, 1000], abs=0.01)]


@pytest.mark.parametrize(
    ("out_s", "their_error_s", "said"),
    [(0.3, 0, None), (0.5, 0, "slower one way"), (0.3, 1, "both sites' NTP servers")],
)
def test_ntp_exposes_an_asymmetric_link_or_a_wrong_server(lab, out_s, their_error_s, said):
    with ScriptedServer() as server:
        site = Follower(lab, f'ntp = "127.0.0.1:{server.port}"')
        with contextlib.ExitStack() as stack:
            site.clocks.open(stack)
            (reading,) = wait_for(lambda: site.recorder.samples.get("utc"), "a reading")
    # They have the same reading, so only the planted errors remain, however slow the host was.
    scale = max(1, 20 * reading[1])
    site.theirs.health = SiteHealth(
        utc_offset_s=reading[0] - 5000 + their_error_s * scale, utc_bound_s=0.0001
    )
    told = site.live(5, out_s * scale, 0.3 * scale)
    assert codes(told) == ([Code.NTP_LINK_DISAGREE] if said else [])
    assert all(said in alarm.message for alarm in told)
    ahead_s = ((out_s - 0.3) / 2 + their_error_s) * scale
    site.start()
    assert site.clocks.summary()["ahead_by_ntp_s"] == {"a": pytest.approx(ahead_s, abs=1e-4)}


@contextlib.contextmanager
def asking(*servers):
    recorder = FakeRecorder()
    notices = Notices()
    with contextlib.ExitStack() as stack:
        addresses = [Address("127.0.0.1", stack.enter_context(s).port) for s in servers]
        yield stack.enter_context(SiteUtc(addresses, recorder, notices)), recorder, notices


def test_servers_that_disagree_or_refuse_are_named():
    servers = ScriptedServer(), ScriptedServer(3), ScriptedServer(stratum=0, code=b"DENY")
    with asking(*servers) as (utc, recorder, notices):
        wait_for(lambda: len(notices.active()) == 2, notices.active)
    differ, refused = notices.active()
    assert (differ.code, refused.code) == (Code.NTP_SERVERS_DISAGREE, Code.NTP_UNAVAILABLE)
    assert f":{servers[0].port}" in differ.text
    assert f":{servers[1].port}" in differ.text
    assert f":{servers[2].port}" in refused.text
    assert "DENY" in refused.text
    assert [sample[-1] for sample in recorder.samples["utc"]] == [1, 2]
    assert 2.5 < utc.at(now()).bound_s < 3.5
    assert [len(server.requests) for server in servers] == [1, 1, 1]


def test_all_names_of_the_pool_share_one_request(monkeypatch):
    monkeypatch.setattr(ntp, "POOL", "0.0.1")  # so that loopback counts as the pool
    servers = ScriptedServer(), ScriptedServer()
    with asking(*servers) as (utc, recorder, _):
        wait_for(lambda: recorder.samples, "a reading")
        utc.__exit__()
        utc._step()
    assert [len(server.requests) for server in servers] == [1, 0]
