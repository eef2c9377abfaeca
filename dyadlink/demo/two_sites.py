"""Two real sites on this computer's loopback, with a simulated dyad."""

import contextlib
import os
import random
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.status import View
from dyadlink.site.conversation import run_conversation
from dyadlink.site.daemon import RunResult
from dyadlink.site.options import RunOptions, prepare
from dyadlink.streaming.transport.keys import new_keys, write_keys

# By default LSL sends its searches to the whole network.
LOOPBACK_LSL = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""
SESSION = """\
[session]
name = "demo"

[sites.espoo]
address = "127.0.0.1:{port}"
public_key = "{espoo}"
audio = {{ simulated = true }}
markers = []
amplifiers.eeg = {{ driver = "simulated", sfreq = 1000 }}

[sites.helsinki]
public_key = "{helsinki}"
audio = {{ simulated = true }}
markers = []
amplifiers.eeg = {{ driver = "simulated", sfreq = 500 }}

[participants]
p1 = {{ site = "espoo", amplifier = "eeg" }}
p2 = {{ site = "helsinki", amplifier = "eeg" }}

[analysis.blocks]
coupled = {{ start = "coupling on" }}
uncoupled = {{ start = "coupling off" }}

[simulation]
coupling_band = "alpha"
coupling_period_s = 10
"""
# Brains that follow their own voice too are driven by the same speech, and so look coupled.
SHARED_SPEECH = "suppression = 0\nresponse = 3\n"


def run_demo(
    duration_s: float,
    output: Path | None,
    view: View,
    stop: threading.Event,
    shared_speech: bool,
    door: ListenSocket,
) -> RunResult[None] | None:
    command = ["run", f"--duration={duration_s}", "--no-browser", "--monitor-port=0"]
    template = SESSION + (SHARED_SPEECH if shared_speech else "")
    with two_sites(template, command, output, stop) as (order, second):
        outcome = run_conversation(
            replace(order, duration_s=duration_s), view, stop, second.start, listen_socket=door
        )
    second.check()
    return outcome


@contextlib.contextmanager
def confined_folder() -> Iterator[Path]:
    """A temporary one, with settings that keep this process's LSL on loopback."""
    with tempfile.TemporaryDirectory(prefix="dyadlink-") as name:
        (settings := Path(name, "lsl_api.cfg")).write_text(LOOPBACK_LSL)
        os.environ["LSLAPICFG"] = str(settings)
        yield Path(name)


@contextlib.contextmanager
def two_sites(
    template: str, command: list[str], output: Path | None, stop: threading.Event
) -> Iterator[tuple[RunOptions, "SecondSite"]]:
    """The first site is for this process to run. The second runs `dyadlink COMMAND` beside it."""
    with confined_folder() as folder:
        keys = {site: new_keys() for site in ("espoo", "helsinki")}
        for site, pair in keys.items():
            write_keys(folder / f"{site}.key", pair)
        publics = {site: pair.public for site, pair in keys.items()}
        session = folder / "demo.toml"
        session.write_text(template.format(port=free_ports(), **publics))
        order = prepare(session, "espoo", folder / "espoo.key", output, None)
        second = SecondSite(folder, [*command, f"--output={order.output}"], stop)
        try:
            yield order, second
        except BaseException:
            stop.set()
            raise
        finally:
            second.join()


class SecondSite:
    """It ends with the demo, and if it fails the demo ends too."""

    def __init__(self, folder: Path, command: list[str], stop: threading.Event) -> None:
        self._log = folder / "helsinki.log"
        self._stop = stop
        self._command = [sys.executable, "-m", "dyadlink", *command, str(folder / "demo.toml")]
        self._command += ["--site=helsinki", f"--key={folder / 'helsinki.key'}", "--end-with-input"]
        self._thread = threading.Thread(target=self._run, name="second site")
        self._failure: str | None = None

    def start(self) -> None:
        self._thread.start()

    def join(self) -> None:
        if self._thread.ident is not None:
            self._thread.join()

    def check(self) -> None:
        if self._failure:
            raise DyadlinkError(f"The demo's second site failed. {self._failure}")

    def _run(self) -> None:
        # Closing its input ends it, on every system and even if this process is killed. A session
        # of its own keeps the terminal's Ctrl-C from reaching it while it starts.
        with (
            self._log.open("wb") as log,
            subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
            ) as process,
        ):
            while process.poll() is None and not self._stop.wait(0.1):
                pass
            has_failed = bool(process.returncode)
        if has_failed:
            said = self._log.read_text(errors="replace").strip().splitlines() or ["It was killed."]
            self._failure = said[-1]
            self._stop.set()


def free_ports() -> int:
    """A free port with a free one after it, below those that the system hands out by itself."""
    for port in random.sample(range(20_000, 32_000), 100):
        with contextlib.suppress(OSError), socket.socket() as one, socket.socket() as other:
            one.bind(("127.0.0.1", port))
            other.bind(("127.0.0.1", port + 1))
            return port
    raise DyadlinkError("No port on 127.0.0.1 can be opened. Check this computer's firewall.")
