"""Two hosts in network namespaces of their own, joined by one link. Needs Linux and root.

Each host has its own monotonic clock. Delay, jitter and loss apply to each direction, and are
made by vde's wirefilter, which works on kernels without netem. Nothing is reachable from outside.
"""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from rig.waiting import wait_for

TOOLS = ("ip", "unshare", "nsenter", "chrt", "nft", "vde_switch", "wirefilter")


def what_is_missing():
    if not hasattr(os, "geteuid") or os.geteuid() != 0:
        return "Needs root, to make network namespaces."
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        return (
            f"Needs {', '.join(missing)} (Debian: iproute2, nftables, vde-switch, vde-wirefilter)."
        )
    return None


class Host:
    """`prefix` goes before a command that is to run on it."""

    def __init__(self, stack, address=None, clock_ahead_s=0):
        self.address = address
        self._stack = stack.enter_context(contextlib.ExitStack())  # `stack` may be emptied
        self.pid = self._hold("--net")
        self.restart_clock(clock_ahead_s)
        self.ip("link set lo up")

    def restart_clock(self, ahead_s):
        """As a reboot does, for the programs that are started from now on."""
        self.clock_ahead_s = ahead_s
        holder = self._hold("--time", f"--monotonic={ahead_s}")
        spaces = f"--net=/proc/{self.pid}/ns/net", f"--time=/proc/{holder}/ns/time_for_children"
        self.prefix = ["nsenter", *spaces]

    def _hold(self, *spaces):
        # The namespaces last as long as this process, which ends when its input is closed.
        command = ["unshare", *spaces, "sh", "-c", "echo; exec cat"]
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._stack.enter_context(holder)
        assert holder.stdout.readline(), "unshare failed"
        return holder.pid

    def ip(self, words):
        subprocess.run([*self.prefix, "ip", *words.split()], check=True)


class TwoHosts:
    def __init__(self, delay="0", loss_percent=0.0, clocks_apart_s=0):
        """`delay` is in ms, as "15" or, with jitter, "15+2"."""
        self._delay = delay
        self._loss = loss_percent
        self._apart_s = clocks_apart_s

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.a = Host(stack, "10.77.0.1")
            self.b = Host(stack, "10.77.0.2", self._apart_s)
            if self._delay == "0" and not self._loss:
                self.a.ip(f"link add eth0 type veth peer name eth0 netns {self.b.pid}")
            else:
                self._lay_wire(stack)
            for host in (self.a, self.b):
                host.ip(f"addr add {host.address}/24 dev eth0")
                host.ip("link set eth0 up")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def pull_cable(self):
        self.b.ip("link set eth0 down")

    def plug_cable(self):
        self.b.ip("link set eth0 up")

    def _lay_wire(self, stack):
        wire = Host(stack)
        for name, host in (("a", self.a), ("b", self.b)):
            wire.ip(f"link add wire-{name} type veth peer name eth0 netns {host.pid}")
            wire.ip(f"link add bridge-{name} up type bridge")
            wire.ip(f"tuntap add tap-{name} mode tap")
            wire.ip(f"link set wire-{name} master bridge-{name} up")
            wire.ip(f"link set tap-{name} master bridge-{name} up")
        hub = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "hub"
        self._start(stack, wire, "vde_switch", "--hub", "--tap", "tap-a", "--sock", hub)
        wait_for((hub / "ctl").exists, "the hub")
        faults = ["-d", self._delay, "-l", str(self._loss)]
        self._start(stack, wire, "wirefilter", "-v", f"{hub}:tap://tap-b", *faults)

    @staticmethod
    def _start(stack, host, *command):
        # The wire must not queue behind the programs under test.
        process = subprocess.Popen(
            [*host.prefix, "chrt", "--fifo", "80", *map(str, command)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        stack.enter_context(process)
        stack.callback(process.kill)


class Firewalled:
    """Hosts a and b, which accept no connection, each with a cable to a third for the relay."""

    RULES = """table inet lab { chain input { type filter hook input priority 0; policy drop;
        iif lo accept; ct state established accept; }; }"""

    def __init__(self, clocks_apart_s=0):
        self._apart_s = clocks_apart_s

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.relay = Host(stack, "10.77.0.9")
            self.a = Host(stack, "10.77.0.1")
            self.b = Host(stack, "10.77.0.2", self._apart_s)
            self.relay.ip("link add eth0 up type bridge")
            self.relay.ip(f"addr add {self.relay.address}/24 dev eth0")
            for name, host in (("a", self.a), ("b", self.b)):
                self.relay.ip(f"link add to-{name} type veth peer name eth0 netns {host.pid}")
                self.relay.ip(f"link set to-{name} master eth0 up")
                host.ip(f"addr add {host.address}/24 dev eth0")
                host.ip("link set eth0 up")
                subprocess.run([*host.prefix, "nft", self.RULES], check=True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()


@contextlib.contextmanager
def lone_host():
    """A host with nothing but loopback."""
    with contextlib.ExitStack() as stack:
        yield Host(stack)
