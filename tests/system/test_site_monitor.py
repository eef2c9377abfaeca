"""A daemon's `SiteMonitor` together with its real monitor process."""

import json
import threading
import urllib.request

import pytest

from dyadlink.config import parse_session
from dyadlink.monitor.listen_socket import open_listen_socket
from dyadlink.monitor.messages import PROTOCOL_VIEW, TICK, ProtocolView, Tick
from dyadlink.notices import Code, Notices
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.runtime.clock import now
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.streaming.messages import OperatorAction
from dyadlink.sync.session_clock import SessionClock
from rig.waiting import wait_for

SESSION = """
session.name = "test"
participants.p1 = { site = "a" }
sites.a = { audio.simulated = true }
protocol.blocks.quiet = { kind = "rest", duration_s = 60 }
"""


def get(url):
    with urllib.request.urlopen(url, timeout=60) as response:
        return json.load(response)


def test_the_warning_of_a_closed_participant_page_reaches_the_site(tmp_path):
    session = parse_session(SESSION, tmp_path / "session.toml")
    steps = make_steps(session.protocol, ["p1"], 7)
    state = ProtocolState(steps, 7, [OperatorAction(1.0, "start", "")])
    notices = Notices("a")
    clock = SessionClock(is_reference=True)
    with (
        open_listen_socket(0) as socket,
        SiteMonitor(
            session, "a", socket, pytest.fail, threading.Event(), clock, notices
        ) as monitor,
    ):
        monitor.send_retained(PROTOCOL_VIEW, ProtocolView(session.protocol, ["p1"], state))
        wait_for(lambda: "cues" in get(f"{socket.url}api/participant"), "the participant's cues")

        def tick_and_drain():
            monitor.send(TICK, Tick(now(), elapsed_s=30.0))
            return notices.drain()

        (warning,) = wait_for(tick_and_drain, "a notice")
        wait_for(lambda: notices.active() == [warning], "an active alarm")
    assert (warning.code, warning.participant) == (Code.PARTICIPANT_PAGE_CLOSED, "p1")
