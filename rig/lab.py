"""Runs dyadlink as its users do, from the command line, and reads what it leaves."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil
import pyxdf

from dyadlink.demo.two_sites import free_ports
from dyadlink.notices import Code
from dyadlink.runtime.threads import describe_error
from dyadlink.streaming.transport.keys import new_keys, write_keys
from rig.notices import printed_notices, select
from rig.waiting import wait_for

DYADLINK = [sys.executable, "-m", "dyadlink"]
# What a command prints in place of a traceback.
UNEXPECTED_ERROR = describe_error(Exception()).partition("(")[0]


class Process:
    """A command whose output goes to a file."""

    def __init__(self, command, log, host=None, environment=None):
        self._log = log
        with log.open("wb") as output:
            self.popen = subprocess.Popen(
                [*(host.prefix if host else []), *map(str, command)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | (environment or {}),
                start_new_session=True,
            )

    @property
    def said(self):
        return self._log.read_text()

    def wait_to_say(self, text, timeout_s=90):
        """For output that is no notice. A notice is waited for by its code."""
        self._wait_for(lambda: text in self.said, repr(text), timeout_s)

    def notices(self, code=None, naming="", **fields):
        """The notices printed so far, with that code and with fields such as `site`.

        A terminal does not show a notice's subject, so `naming` is a name in its message.
        """
        printed = printed_notices(self.said)
        return [notice for notice in select(printed, code, **fields) if naming in notice.message]

    def wait_for_notice(self, code, naming="", *, count=1, timeout_s=90, **fields):
        """Waits until `notices` finds `count`, and gives the last of those."""

        def found():
            return self.notices(code, naming, **fields)[count - 1 :]

        return self._wait_for(found, f"{count} of [{code}] {naming} {fields}", timeout_s)[0]

    def wait_for_cleared(self, code, naming="", **options):
        """Waits for the line that ends an alarm."""
        return self.wait_for_notice(code, naming, is_problem=False, **options)

    def _wait_for(self, condition, what, timeout_s):
        """Fails at once if the command ends first."""
        wait_for(
            lambda: self.popen.poll() is not None or condition(),
            lambda: f"{what} in:\n{self.said}",
            timeout_s,
        )
        value = condition()
        assert value, f"It ended without {what}:\n{self.said}"
        return value

    def wait_to_end(self, code=0, timeout_s=120, *, crashes=False):
        """Checks the exit code, and that no unexpected error was met unless it `crashes`."""
        wait_for(
            lambda: self.popen.poll() is not None, lambda: f"the end of:\n{self.said}", timeout_s
        )
        assert "Traceback" not in self.said, self.said
        assert (UNEXPECTED_ERROR in self.said) == crashes, self.said
        assert self.popen.returncode == code, self.said
        return self.said

    def press_ctrl_c(self):
        os.killpg(self.popen.pid, signal.SIGINT)

    def children(self):
        """A daemon's engine and its audio process, in the order in which it starts them."""
        spawned = psutil.Process(self.popen.pid).children()
        return sorted(
            (p for p in spawned if "spawn_main" in " ".join(p.cmdline())), key=lambda p: p.pid
        )

    def child(self, name):
        """A daemon's "engine", "audio process" or "monitor", once it has got going."""

        def find():
            with contextlib.suppress(psutil.NoSuchProcess):
                children = psutil.Process(self.popen.pid).children()
                return next((child for child in children if child.name() == name), None)

        return wait_for(find, f"the {name}")

    def kill(self):
        if self.popen.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()


class Lab:
    """A folder with keys for the sites a and b, in which processes are started and then ended."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.port = free_ports()
        self.keys = {site: new_keys() for site in ("a", "b", "c", "relay", "stranger")}
        for site, keys in self.keys.items():
            write_keys(self.folder / f"{site}.key", keys)
        self._processes = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()

    def session(self, a="", b="", rest=None, host="127.0.0.1", name="session.toml", keys=None):
        """Site a listens and site b only dials. By default each has one participant on `eeg`."""
        keys = {"a": "a", "b": "b"} | (keys or {})
        path = self.folder / name
        path.write_text(
            f'[session]\nname = "test"\n\n[sites.a]\naddress = "{host}:{self.port}"\n'
            f'public_key = "{self.keys[keys["a"]].public}"\n{a}\n\n'
            f'[sites.b]\npublic_key = "{self.keys[keys["b"]].public}"\n{b}\n\n'
            + (PARTICIPANTS if rest is None else rest)
        )
        return path

    def relay(self, session, **options):
        """Takes site a's address away and gives it to a relay, which it starts."""
        text = session.read_text()
        address = next(line for line in text.splitlines() if line.startswith("address"))
        relay = f'\n[relay]\n{address}\npublic_key = "{self.keys["relay"].public}"\n'
        session.write_text(text.replace(address, "", 1) + relay)
        key = self.folder / "relay.key"
        process = self.start([*DYADLINK, "relay", session, "--key", key], **options)
        process.wait_for_notice(Code.RELAY_STARTED)
        return process

    def start(self, command, **options):
        process = Process(command, self.folder / f"{len(self._processes)}.log", **options)
        self._processes.append(process)
        return process

    def run(self, session, site, duration_s=None, key=None, **options):
        command = [*DYADLINK, "run", session, "--site", site, "--output", self.folder / site]
        command += ["--key", self.folder / f"{key or site}.key", "--no-browser"]
        return self.start(command + (["--duration", duration_s] if duration_s else []), **options)

    def dyadlink(self, *arguments, code=0, **options):
        """Runs a command as a program, to its end, and returns its output."""
        return self.start([*DYADLINK, *arguments], **options).wait_to_end(code)

    def amplifier(self, name, sfreq, *more, **options):
        script = Path(__file__).with_name("outside_amplifier.py")
        process = self.start([sys.executable, script, name, sfreq, *more], **options)
        process.wait_to_say("streaming")
        return process


PARTICIPANTS = """
[participants]
p1 = { site = "a", amplifier = "eeg" }
p2 = { site = "b", amplifier = "eeg" }
"""
SIMULATED = 'audio = { simulated = true }\namplifiers.eeg = { driver = "simulated" }'


def read_table(results):
    """{(measure, source, target, band): (times, values)}, with NaN for n/a."""
    rows = defaultdict(list)
    with (results / "synchrony.tsv").open(newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            key = (row["measure"], row["source"], row["target"], row["band"])
            rows[key].append((float(row["time"]), float(row["plv"].replace("n/a", "nan"))))
    return {key: np.array(pairs).T for key, pairs in rows.items()}


def read_summary(results):
    return json.loads((results / "summary.json").read_text())


class Xdf:
    """A recording as pyxdf's defaults give it."""

    def __init__(self, path):
        self.path = path
        self.streams = {s["info"]["name"][0]: s for s in pyxdf.load_xdf(path)[0]}
        (started,) = (event for _, event in self.events("started"))
        self.start_s = started["start_s"]

    def __getitem__(self, name):
        return self.streams[name]["time_stamps"], self.streams[name]["time_series"]

    def texts(self, name):
        return [(time_s, text) for time_s, (text,) in zip(*self[name], strict=True)]

    def events(self, kind):
        events = [(time_s, json.loads(text)) for time_s, text in self.texts("events")]
        return [(time_s, event) for time_s, event in events if event["event"] == kind]

    def notices(self, code, **fields):
        """(time, event) of the stored notices with that code, and with fields such as `subject`."""
        wanted = {"code": code} | fields
        return [
            (at_s, event)
            for at_s, event in self.events("notice")
            if wanted.items() <= event.items()
        ]
