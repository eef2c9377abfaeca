"""Two sites on two hosts and one JACK server, recording and analysing with default settings."""

import contextlib
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import partial

from dyadlink.demo.two_sites import confined_folder
from dyadlink.notices import Code
from rig import hosts, jack
from rig.lab import PARTICIPANTS, Lab

LINKS = {
    "direct": {},
    "15+2 ms": {"delay": "15+2"},
    "15+2 ms, 1 % loss": {"delay": "15+2", "loss_percent": 1},
}
# Both sites behind firewalls, with a relay between them and no delay on the wire.
RELAYED = "relay"
# Linux shares the cores between terminal sessions first, whatever their threads' priorities.
LOOP = "echo 19 > /proc/self/autogroup; while :; do :; done"
AMPLIFIER = 'amplifiers.eeg = { driver = "simulated", n_channels = 64, sfreq = 1000 }'


@dataclass
class Bench:
    """The emulated network, the JACK server, and the lab that runs the sites."""

    net: hosts.TwoHosts | hosts.Firewalled
    server: jack.Jack
    lab: Lab


@contextlib.contextmanager
def busy_cores():
    """A loop on each core, at idle priority.

    A virtual machine's idle core goes back to its host, and can take milliseconds to return.
    """
    with contextlib.ExitStack() as stack:
        for core in os.sched_getaffinity(0):
            pinned = ["chrt", "--idle", "0", "taskset", "--cpu-list", str(core)]
            loop = [*pinned, "setpriv", "--pdeathsig", "KILL", "sh", "-c", LOOP]
            process = subprocess.Popen(loop, stderr=subprocess.DEVNULL, start_new_session=True)
            stack.callback(stack.enter_context(process).kill)
        yield


@contextlib.contextmanager
def bench(link, block=128, clocks_apart_s=0, **server_options):
    if missing := hosts.what_is_missing() or jack.what_is_missing():
        sys.exit(missing)
    network = hosts.Firewalled if link == RELAYED else partial(hosts.TwoHosts, **LINKS[link])
    with (
        confined_folder() as folder,
        network(clocks_apart_s=clocks_apart_s) as net,
        jack.Jack(block, **server_options) as server,
        Lab(folder) as lab,
        busy_cores(),
    ):
        yield Bench(net, server, lab)


@contextlib.contextmanager
def two_sites(bench, more_settings="", has_audio=True, amplifier=AMPLIFIER, is_on_one_host=False):
    """Yields the two sites' JACK clients. Their files are complete once the context has ended."""
    lab = bench.lab
    server = bench.server
    site = amplifier
    if has_audio:
        site = f'audio = {{ device = "system", block = {server.block} }}\n{amplifier}'
    listener = getattr(bench.net, "relay", bench.net.a)
    address = "127.0.0.1" if is_on_one_host else listener.address
    session = lab.session(site, site, PARTICIPANTS + more_settings, host=address)
    if listener is not bench.net.a:
        lab.relay(session, host=listener)
    sites = []
    for name, host in (("a", bench.net.a), ("b", bench.net.b)):
        where = None if is_on_one_host else host
        sites.append(lab.run(session, name, host=where, environment=server.environment))
        server.wait_for_clients(len(sites) if has_audio else 0)
    for site in sites:
        site.wait_for_notice(Code.SESSION_STARTED)
    sites[0].wait_to_say("recording 0:1")  # by when the engines are running, even if they lag
    yield server.clients()
    for site in sites:
        site.press_ctrl_c()
    for site in sites:
        site.wait_to_end()
