"""What a relay adds to the audio delay, for two sites behind nftables firewalls.

    python -m benchmarks.relay [--seconds 20] [--block 128] [--only lanes]

Each measure is taken on the same three hosts twice: through `dyadlink relay`, and with one firewall
opened so that the sites connect directly. The cables add no delay. There are no amplifiers, since
two cores do not carry two engines, two audio interfaces and a relay.

lanes: each site sends audio blocks in real time, and the other times the first copy of each.
ports: two whole sites on one JACK server, measured from outside as in benchmarks.audio.
restart: the lanes again, while the relay is killed and started anew.
"""

import argparse
import contextlib
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.audio import TAKE_S, measure, report
from benchmarks.conversation import RELAYED, bench
from dyadlink.config import parse_session
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.streaming.audio.lanes import Lanes
from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.transport.keys import read_keys
from rig.jack import SFREQ
from rig.lab import DYADLINK
from rig.waiting import wait_for

PEOPLE = '[participants]\np1.site = "a"\np2.site = "b"\n'
SETTLE_S = 2.0


def run_endpoint(path, site, block, from_s, seconds):
    """Saves when each block was sent and when it arrived. The hosts' clocks are the same."""
    session = parse_session(path.read_text(), path)
    keys = read_keys(path.with_name(f"{site}.key"))
    sound = np.zeros((1, block), np.float32)
    times_s = []

    def on_packet(_, packet, now_s):
        if packet.first_frame >= SETTLE_S * SFREQ:
            times_s.append((packet.time_s, now_s))

    with Lanes(session, site, keys, on_packet, Notices()) as lanes:
        for first in range(0, round((SETTLE_S + seconds) * SFREQ), block):
            time.sleep(max(0, from_s + first / SFREQ - now()))
            lanes.send(Packet(0, first, SFREQ, now(), 1 / SFREQ, sound))
        time.sleep(0.5)
    np.save(path.with_name(f"{site}.npy"), times_s)


@contextlib.contextmanager
def joined(rig, is_relayed):
    """Yields the session file, and the relay's process if there is one."""
    lab = rig.lab
    net = rig.net
    site = f'markers = []\naudio = {{ device = "system", block = {rig.server.block} }}'
    session = lab.session(site, site, PEOPLE, (net.relay if is_relayed else net.a).address)
    if is_relayed:
        relay = lab.relay(session, host=net.relay)
        yield session, relay
        relay.kill()
    else:
        rule = f"add rule inet lab input tcp dport {lab.port}-{lab.port + 1} accept"
        subprocess.run([*net.a.prefix, "nft", rule], check=True)
        yield session, None
        subprocess.run([*net.a.prefix, "nft", f"flush ruleset; {net.RULES}"], check=True)


def send_blocks(rig, session, seconds, meanwhile):
    """Returns each endpoint's times, and the result of `meanwhile`."""
    from_s = now() + 4
    command = ["chrt", "--fifo", "60", sys.executable, "-m", "benchmarks.relay"]
    command += ["--block", rig.server.block, "--seconds", seconds, "--end", session, from_s]
    ends = [rig.lab.start([*command, site], host=getattr(rig.net, site)) for site in "ab"]
    time.sleep(from_s + SETTLE_S - now())
    result = meanwhile()
    for end in ends:
        end.wait_to_end()
    return [np.load(session.with_name(f"{site}.npy")) for site in "ab"], result


def measure_lanes(rig, name, session, relay, seconds):
    ends, load = send_blocks(
        rig,
        session,
        seconds,
        lambda: relay and psutil.Process(relay.popen.pid).cpu_percent(seconds),
    )
    block = rig.server.block
    delays_ms = 1000 * np.diff(np.concatenate(ends))
    median, high, worst = np.percentile(delays_ms, [50, 99, 100])
    print(
        f"  {name:8} lanes: median {median:.2f} ms, 99th percentile {high:.2f}, largest "
        f"{worst:.2f}; {len(delays_ms)} of {2 * seconds * SFREQ // block} blocks arrived"
        + (f"; the relay took {load:.0f} % of a core" if relay else ""),
        flush=True,
    )


def measure_restart(rig, _, session, relay, __):
    def restart():
        relay.kill()
        time.sleep(3)
        command = [*DYADLINK, "relay", session, "--key", session.with_name("relay.key")]
        again = rig.lab.start(command, host=rig.net.relay)
        ports = Path(f"/proc/{rig.net.relay.pid}/net/tcp")
        wait_for(lambda: " 0A " in ports.read_text(), "its ports to listen")
        return again, now()

    if relay:
        ends, (again, listening_s) = send_blocks(rig, session, 10, restart)
        again.kill()
        back_s = max(
            arrived_s[arrived_s > listening_s][0] for _, arrived_s in map(np.transpose, ends)
        )
        print(f"  Audio crossed both ways {back_s - listening_s:.2f} s after the relay was back")


def measure_ports(rig, name, session, _, seconds):
    sites = []
    for site in "ab":
        host = getattr(rig.net, site)
        sites.append(rig.lab.run(session, site, host=host, environment=rig.server.environment))
        rig.server.wait_for_clients(len(sites))
    for site in sites:
        site.wait_for_notice(Code.SESSION_STARTED)
    a, b = rig.server.clients()
    time.sleep(TAKE_S / 2)  # for the playout buffers to size themselves
    before = sent_bytes(rig.net.b)
    since_s = now()
    takes = measure(rig.server, (f"{a}:in_0", f"{b}:out_0"), max(1, seconds // TAKE_S))
    mbit_s = 8e-6 * (sent_bytes(rig.net.b) - before) / (now() - since_s)
    listing = [*rig.net.b.prefix, "ss", "-Htn", "state", "established", "dst", "10.0.0.0/8"]
    connections = subprocess.run(listing, capture_output=True, check=True).stdout.splitlines()
    print(f"  {name:8} b sends {mbit_s:.1f} Mbit/s on {len(connections)} connections")
    report(f"{name:8} ports", takes)
    for site in sites:
        site.press_ctrl_c()
    for site in sites:
        site.wait_to_end()


def sent_bytes(host):
    return int(Path(f"/proc/{host.pid}/net/dev").read_text().partition("eth0:")[2].split()[8])


def main():
    measures = {"lanes": measure_lanes, "restart": measure_restart, "ports": measure_ports}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--block", type=int, default=128)
    parser.add_argument("--only", choices=measures, nargs="+")
    parser.add_argument("--end", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.end:
        path, from_s, site = options.end
        run_endpoint(Path(path), site, options.block, float(from_s), options.seconds)
        return
    print(f"Audio blocks of {options.block} frames", flush=True)
    with bench(RELAYED, options.block) as rig:
        for kind in options.only or measures:
            for name in ("direct", "relayed"):
                with joined(rig, name == "relayed") as (session, relay):
                    measures[kind](rig, name, session, relay, options.seconds)


if __name__ == "__main__":
    main()
