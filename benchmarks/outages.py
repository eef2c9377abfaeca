"""How soon the conversation is back after an outage, measured at the JACK server's ports.

    python -m benchmarks.outages [--seconds 15] [--phases 9] [--fault ...]

Noise goes into both microphones. Audio is back at the first 20 ms that are intact, if nine in ten
of those in the next half second are too. The outages grow in steps that cover a whole cycle of
reconnecting, and so every phase of TCP's, ARP's and ZeroMQ's own retries within it.
"""

import argparse
import contextlib
import os
import subprocess
import time

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.conversation import LINKS, bench, two_sites
from dyadlink.streaming.transport.peer_connections import KEEPALIVE_S, RECONNECT_S
from rig import jack

BEFORE_S = 0.5
AFTER_S = 3.5
STEADY_FRAMES = 25
STEADY_FRACTION = 0.9
DROP = """table inet outage {
    chain in { type filter hook input priority 0; iifname eth0 drop; }; }"""


@contextlib.contextmanager
def unplugged(host):
    host.ip("link set eth0 down")
    yield
    host.ip("link set eth0 up")


@contextlib.contextmanager
def dropped(*hosts):
    """As when a router fails: neither computer can tell."""
    for host in hosts:
        subprocess.run([*host.prefix, "nft", DROP], check=True)
    yield
    for host in hosts:
        subprocess.run([*host.prefix, "nft", "delete table inet outage"], check=True)


FAULTS = {
    "client": lambda net: unplugged(net.b),
    "listener": lambda net: unplugged(net.a),
    "route": lambda net: dropped(net.a, net.b),
}


def back_after_s(take, noise, row, restored_s):
    first = np.searchsorted(take.cycles_s, restored_s) * take.block - 2 * jack.SFREQ
    is_intact = np.isfinite(jack.score(noise[first:], take.sound[row, first:]))
    fractions = sliding_window_view(is_intact, STEADY_FRAMES).mean(axis=1)
    (steady,) = (is_intact[: len(fractions)] & (fractions >= STEADY_FRACTION)).nonzero()
    if not len(steady):
        return np.inf
    back_s = take.time_s(first + jack.SFREQ + steady[0] * jack.FRAME) - restored_s
    assert back_s > 0, "Audio came through the outage."
    return back_s


def measure(rig, clients, fault, seconds):
    """Returns how long after the outage the audio is back, at a and at b."""
    noise = jack.speech_band_noise(BEFORE_S + seconds + AFTER_S)
    restored_s = []

    def meanwhile():
        connect = ["jack_connect", "meter:out", f"{clients[1]}:in_0"]
        subprocess.run(connect, env=os.environ | rig.server.environment, check=True)
        time.sleep(BEFORE_S)
        with FAULTS[fault](rig.net):
            time.sleep(seconds)
            restored_s.append(time.monotonic())  # before the command, whose time counts against us

    earphones = [f"{client}:out_0" for client in clients]
    take = rig.server.measure(noise, f"{clients[0]}:in_0", earphones, meanwhile)
    return [back_after_s(take, noise, row, restored_s[0]) for row in (0, 1)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="of the shortest outage")
    parser.add_argument("--phases", type=int, default=9)
    parser.add_argument("--fault", choices=FAULTS, nargs="+", default=list(FAULTS))
    parser.add_argument("--link", choices=LINKS, default="15+2 ms")
    options = parser.parse_args()
    longer_s = np.linspace(0, RECONNECT_S + KEEPALIVE_S, options.phases, endpoint=False)
    with bench(options.link, name="dyadlink-outages") as rig, two_sites(rig) as clients:
        for fault in options.fault:
            backs_s = []
            for seconds in options.seconds + longer_s:
                both_s = measure(rig, clients, fault, seconds)
                backs_s += both_s
                print(
                    f"  {seconds:.2f} s: at a {both_s[0]:.2f} s, at b {both_s[1]:.2f} s", flush=True
                )
            print(f"{fault}: median {np.median(backs_s):.2f} s, worst {max(backs_s):.2f} s")


if __name__ == "__main__":
    main()
