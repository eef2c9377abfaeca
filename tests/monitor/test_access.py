"""Who may read the monitor and work its controls, against a real server and a real browser."""

import contextlib
import http.client
import threading

import pytest
from aiohttp import web

from dyadlink.errors import DyadlinkError
from dyadlink.monitor.listen_socket import open_listen_socket
from dyadlink.monitor.protocol import ProtocolPages
from dyadlink.monitor.server import serve_until
from dyadlink.monitor.status_endpoint import PlaybackStatusEndpoint
from rig.browser import chromium

JSON = {"Content-Type": "application/json"}
# Every way in which a page can send a request without asking first.
ATTEMPTS = """async (url) => {
  const tries = [
    fetch(`${url}api/status`).then((answer) => answer.text()),
    fetch(`${url}api/stop`, { method: "POST", mode: "no-cors", body: "{}" }).then((a) => a.text()),
    fetch(`${url}api/stop`, { method: "POST", headers: { "Content-Type": "application/json" } }),
  ];
  navigator.sendBeacon(`${url}api/stop`, "{}");
  return (await Promise.allSettled(tries)).map(({ value }) => value || null);
}"""
IS_KEPT = """async (url) => {
  await (await fetch(url)).text();
  return fetch(url, { cache: "only-if-cached", mode: "same-origin" }).then(() => true, () => false);
}"""


class Switch:
    pressed = 0

    def routes(self):
        async def press(_):
            self.pressed += 1
            return web.Response()

        async def blank(_):
            return web.Response(text="<p>", content_type="text/html")

        return [web.post("/api/stop", press), web.get("/blank", blank)]


@contextlib.contextmanager
def monitor(host=None):
    switch, stop = Switch(), threading.Event()
    with open_listen_socket(0, host) as listen_socket:
        switch.port = listen_socket.listener.getsockname()[1]
        switch.url, switch.tokens = listen_socket.url, listen_socket.tokens
        panels = [PlaybackStatusEndpoint("secret"), ProtocolPages(pytest.fail), switch]
        thread = threading.Thread(target=serve_until, args=(listen_socket, panels, stop))
        thread.start()
        try:
            yield switch
        finally:
            stop.set()
            thread.join()


def ask(switch, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", switch.port)) as line:
        line.request(method, path, headers=headers)
        return line.getresponse().status


def test_only_its_own_name_and_origin_are_answered():
    with monitor() as switch:
        assert ask(switch, "/api/status") == 200
        assert ask(switch, "/api/status", Host=f"localhost:{switch.port}") == 200
        assert ask(switch, "/api/status", Host=f"rebound.example:{switch.port}") == 403
        assert ask(switch, "/api/stop", "POST", Origin="http://other.example", **JSON) == 403
        assert ask(switch, "/api/stop", "POST", Origin="null", **JSON) == 403
        assert ask(switch, "/api/stop", "POST") == 415
        assert ask(switch, "/static/../listen_socket.py") in (403, 404)
        assert switch.pressed == 0
        assert ask(switch, "/api/stop", "POST", Origin=switch.url[:-1], **JSON) == 200
        assert switch.pressed == 1


def test_on_the_network_it_needs_a_token_and_the_participants_opens_nothing_else():
    with monitor("127.0.0.1") as switch:
        operator, participant = switch.tokens.operator, switch.tokens.participant
        assert [ask(switch, path) for path in ("/", "/api/status", "/participant")] == [403] * 3
        assert ask(switch, "/api/status?token=wrong") == 403
        assert ask(switch, "/api/status", Authorization=f"Bearer {operator}") == 200
        assert ask(switch, f"/api/participant?token={participant}") == 200
        for path in ("/", "/api/status", "/participant/../api/status"):
            assert ask(switch, f"{path}?token={participant}") in (303, 403, 404)
            assert ask(switch, path, Authorization=f"Bearer {participant}") in (403, 404)
        assert ask(switch, f"/api/stop?token={participant}", "POST", **JSON) == 403
        assert switch.pressed == 0


def test_another_page_in_the_same_browser_can_neither_read_it_nor_stop_it():
    with monitor() as switch, monitor() as other, chromium() as browser:
        # The other page's own policy must not be what holds it back.
        page = browser.new_page(bypass_csp=True)
        page.goto(f"{other.url}blank")
        assert page.evaluate(ATTEMPTS, switch.url) == [None] * 3
        assert "secret" in page.evaluate(ATTEMPTS, other.url)[0]
    assert (switch.pressed, other.pressed) == (0, 1)


def test_the_browser_keeps_the_pages_files_but_nothing_of_the_session():
    with monitor() as switch, chromium() as browser:
        page = browser.new_page()
        page.goto(f"{switch.url}blank")
        paths = ("/static/dom.js", "/api/status", "/api/participant")
        assert [page.evaluate(IS_KEPT, path) for path in paths] == [True, False, False]


def test_a_port_that_is_taken_is_left_unless_it_was_asked_for():
    with open_listen_socket() as first, open_listen_socket() as second:
        assert first.url != second.url
        port = first.listener.getsockname()[1]
        with (
            pytest.raises(DyadlinkError, match=f"cannot listen on port {port}"),
            open_listen_socket(port),
        ):
            pass
