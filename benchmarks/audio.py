"""Audio delay and damage from port to port, beside JackTrip on the same link and JACK server.

    python -m benchmarks.audio [--seconds 60] [--block 128] [--link direct]

JackTrip is tuned first: of its queue lengths and redundancies, it gets the quickest that damages
at most 1 % of the frames.
"""

import argparse
import contextlib
import shutil
import sys

import numpy as np

from benchmarks.conversation import LINKS, bench, two_sites
from tests.rig import jack
from tests.rig.lab import read_summary
from tests.rig.waiting import wait_for

MAX_DAMAGED_PERCENT = 1.0
TUNING_S = 10
QUEUES = (1, 2, 3, 4, 5, 6, 8, 12)


def measure(server, send_port, receive_port, seconds):
    noise = jack.speech_band_noise(seconds)
    take = server.measure(noise, send_port, [receive_port])
    delays_ms = jack.score(noise, take.sound[0])
    intact = delays_ms[np.isfinite(delays_ms)]
    percentiles = np.percentile(intact, [50, 1, 99]) if len(intact) else [np.inf] * 3
    return *percentiles, 100 * (1 - len(intact) / len(delays_ms)), take.xruns


def report(name, figures, more=""):
    median, low, high, damaged, xruns = figures
    print(
        f"  {name:22} {median:6.2f} ms ({low:.2f} to {high:.2f}), {damaged:5.2f} % damaged, "
        f"{xruns} xruns{more}",
        flush=True,
    )


@contextlib.contextmanager
def jacktrip(bench, queue, redundancy):
    common = ["jacktrip", "-n", 1, "-q", queue, "-r", redundancy, "-z", "--nojackportsconnect"]
    common += ["--udprt"]
    options = {"environment": bench.server.environment}
    ends = [
        bench.lab.start([*common, "-s", "-J", "near"], host=bench.net.a, **options),
        bench.lab.start(
            [*common, "-c", bench.net.a.address, "-J", "far"], host=bench.net.b, **options
        ),
    ]
    for end in ends:
        end.wait_to_say("Received Connection from Peer")
    yield "near:send_1", "far:receive_1"
    for end in ends:
        end.press_ctrl_c()
    wait_for(lambda: not bench.server.clients(), "JackTrip to end")


def tuned_jacktrip(bench, is_lossy, seconds):
    best = None
    for redundancy in (2, 3) if is_lossy else (1,):
        for queue in QUEUES:
            with jacktrip(bench, queue, redundancy) as ports:
                figures = measure(bench.server, *ports, TUNING_S)
                if figures[3] <= MAX_DAMAGED_PERCENT:
                    figures = measure(bench.server, *ports, seconds)
            rank = (max(figures[3], MAX_DAMAGED_PERCENT), figures[0], figures[3])
            if best is None or rank < best[0]:
                best = (rank, f"JackTrip -q {queue} -r {redundancy}", figures)
            if figures[3] <= MAX_DAMAGED_PERCENT:
                break
    return best[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--block", type=int, nargs="+", default=[128, 64])
    parser.add_argument("--link", choices=LINKS, nargs="+", default=["direct", "15+2 ms, 1 % loss"])
    parser.add_argument("--lanes", type=int, help="instead of the default")
    parser.add_argument("--alone", action="store_true", help="leave JackTrip out")
    options = parser.parse_args()
    if not options.alone and not shutil.which("jacktrip"):
        sys.exit("Needs Debian's jacktrip.")
    settings = f"[audio]\nlanes = {options.lanes}" if options.lanes else ""
    for block in options.block:
        for link in options.link:
            print(f"{block} frames, {link}: median delay (1st to 99th percentile)", flush=True)
            with bench(link, block) as rig:
                with two_sites(rig, settings) as (a, b):
                    forth = measure(rig.server, f"{a}:in_0", f"{b}:out_0", options.seconds)
                    back = measure(rig.server, f"{b}:in_0", f"{a}:out_0", options.seconds)
                for name, figures, site in (("a to b", forth, "b"), ("b to a", back, "a")):
                    health = read_summary(rig.lab.folder / site / "results")["health"]
                    worst = f"; longest callback {health['worst_callback_s'] * 1000:.2f} ms"
                    report(f"dyadlink, {name}", figures, worst)
                if not options.alone:
                    report(*tuned_jacktrip(rig, "loss" in link, options.seconds))


if __name__ == "__main__":
    main()
