"""Audio delay and damaged frames between two JACK ports, against JackTrip on the same link.

    python -m benchmarks.audio [--takes 3] [--block 128] [--link direct]

JackTrip is tuned first: it gets the shortest queue that damages at most 1 % of the frames.

A virtual machine's host can take its cores away for many blocks at a time, which no program
survives. Each program is therefore measured in takes of 10 s until enough of them were quiet,
going by the kernel's count of stolen time. Quiet takes and all takes are reported side by side.
"""

import argparse
import contextlib
import shutil
import sys
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.conversation import LINKS, RELAYED, bench, two_sites
from rig import jack
from rig.lab import read_summary
from rig.waiting import wait_for

MAX_DAMAGED_PERCENT = 1.0
TAKE_S = 10
MAX_STOLEN = 0.005
TRIES_PER_QUIET_TAKE = 3
QUEUES = (2, 3, 4, 6, 8)


class Take(NamedTuple):
    """One measurement of `TAKE_S`."""

    delays_ms: np.ndarray  # of each 20 ms frame; NaN if it is damaged
    xruns: int
    is_quiet: bool


def one_take(server, ports):
    noise = jack.speech_band_noise(TAKE_S)
    before = psutil.cpu_times()
    take = server.measure(noise, ports[0], [ports[1]])
    after = psutil.cpu_times()
    stolen = (after.steal - before.steal) / (sum(after) - sum(before))
    return Take(jack.score(noise, take.sound[0]), take.xruns, stolen < MAX_STOLEN)


def measure(server, ports, quiet_takes):
    takes = []
    while len(quiet(takes)) < quiet_takes and len(takes) < TRIES_PER_QUIET_TAKE * quiet_takes:
        takes.append(one_take(server, ports))
    return takes


def quiet(takes):
    return [take for take in takes if take.is_quiet]


def damaged_percent(takes):
    return 100 * np.isnan(np.concatenate([take.delays_ms for take in takes])).mean()


def report(name, takes):
    for label, chosen in (("quiet", quiet(takes)), ("all", takes)):
        if not chosen:
            continue
        delays_ms = np.concatenate([take.delays_ms for take in chosen])
        intact = delays_ms[np.isfinite(delays_ms)]
        median, low, high = np.percentile(intact, [50, 1, 99]) if len(intact) else [np.nan] * 3
        print(
            f"  {name:20} {label:5} {len(chosen)} takes: {median:6.2f} ms ({low:.2f} to "
            f"{high:.2f}), {damaged_percent(chosen):5.2f} % damaged, "
            f"{sum(take.xruns for take in chosen)} xruns",
            flush=True,
        )


@contextlib.contextmanager
def jacktrip(rig, queue, redundancy):
    common = ["jacktrip", "-n", 1, "-q", queue, "-r", redundancy]
    common += ["--zerounderrun", "--nojackportsconnect", "--udprt"]
    roles = [
        (rig.net.a, ["-s", "-J", "near"]),
        (rig.net.b, ["-c", rig.net.a.address, "-J", "far"]),
    ]
    ends = [
        rig.lab.start([*common, *role], host=host, environment=rig.server.environment)
        for host, role in roles
    ]
    for end in ends:
        end.wait_to_say("Received Connection from Peer")
    yield "near:send_1", "far:receive_1"
    for end in ends:
        end.press_ctrl_c()
    wait_for(lambda: not rig.server.clients(), "JackTrip to end")


def measure_jacktrip(rig, redundancy, queues, quiet_takes):
    for queue in queues:
        with jacktrip(rig, queue, redundancy) as ports:
            takes = measure(rig.server, ports, 1)
            is_good = damaged_percent(quiet(takes) or takes) <= MAX_DAMAGED_PERCENT
            if is_good:
                takes += measure(rig.server, ports, quiet_takes - 1)
        report(f"JackTrip -q {queue} -r {redundancy}", takes)
        if damaged_percent(quiet(takes) or takes) <= MAX_DAMAGED_PERCENT:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--takes", type=int, default=3, help="how many quiet ones")
    parser.add_argument("--block", type=int, nargs="+", default=[128, 64])
    parser.add_argument(
        "--link", choices=[*LINKS, RELAYED], nargs="+", default=["direct", "15+2 ms, 1 % loss"]
    )
    parser.add_argument("--queue", type=int, nargs="*", default=QUEUES, help="JackTrip's, to try")
    options = parser.parse_args()
    if options.queue and not shutil.which("jacktrip"):
        sys.exit("Needs Debian's jacktrip.")
    for block in options.block:
        for link in options.link:
            print(f"{block} frames, {link}: median delay (1st to 99th percentile)", flush=True)
            with bench(link, block) as rig:
                with two_sites(rig) as (a, b):
                    takes = measure(rig.server, (f"{a}:in_0", f"{b}:out_0"), options.takes)
                report("dyadlink", takes)
                healths = [
                    read_summary(rig.lab.folder / site / "results")["health"] for site in "ab"
                ]
                worst_s = max(health["worst_callback_s"] for health in healths)
                print(f"  dyadlink's longest callback: {worst_s * 1000:.2f} ms")
                skipped_s = max(health["skipped_s"] for health in healths)
                print(f"  its engine skipped {skipped_s:.0f} s to keep up", flush=True)
                if link != RELAYED:  # JackTrip cannot pass the firewalls
                    measure_jacktrip(rig, 3 if "loss" in link else 1, options.queue, options.takes)


if __name__ == "__main__":
    main()
