"""Headless Chromium, for the monitor's pages."""

import contextlib
import re
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

LAPTOP = (1366, 768)
PHONE = (390, 844)
FULL_HD = (1920, 1080)
# It resolves no name, so that neither the browser itself nor a page can leave this computer.
FLAGS = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"]


@contextlib.contextmanager
def chromium(*flags):
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Needs Chromium: install the Debian package chromium.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*FLAGS, *flags])
        with contextlib.closing(browser):
            yield browser


class Tab:
    """A page in the browser. `errors` has its logged and uncaught errors, and foreign requests."""

    def __init__(self, browser, url, size=LAPTOP):
        self.errors = []
        self._origin = urlsplit(url).netloc
        self.page = page = browser.new_page(viewport={"width": size[0], "height": size[1]})
        page.set_default_timeout(60_000)
        page.on("console", self._on_console)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", self._on_request)
        page.goto(url)

    def wait_to_show(self, selector, text=None):
        found = self.page.locator(selector, has_text=text).first
        found.wait_for()
        return found

    def _on_console(self, message):
        if message.type == "error":
            self.errors.append(f"{message.text} ({message.location.get('url')})")

    def _on_request(self, request):
        address = urlsplit(request.url)
        if address.scheme not in ("data", "blob") and address.netloc != self._origin:
            self.errors.append(f"asked for {request.url}")


def monitor_url(output):
    """Returns the address that a site has printed."""
    return re.search(r"The monitor is at (\S+)", output)[1]
