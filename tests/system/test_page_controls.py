"""The operator's page in a real browser, from a real monitor process with no site behind it."""

import threading
from contextlib import ExitStack

from playwright.sync_api import expect

from dyadlink.config import parse_session
from dyadlink.monitor.listen_socket import open_listen_socket
from dyadlink.monitor.messages import PROTOCOL_VIEW, TICK, ProtocolView, Tick
from dyadlink.monitor.status import SiteStatus, Status
from dyadlink.notices import Notices
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.streaming.messages import OperatorAction, SiteHealth
from dyadlink.sync.session_clock import SessionClock
from rig.browser import Tab, chromium

SESSION = """
session.name = "test"
participants.p1 = { site = "a" }
sites.a = { audio.simulated = true }
protocol.blocks.quiet = { kind = "rest", duration_s = 60, repeat = 3 }
calibration.limits.clock_bound_ms = 5
"""
# As on a busy computer. It speaks once its last poll has been answered with an ordinary status.
STAND_STILL = """() => setTimeout(() => {
  const startMs = performance.now();
  while (performance.now() < startMs + 600);
  console.log("standing still");
  while (performance.now() < startMs + 1800);
})"""
expect.set_options(timeout=30_000)


def test_a_double_click_is_one_request_and_a_page_that_stands_still_sees_the_end(tmp_path):
    session = parse_session(SESSION, tmp_path / "session.toml")
    steps = make_steps(session.protocol, ["p1"], 7)
    state = ProtocolState(steps, 7, [OperatorAction(1.0, "start", "")])
    health = SiteHealth(clock_bound_s=0.006, clock_age_s=0.1)
    status = Status("test", "a", 80.0, None, [], [SiteStatus("a", "running", 0.3, health)], None)
    notices = Notices("a")
    clock = SessionClock(is_reference=True)
    requests = []

    def execute(request):
        requests.append((request.subject, request.value))
        return f"Request {len(requests)}."

    def report():
        monitor.show_status(status)
        monitor.send_retained(TICK, Tick(now(), elapsed_s=80.0))

    with open_listen_socket(0) as socket, chromium() as browser, ExitStack() as site:
        monitor = SiteMonitor(session, "a", socket, execute, threading.Event(), clock, notices)
        site.enter_context(monitor)
        site.enter_context(Worker("site", report, notices, 0.1))
        monitor.send_retained(PROTOCOL_VIEW, ProtocolView(session.protocol, ["p1"], state))
        page = Tab(browser, socket.url).page
        expect(page.locator("#sites")).to_contain_text("link is too slow")
        expect(page.locator("#sites")).to_contain_text("clock is uncertain")

        page.get_by_label("Block to go to").select_option("3")
        for number, name in enumerate(["Skip", "Pause", "Repeat block 2", "Go"], start=1):
            page.get_by_role("button", name=name, exact=True).dblclick()
            expect(page.locator("#reply")).to_have_text(f"Request {number}.")
        assert requests == [("skip", 4), ("pause", 0), ("repeat", 2), ("goto", 3)]

        with page.expect_console_message(lambda message: message.type == "log"):
            page.evaluate(STAND_STILL)
        site.close()
        expect(page.locator("#banner")).to_contain_text("a has ended")
