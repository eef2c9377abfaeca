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
from dyadlink.monitor.status import AssessedSession, View
from dyadlink.site.conversation import run_conversation
from dyadlink.site.daemon import RunResult
from dyadlink.site.options import RunOptions, prepare
from dyadlink.streaming.transport.keys import new_keys, write_keys

# As the session files of the demos name them.
FIRST_SITE = "espoo"
SECOND_SITE = "helsinki"
POLL_S = 0.1
# Below the ports that the system hands out by itself.
PORTS = range(20_000, 32_000)
MAX_PORT_TRIES = 100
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
    listen_socket: ListenSocket,
) -> RunResult[AssessedSession] | None:
    """Runs `dyadlink demo`. Returns the first site's result, or None if it never started."""
    command = ["run", f"--duration={duration_s}", "--no-browser", "--monitor-port=0"]
    template = SESSION
    if shared_speech:
        template += SHARED_SPEECH
    with two_sites(template, command, output, stop) as (options, second_site):
        timed = replace(options, duration_s=duration_s)
        result = run_conversation(timed, view, stop, second_site.start, listen_socket)
    second_site.raise_if_failed()
    return result


@contextlib.contextmanager
def confined_folder() -> Iterator[Path]:
    """Yields a temporary folder, with settings in it that keep this process's LSL on loopback."""
    with tempfile.TemporaryDirectory(prefix="dyadlink-") as name:
        settings = Path(name, "lsl_api.cfg")
        settings.write_text(LOOPBACK_LSL)
        os.environ["LSLAPICFG"] = str(settings)
        yield Path(name)


@contextlib.contextmanager
def two_sites(
    template: str, command: list[str], output: Path | None, stop: threading.Event
) -> Iterator[tuple[RunOptions, "SecondSite"]]:
    """Yields the options of the first site, for this process to run, and the second site.

    `template` is a session file with fields for the port and for each site's public key. The second
    site will run `dyadlink COMMAND` on it, and is waited for at the exit.
    """
    with confined_folder() as folder:
        public_keys = {}
        for site in (FIRST_SITE, SECOND_SITE):
            keys = new_keys()
            write_keys(folder / f"{site}.key", keys)
            public_keys[site] = keys.public
        session = folder / "demo.toml"
        session.write_text(template.format(port=free_ports(), **public_keys))
        options = prepare(session, FIRST_SITE, folder / f"{FIRST_SITE}.key", output, None)
        second_site = SecondSite(session, [*command, f"--output={options.output}"], stop)
        try:
            yield options, second_site
        except BaseException:
            stop.set()
            raise
        finally:
            second_site.join()


class SecondSite:
    """The demo's second site: a process, with a thread here that waits for it.

    It ends when `stop` is set, and sets `stop` if it fails. Its key lies beside `session`.
    """

    def __init__(self, session: Path, command: list[str], stop: threading.Event) -> None:
        self._log = session.with_name(f"{SECOND_SITE}.log")
        self._stop = stop
        self._command = [
            sys.executable,
            "-m",
            "dyadlink",
            *command,
            str(session),
            f"--site={SECOND_SITE}",
            f"--key={session.with_name(f'{SECOND_SITE}.key')}",
            "--end-with-input",
        ]
        self._thread = threading.Thread(target=self._run, name="second site")
        self._failure: str | None = None

    def start(self) -> None:
        self._thread.start()

    def join(self) -> None:
        if self._thread.ident is not None:
            self._thread.join()

    def raise_if_failed(self) -> None:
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
            while process.poll() is None and not self._stop.wait(POLL_S):
                pass
            has_failed = bool(process.returncode)
        if has_failed:
            lines = self._log.read_text(errors="replace").strip().splitlines()
            self._failure = lines[-1] if lines else "It was killed."
            self._stop.set()


def free_ports() -> int:
    """Returns a free port on loopback that has a free one after it, for the audio."""
    for port in random.sample(PORTS, MAX_PORT_TRIES):
        with contextlib.suppress(OSError), socket.socket() as one, socket.socket() as other:
            one.bind(("127.0.0.1", port))
            other.bind(("127.0.0.1", port + 1))
            return port
    raise DyadlinkError("No port on 127.0.0.1 can be opened. Check this computer's firewall.")
