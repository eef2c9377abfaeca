"""The faults that a soak test injects, and the recovery that must follow each."""

import concurrent.futures
import contextlib
import ctypes
import http.client
import json
import time
from collections import Counter
from pathlib import Path

import psutil

from dyadlink.notices import Code
from rig.waiting import wait_for

MONITOR_PORT = 8600
CABLE_S = 15
FROZEN_S = 10
RECOVERY_S = 120
CLONE_NEWNET = 0x40000000
PROCESS_DOWN = {
    "engine": Code.ENGINE_DOWN,
    "audio process": Code.AUDIO_PROCESS_DOWN,
    "monitor": Code.MONITOR_DOWN,
}


def monitor_status(host):
    """Returns the status that a browser on that host gets, or None."""

    def ask():
        with Path(f"/proc/{host.pid}/ns/net").open() as space:
            assert not ctypes.CDLL(None).setns(space.fileno(), CLONE_NEWNET)
        connection = http.client.HTTPConnection("127.0.0.1", MONITOR_PORT, timeout=5)
        with (
            contextlib.closing(connection),
            contextlib.suppress(OSError, http.client.HTTPException),
        ):
            connection.request("GET", "/api/status")
            answer = connection.getresponse()
            return json.load(answer) if answer.status == http.client.OK else None

    # The thread stays in the host's namespace, so it is not used again.
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(ask).result()


class Faults:
    """Each fault returns once the sites have recovered, with a sentence on how long that took."""

    def __init__(self, net, sites):
        self._net = net
        self._sites = sites
        self.audio_kills = Counter(a=0, b=0)
        self.frozen = set()

    def of(self, site):
        return [
            (f"cable pulled for {CABLE_S} s", self._pull_cable),
            (f"{site}'s engine killed", lambda: self._kill(site, "engine")),
            (f"{site}'s audio process killed", lambda: self._kill(site, "audio process")),
            (f"{site}'s monitor killed", lambda: self._kill(site, "monitor")),
            (f"{site}'s daemon frozen for {FROZEN_S} s", lambda: self._freeze(site)),
            (f"{site}'s engine unresponsive", lambda: self._kill(site, "engine", only_hangs=True)),
        ]

    def _pull_cable(self):
        with self._expecting("a", Code.LINK_DOWN) as since_s:
            self._net.pull_cable()
            time.sleep(CABLE_S)
            self._net.plug_cable()
        return f"the link is back {since_s() - CABLE_S:.1f} s after the cable"

    def _kill(self, site, name, only_hangs=False):
        child = self._sites[site].child(name)
        if name == "audio process":
            self.audio_kills[site] += 1
        with self._expecting(site, PROCESS_DOWN[name]) as since_s:
            if only_hangs:
                child.suspend()
            else:
                child.kill()
        if name == "monitor":
            wait_for(lambda: monitor_status(getattr(self._net, site)), "the monitor's page")
        return f"running again after {since_s():.1f} s"

    def _freeze(self, site):
        """To the other site, this is a peer that reads nothing while its connections stay up."""
        daemon = psutil.Process(self._sites[site].popen.pid)
        self.frozen.add(site)
        with self._expecting("b" if site == "a" else "a", Code.LINK_DOWN) as since_s:
            daemon.suspend()
            time.sleep(FROZEN_S)
            daemon.resume()
        return f"the link is back {since_s() - FROZEN_S:.1f} s after it woke"

    @contextlib.contextmanager
    def _expecting(self, site, code):
        """Waits afterwards for that site to clear an alarm of that code."""
        process = self._sites[site]
        began_s = time.monotonic()
        before = len(process.notices(code, is_problem=False))
        yield lambda: time.monotonic() - began_s
        while len(process.notices(code, is_problem=False)) == before:
            assert process.popen.poll() is None, f"site {site} ended first"
            assert time.monotonic() - began_s < RECOVERY_S, f"site {site} never cleared {code}"
            time.sleep(0.1)
