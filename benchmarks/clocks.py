"""The error of session time, against plain ntplib's and LSL's `time_correction` on the same link.

    python -m benchmarks.clocks [--seconds 60]

Two sites record and analyse while the other two methods run between the same hosts. The hosts'
monotonic clocks are exactly 5,000 s apart and they share one wall clock, so every error is known.
ntplib asks a chronyd on the first host, one request for each value.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import time
from pathlib import Path

import ntplib
import numpy as np
import pylsl
import pyxdf

from benchmarks.conversation import AMPLIFIER, LINKS
from dyadlink.demo.two_sites import LOOPBACK_LSL
from dyadlink.notices import Code
from dyadlink.sync.peer.clock import ClockProbe, PeerClock
from dyadlink.sync.peer.offline import fit_peer_clock
from rig import hosts
from rig.lab import Lab, Xdf
from rig.time_servers import CHRONYD, NEEDS_CHRONYD, chronyd

CLOCKS_APART_S = 5000
EVERY_S = 0.5


def serve():
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("clock", "Markers", 1, 0, "string", "clock"))
    while outlet:
        time.sleep(1)


def ask(address, port, seconds):
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "clock", timeout=30)[0])
    errors_s = {"LSL time_correction": [], "plain ntplib": []}
    until_s = time.monotonic() + seconds
    while time.monotonic() < until_s:
        errors_s["LSL time_correction"].append(inlet.time_correction(30) - CLOCKS_APART_S)
        with contextlib.suppress(ntplib.NTPException):
            errors_s["plain ntplib"].append(ntplib.NTPClient().request(address, 4, port, 1).offset)
        time.sleep(EVERY_S)
    print(json.dumps(errors_s))


def measure(link, seconds):
    """Returns the errors by method, our stated error bounds, and our probes."""
    with (
        tempfile.TemporaryDirectory() as folder,
        hosts.TwoHosts(**LINKS[link], clocks_apart_s=CLOCKS_APART_S) as net,
        Lab(folder) as lab,
        chronyd(address=net.a.address, prefix=net.a.prefix) as port,
    ):
        ours = Path(folder, "loopback.cfg")
        theirs = Path(folder, "across.cfg")
        ours.write_text(LOOPBACK_LSL)
        theirs.write_text(f"[lab]\nSessionID = across\nKnownPeers = {{{net.a.address}}}\n")
        ours, theirs = ({"LSLAPICFG": str(path)} for path in (ours, theirs))
        command = [sys.executable, "-m", "benchmarks.clocks", "--seconds", seconds, "--role"]
        lab.start([*command, "serve"], host=net.a, environment=theirs)
        session = lab.session(AMPLIFIER, AMPLIFIER, host=net.a.address)
        sites = [
            lab.run(session, name, seconds, host=host, environment=ours)
            for name, host in (("a", net.a), ("b", net.b))
        ]
        sites[1].wait_for_notice(Code.SESSION_STARTED)
        command += ["ask", "--address", net.a.address, "--port", port]
        output = lab.start(command, host=net.b, environment=theirs).wait_to_end(0, seconds + 60)
        errors_s = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        for site in sites:
            site.wait_to_end()
        recording = Xdf(lab.folder / "b" / "b.xdf")
        streams = pyxdf.load_xdf(recording.path, synchronize_clocks=False)[0]
    stored = next(stream for stream in streams if stream["info"]["type"] == ["ClockProbes"])
    probes = stored["time_series"].T
    local_s = recording.start_s + CLOCKS_APART_S + np.arange(0, seconds, EVERY_S)
    errors_s["dyadlink, live"] = np.array(stored["clock_values"]) + CLOCKS_APART_S
    errors_s["dyadlink, offline"] = fit_peer_clock(probes).offset_at(local_s) + CLOCKS_APART_S
    return errors_s, recording["clock"][1][:, 0], probes


def costs_s(probes):
    """Returns the time that the link's thread spends on each probe and the estimate after it."""
    clock = PeerClock()
    durations_s = []
    for probe in map(ClockProbe._make, probes.T.tolist()):
        began_s = time.perf_counter()
        clock.add(probe)
        clock.estimate(probe.received_s)
        durations_s.append(time.perf_counter() - began_s)
    return np.array(durations_s)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--link", choices=LINKS, nargs="+", default=list(LINKS))
    parser.add_argument("--role", choices=["serve", "ask"], help=argparse.SUPPRESS)
    parser.add_argument("--address", help=argparse.SUPPRESS)
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.role == "serve":
        serve()
    elif options.role == "ask":
        ask(options.address, options.port, options.seconds)
    elif missing := hosts.what_is_missing() or (not CHRONYD and NEEDS_CHRONYD):
        sys.exit(missing)
    else:
        for link in options.link:
            report(link, *measure(link, options.seconds))


def report(link, errors_s, bounds_s, probes):
    print(f"{link}: absolute error: median, 99th percentile and maximum")
    for name, values_s in errors_s.items():
        median, high, worst = np.percentile(np.abs(values_s), [50, 99, 100]) * 1000
        print(f"  {name:24} {median:6.3f} {high:6.3f} {worst:6.3f} ms, of {len(values_s)} values")
    print(f"  our live error bound: {bounds_s.min() * 1000:.2f} to {bounds_s.max() * 1000:.2f} ms")
    median, high = np.percentile(costs_s(probes), [50, 99]) * 1000
    print(f"  a probe and an estimate: {median:.3f} ms, 99th percentile {high:.3f} ms")


if __name__ == "__main__":
    main()
