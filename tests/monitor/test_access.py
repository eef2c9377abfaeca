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
from dyadlink.notices import Notices
from rig.browser import chromium

JSON = {"Content-Type": "application/json"}
# The ways in which a page can try to read the status or to stop the site.
ATTEMPTS = """async (url) => {
  const tries = [
    fetch(`${url}api/status`).then((answer) => answer.text()),
    fetch(`${url}api/stop`, { method: "POST", mode: "no-cors", body: "{}" }).then((a) => a.text()),
    fetch(`${url}api/stop`, { method: "POST", headers: { "Content-Type": "application/json" } }),
  ];
  navigator.sendBeacon(`${url}api/stop`, "{}");
  return (await Promise.allSettled(tries)).map(({ value }) => value || null);
}"""
IS_CACHED = """async (url) => {
  await (await fetch(url)).text();
  return fetch(url, { cache: "only-if-cached", mode: "same-origin" }).then(() => true, () => false);
}"""


class Server:
    """A test's handle on a running monitor. As one of its panels, it counts requests to stop."""

    def __init__(self, listen_socket):
        self.port = listen_socket.listener.getsockname()[1]
        self.url = listen_socket.url
        self.tokens = listen_socket.tokens
        self.n_stops = 0

    def routes(self):
        async def stop(_):
            self.n_stops += 1
            return web.Response()

        async def blank(_):
            return web.Response(text="<p>", content_type="text/html")

        return [web.post("/api/stop", stop), web.get("/blank", blank)]


@contextlib.contextmanager
def monitor(host=None):
    stop = threading.Event()
    with open_listen_socket(0, host) as listen_socket:
        server = Server(listen_socket)
        panels = [PlaybackStatusEndpoint("secret"), ProtocolPages(Notices()), server]
        thread = threading.Thread(target=serve_until, args=(listen_socket, panels, stop))
        thread.start()
        try:
            yield server
        finally:
            stop.set()
            thread.join()


def status_of(server, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
        connection.request(method, path, headers=headers)
        return connection.getresponse().status


def test_only_its_own_name_and_origin_are_answered():
    with monitor() as server:
        assert status_of(server, "/api/status") == 200
        assert status_of(server, "/api/status", Host=f"localhost:{server.port}") == 200
        assert status_of(server, "/api/status", Host=f"rebound.example:{server.port}") == 403
        assert status_of(server, "/api/stop", "POST", Origin="http://other.example", **JSON) == 403
        assert status_of(server, "/api/stop", "POST", Origin="null", **JSON) == 403
        assert status_of(server, "/api/stop", "POST") == 415
        assert status_of(server, "/static/../listen_socket.py") in (403, 404)
        assert server.n_stops == 0
        assert status_of(server, "/api/stop", "POST", Origin=server.url[:-1], **JSON) == 200
        assert server.n_stops == 1


def test_on_the_network_it_needs_a_token_and_a_participants_token_opens_nothing_else():
    with monitor("127.0.0.1") as server:
        operator = server.tokens.operator
        participant = server.tokens.participant
        assert [status_of(server, path) for path in ("/", "/api/status", "/participant")] == [
            403
        ] * 3
        assert status_of(server, "/api/status?token=wrong") == 403
        assert status_of(server, "/api/status", Authorization=f"Bearer {operator}") == 200
        assert status_of(server, f"/api/participant?token={participant}") == 200
        for path in ("/", "/api/status", "/participant/../api/status"):
            assert status_of(server, f"{path}?token={participant}") in (303, 403, 404)
            assert status_of(server, path, Authorization=f"Bearer {participant}") in (403, 404)
        assert status_of(server, f"/api/stop?token={participant}", "POST", **JSON) == 403
        assert server.n_stops == 0


def test_another_page_in_the_same_browser_can_neither_read_it_nor_stop_it():
    with monitor() as server, monitor() as other, chromium() as browser:
        # The other page's own policy must not be what holds it back.
        page = browser.new_page(bypass_csp=True)
        page.goto(f"{other.url}blank")
        assert page.evaluate(ATTEMPTS, server.url) == [None] * 3
        assert "secret" in page.evaluate(ATTEMPTS, other.url)[0]
    assert (server.n_stops, other.n_stops) == (0, 1)


def test_the_browser_caches_the_pages_files_but_nothing_of_the_session():
    with monitor() as server, chromium() as browser:
        page = browser.new_page()
        page.goto(f"{server.url}blank")
        paths = ("/static/dom.js", "/api/status", "/api/participant")
        assert [page.evaluate(IS_CACHED, path) for path in paths] == [True, False, False]


def test_a_port_that_is_taken_is_skipped_unless_it_was_asked_for():
    with open_listen_socket() as first, open_listen_socket() as second:
        assert first.url != second.url
        port = first.listener.getsockname()[1]
        with (
            pytest.raises(DyadlinkError, match=f"cannot listen on port {port}"),
            open_listen_socket(port),
        ):
            pass
