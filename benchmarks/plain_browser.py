"""Headless Chromium with nothing watching the page.

Playwright has the browser log every request and keep its body, which is memory that a user's page
does not have. This speaks the DevTools protocol over a pipe, and switches none of that on.
"""

import contextlib
import itertools
import json
import subprocess

import psutil

from rig.browser import FLAGS

# Chromium reads commands from descriptor 3, and answers on 4.
START = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
PLAIN = ["--headless", "--no-sandbox", "--remote-debugging-pipe", "--disable-background-networking"]


@contextlib.contextmanager
def plain_browser(profile, url, size):
    own = [f"--user-data-dir={profile}", f"--window-size={size[0]},{size[1]}", url]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*START, *PLAIN, *FLAGS, *own], **pipes) as popen:
        try:
            yield PlainBrowser(popen)
        finally:
            popen.terminate()


class PlainBrowser:
    def __init__(self, popen):
        self._popen = popen
        self._numbers = itertools.count(1)
        self._unread = b""
        self._session = {}
        self._page = None
        targets = self.send("Target.getTargets")["targetInfos"]
        page = next(target["targetId"] for target in targets if target["type"] == "page")
        self._session = self.send("Target.attachToTarget", targetId=page, flatten=True)

    def send(self, method, **params):
        number = next(self._numbers)
        message = {"id": number, "method": method, "params": params} | self._session
        self._popen.stdin.write(json.dumps(message).encode() + b"\0")
        self._popen.stdin.flush()
        while (answer := self._receive()).get("id") != number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def evaluate(self, script):
        answer = self.send(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def processes(self):
        """The page's process, which is the busiest renderer, and all the others."""
        first = psutil.Process(self._popen.pid)
        family = [first, *first.children(recursive=True)]
        if self._page is None:
            renderers = [one for one in family if "--type=renderer" in " ".join(one.cmdline())]
            self._page = max(renderers, key=lambda one: one.cpu_times().user)
        return self._page, [one for one in family if one != self._page]

    def _receive(self):
        while b"\0" not in self._unread:
            more = self._popen.stdout.read1()
            assert more, "Chromium has ended. Is the Debian package chromium installed?"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
