"""A long session in real time, with faults, and afterwards a count of every sample.

    python -m benchmarks.soak [--minutes 30] [--channels 128] [--keep] [--folder DIR]

Two sites run on two hosts, 15 ms apart, each with an LSL amplifier at 1 kHz, audio on JACK, the
whole engine and a monitor that is asked for its status. They take turns to speak. At each site a
program subscribes to every LSL stream and to OSC, and is frozen from then to the end. The faults of
`soak_faults` are injected at site a and, from ten minutes up, at b; under three minutes there is
time for only some. The folder is kept if anything fails.
"""

import argparse
import contextlib
import json
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.conversation import busy_cores
from benchmarks.soak_audit import audit
from benchmarks.soak_faults import MONITOR_PORT, Faults, monitor_status
from benchmarks.soak_programs import OSC_PORT
from dyadlink.demo.two_sites import LOOPBACK_LSL
from dyadlink.notices import Code
from rig import hosts, jack
from rig.lab import DYADLINK, Lab

NOMINAL_SFREQ = 1000
# The effective sampling rates.
SFREQ = {"a": 1000.4, "b": 999.7}
CLOCKS_APART_S = 5000
# A 32-bit counter channel is exact to 2**24.
MAX_MINUTES = 270
TURN_S = 8
POLL_EVERY_S = 5
# A fault is begun only if this much of the session is left.
MIN_LEFT_S = 45
PARTS = ("daemon", "audio process", "engine", "monitor")
LAB_PROGRAM = [sys.executable, "-m", "benchmarks.soak_programs"]
SITE = f"""audio = {{ device = "system", block = BLOCK }}
amplifiers.eeg = {{ driver = "lsl", name = "amplifier" }}
markers = ["stimuli"]
results.osc = ["127.0.0.1:{OSC_PORT}"]"""


class Soak:
    """Runs the two sites, injects the faults, and records memory and audio as it goes."""

    def __init__(self, options, net, server, lab):
        self._options = options
        self._net = net
        self._server = server
        self._lab = lab
        self._seconds = round(options.minutes * 60)
        self._sites = {}
        self._first_s = {}
        self._seen = set()
        self._failures = []
        self._memory = []
        self._turns = []
        self._faults = Faults(net, self._sites)
        self._is_over = threading.Event()
        self._began_s = time.monotonic()

    @property
    def _elapsed_s(self):
        return time.monotonic() - self._began_s

    def _report(self, text, is_failure=False):
        minutes, seconds = divmod(int(self._elapsed_s), 60)
        prefix = "FAILED " if is_failure else ""
        print(f"{minutes:3}:{seconds:02} {prefix}{text}\n", end="", flush=True)
        if is_failure:
            self._failures.append(text)

    def start(self):
        lab = self._lab
        options = self._options
        site = SITE.replace("BLOCK", str(self._server.block))
        session = lab.session(site, site, host=self._net.a.address)
        for name in "ab":
            host = getattr(self._net, name)
            words = [*LAB_PROGRAM, "amplifier", name, options.channels, NOMINAL_SFREQ, SFREQ[name]]
            amplifier = lab.start(["chrt", "--fifo", 30, *words], host=host)
            amplifier.wait_to_say("streaming")
            line = next(line for line in amplifier.said.splitlines() if "streaming" in line)
            self._first_s[name] = float(line.split()[0]) - host.clock_ahead_s
            words = [*DYADLINK, "run", session, "--site", name, "--key", lab.folder / f"{name}.key"]
            words += ["--output", lab.folder / name, "--duration", self._seconds]
            words += ["--no-browser", "--monitor-port", MONITOR_PORT]
            self._sites[name] = lab.start(words, host=host, environment=self._server.environment)
            self._server.wait_for_clients(len(self._sites))
        for site in self._sites.values():
            site.wait_for_notice(Code.SESSION_STARTED, timeout_s=180)
        self._began_s = time.monotonic()
        self._report(f"started: 2 x {options.channels} channels for {options.minutes:g} minutes")

    def run(self):
        jobs = (self._stall_readers, self._inject, self._converse)
        threads = [threading.Thread(target=self._do, args=[job], daemon=True) for job in jobs]
        for thread in threads:
            thread.start()
        try:
            self._watch()
        finally:
            self._is_over.set()
        for thread in threads:
            thread.join(60)
        self._do(self._conclude)

    def save(self):
        plan = {"seconds": self._seconds, "channels": self._options.channels, "sfreq": SFREQ}
        plan |= {"first_s": self._first_s, "audio_kills": self._faults.audio_kills}
        plan |= {"failures": self._failures, "memory": self._memory, "turns": self._turns}
        (self._lab.folder / "soak.json").write_text(json.dumps(plan))

    def _do(self, job):
        try:
            job()
        except Exception as error:  # the session goes on, and is checked all the same
            self._report(f"{job.__name__.strip('_')}: {str(error)[-1000:] or repr(error)}", True)

    def _stall_readers(self):
        readers = {
            s: self._lab.start([*LAB_PROGRAM, "reader"], host=getattr(self._net, s)) for s in "ab"
        }
        for site, reader in readers.items():
            reader.wait_to_say("subscribed")
            reader.popen.send_signal(signal.SIGSTOP)
            self._report(f"{site}'s reader has {reader.said.splitlines()[-1]}, and is frozen")

    def _inject(self):
        # A site's faults come close together, so that each process has one long life for its trend.
        rounds = [("a", 0.1), ("b", 0.7)] if self._seconds >= 600 else [("a", 0.1)]
        for site, start_fraction in rounds:
            for number, (name, fault) in enumerate(self._faults.of(site)):
                due_s = self._seconds * (start_fraction + 0.03 * number)
                self._is_over.wait(max(5, due_s - self._elapsed_s))
                if self._is_over.is_set() or self._seconds - self._elapsed_s < MIN_LEFT_S:
                    self._report(f"no time for: {name}")
                    continue
                self._report(f"FAULT {name}")
                try:
                    self._report(f"{name}: {fault()}")
                except (AssertionError, psutil.Error) as error:
                    self._report(f"{name}: {error}", is_failure=True)

    def _converse(self):
        """Plays noise that is modulated like syllables into one site, and records the other."""
        rng = np.random.default_rng(0)
        sound = jack.speech_band_noise(TURN_S)
        at = np.linspace(0, 8 * TURN_S, len(sound))
        while self._elapsed_s < self._seconds - TURN_S - 3 and not self._is_over.is_set():
            spoken = sound * np.interp(at, range(8 * TURN_S), rng.uniform(0.2, 1.5, 8 * TURN_S))
            try:
                speaker, listener = sorted(self._server.clients())[:: (-1) ** len(self._turns)]
                take = self._server.measure(spoken, f"{speaker}:in_0", [f"{listener}:out_0"])
            except (AssertionError, ValueError):  # an audio process is down
                self._is_over.wait(1)
                continue
            delays_ms = jack.score(spoken, take.sound[0])
            intact = delays_ms[np.isfinite(delays_ms)]
            delay_ms = float(np.median(intact)) if len(intact) else np.nan
            self._turns.append((self._elapsed_s, len(intact) / len(delays_ms), delay_ms))

    def _watch(self):
        read = dict.fromkeys("ab", 0)
        shown_s = 0
        every_s = 60 if self._seconds >= 600 else 20
        while any(site.popen.poll() is None for site in self._sites.values()):
            time.sleep(POLL_EVERY_S)
            for name, site in self._sites.items():
                problems = site.notices(is_problem=True, site=None)
                for problem in problems[read[name] :]:
                    self._report(f"  {name} says: [{problem.code}] {problem.message[:110]}")
                read[name] = len(problems)
            if self._elapsed_s > self._seconds + 180:
                return
            if self._elapsed_s < self._seconds:
                sizes = {name: self._sample_memory(name) for name in "ab"}
                if self._elapsed_s - shown_s >= every_s:
                    self._show(sizes, shown_s)
                    shown_s += every_s

    def _sample_memory(self, site):
        sizes = dict.fromkeys(PARTS, "-")
        with contextlib.suppress(psutil.Error):
            daemon = psutil.Process(self._sites[site].popen.pid)
            for process in [daemon, *daemon.children(recursive=True)]:
                self._seen.add(process)
                if (part := "daemon" if process is daemon else process.name()) in PARTS:
                    megabytes = process.memory_info().rss / 1e6
                    self._memory.append((self._elapsed_s, f"{site} {part}", process.pid, megabytes))
                    sizes[part] = f"{megabytes:.1f}"
        has_page = monitor_status(getattr(self._net, site))
        listed = ", ".join(f"{part.split()[0]} {size}" for part, size in sizes.items())
        return listed + ("" if has_page else " (no page)")

    def _show(self, sizes, since_s):
        turns = [turn for turn in self._turns if turn[0] > since_s]
        self._report(f"MB at a: {sizes['a']}; at b: {sizes['b']}; {describe(turns)}")
        self.save()

    def _conclude(self):
        self._report(f"in all: {describe(self._turns)}")
        if min(intact for _, intact, _ in self._turns[-2:]) < 0.5:
            self._report("the conversation was not heard both ways at the end", is_failure=True)
        for name, site in self._sites.items():
            # A site that wrote nothing for 3 s says that its run is incomplete.
            site.wait_to_end(int(name in self._faults.frozen), timeout_s=1)
        _, alive = psutil.wait_procs(self._seen, timeout=5)
        left = [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]
        self._report(
            f"{len(left)} of {len(self._seen)} processes outlived their daemon", bool(left)
        )


def describe(turns):
    """Summarises the audio of the speaking turns, including those during a fault."""
    if not any(intact for _, intact, _ in turns):
        return "no audio"
    _, intact, delays_ms = np.array(turns).T
    return f"audio {100 * intact.mean():.1f} % intact at {np.nanmedian(delays_ms):.0f} ms"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--channels", type=int, default=128)
    parser.add_argument("--block", type=int, default=128, help="the audio block, in frames")
    parser.add_argument("--folder", type=Path, help="in which to make its own")
    parser.add_argument("--keep", action="store_true", help="keep it, even if all is well")
    options = parser.parse_args()
    if not 1 <= options.minutes <= MAX_MINUTES:
        parser.error(f"Give 1 to {MAX_MINUTES} minutes.")
    if missing := hosts.what_is_missing() or jack.what_is_missing():
        sys.exit(missing)
    folder = Path(tempfile.mkdtemp(prefix="dyadlink-soak-", dir=options.folder)).resolve()
    print(f"Recordings and logs are in {folder}", flush=True)
    (folder / "lsl_api.cfg").write_text(LOOPBACK_LSL)
    os.environ |= {"LSLAPICFG": str(folder / "lsl_api.cfg"), "XDG_STATE_HOME": str(folder)}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        hosts.TwoHosts("15+2", clocks_apart_s=CLOCKS_APART_S) as net,
        jack.Jack(options.block, name="dyadlink-soak") as server,
        Lab(folder) as lab,
        busy_cores(),
    ):
        soak = Soak(options, net, server, lab)
        soak.start()
        try:
            soak.run()
        finally:
            soak.save()
    if audit(folder):
        sys.exit(f"{folder} is kept. `python -m benchmarks.soak_audit` on it checks it again.")
    if not options.keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
