"""The alarm that a participant's page has been closed."""

import asyncio

from aiohttp.test_utils import make_mocked_request

from dyadlink.config.protocol import Protocol
from dyadlink.monitor import protocol as pages_module
from dyadlink.monitor.messages import PROTOCOL_VIEW, TICK, ProtocolView, Tick
from dyadlink.monitor.protocol import ProtocolPages
from dyadlink.notices import Code, Notices
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.streaming.messages import OperatorAction


def test_a_page_that_closes_while_the_protocol_runs_is_an_alarm_until_it_is_back(monkeypatch):
    protocol = Protocol.model_validate({"blocks": {"quiet": {"kind": "rest", "duration_s": 60}}})
    state = ProtocolState(
        make_steps(protocol, ["p1", "p2"], 7), 7, [OperatorAction(1.0, "start", "")]
    )
    notices = Notices("a")
    alarmed_s = []
    pages = ProtocolPages(notices)
    pages.handle(PROTOCOL_VIEW, ProtocolView(protocol, ["p1", "p2"], state))
    (route,) = (route for route in pages.routes() if route.path == "/api/participant")
    # p1's page is closed from 10 s to 12 s, from 20 s to 40 s, from 50 s on; p2 never opens one.
    is_open = {*range(11), *range(12, 21), *range(40, 51)}
    for now_s in range(200):
        monkeypatch.setattr(pages_module, "now", lambda now_s=now_s: now_s)
        if now_s in is_open or now_s == 150:  # and for a moment when all is over
            asyncio.run(route.handler(make_mocked_request("GET", "/?name=p1")))
        pages.handle(TICK, Tick(now_s, now_s))
        if notices.active():
            alarmed_s.append(now_s)
    assert alarmed_s == [*range(26, 40), *range(56, 66)]
    warnings = [notice for notice in notices.drain() if notice.is_problem]
    for warning, at_s in zip(warnings, (26, 56), strict=True):
        assert (warning.code, warning.participant) == (Code.PARTICIPANT_PAGE_CLOSED, "p1")
        assert "p1" in warning.text
        assert f" {at_s} s" in warning.text
