"""When the page takes its site for lost, in a real browser whose clock the test moves."""

from importlib.resources import files

from playwright.sync_api import expect

from rig.browser import chromium
from rig.waiting import wait_for

TRACK = """async () => {
  const { onConnection, trackStatus } = await import("/connection.js");
  onConnection((connection) => document.body.append(`${connection};`));
  trackStatus();
}"""


def test_a_site_is_lost_after_2_5_s_of_silence_but_not_because_the_page_stood_still():
    script = files("dyadlink.monitor") / "static/connection.js"
    requests = []
    with chromium() as browser:
        page = browser.new_page()
        page.clock.install(time=0)
        page.route("**/", lambda route: route.fulfill(content_type="text/html", body="<body>"))
        page.route("**/connection.js", lambda route: route.fulfill(path=str(script)))
        page.route("**/api/status*", lambda route: requests.append(route))
        page.goto("http://localhost/")
        page.clock.pause_at(3600)
        page.evaluate(TRACK)

        # The browser's events arrive only during a call to it.
        wait_for(lambda: page.evaluate("true") and requests, "the first request")
        page.clock.fast_forward(10_000)
        requests[0].fulfill(json={"number": 1, "phase": "recording", "is_live": True})
        expect(page.locator("body")).to_have_text("live;", timeout=30_000)

        page.clock.run_for(2500)
        expect(page.locator("body")).to_have_text("live;lost;", timeout=30_000)
