"""A JACK server on its dummy driver, which is a real device to PortAudio, and a meter on it."""

import contextlib
import ctypes.util
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal

from rig.waiting import wait_for

SFREQ = 48_000
FRAME = SFREQ // 50
MAX_DELAY = SFREQ // 4
# The correlation with what was sent above which a frame is intact. A lost block gives about 0.93.
INTACT = 0.98


def what_is_missing():
    tools = all(shutil.which(tool) for tool in ("jackd", "jack_lsp", "jack_wait", "cc"))
    if tools and ctypes.util.find_library("portaudio") and Path("/usr/include/jack").is_dir():
        return None
    return "Needs Debian's jackd2, libjack-jackd2-dev, libportaudio2 and gcc."


@dataclass
class Take:
    """What the meter recorded, as (ports, frames), and when each frame's cycle ran."""

    sound: np.ndarray
    cycles_s: np.ndarray
    block: int
    xruns: int

    def time_s(self, frame):
        """A cycle can be late but not early, so the earliest of those around it counts."""
        cycle = frame // self.block
        near = np.arange(max(0, cycle - 12), min(len(self.cycles_s), cycle + 13))
        return (self.cycles_s[near] - near * self.block / SFREQ).min() + frame / SFREQ


class Jack:
    """`environment` makes a process use this server."""

    def __init__(self, block=128, patient=False, name="dyadlink-rig"):
        """A `patient` server waits for a late client, where the usual one goes on without it."""
        # JACK has room for eight server names, and frees a killed server's only for its namesake.
        self.block = block
        self.environment = {"JACK_DEFAULT_SERVER": name, "JACK_NO_AUDIO_RESERVATION": "1"}
        self.environment["JACK_NO_START_SERVER"] = "1"
        self._command = ["jackd", "-n", name, "-R", "-P", "70"]
        self._command += ["--sync", "--timeout", "2000"] if patient else []
        self._command += ["-d", "dummy", "-r", str(SFREQ)]
        self._command += ["-p", str(block), "-C", "2", "-P", "4"]

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            source = Path(__file__).with_name("meter.c")
            subprocess.run(
                ["cc", "-O2", source, "-o", self._folder / "meter", "-ljack"], check=True
            )
            self.server = stack.enter_context(self._popen(self._command, stdout=subprocess.DEVNULL))
            stack.callback(self.server.terminate)
            self._tool("jack_wait", "--wait", "--timeout", "20")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def clients(self):
        names = (port.rpartition(":")[0] for port in self._tool("jack_lsp").splitlines())
        return [name for name in dict.fromkeys(names) if name != "system"]

    def wait_for_clients(self, count):
        wait_for(lambda: len(self.clients()) >= count, f"{count} JACK clients")

    def playback_latency_s(self):
        """How long the driver says that a frame takes from a port to the converter."""
        line = self._tool("jack_lsp", "-l", "system:playback_1")
        return int(line.partition("playback latency = [")[2].split()[0]) / SFREQ

    def measure(self, sound, send_port, receive_ports, meanwhile=lambda: None):
        """Plays `sound` into one port, or None, and records the others for as long."""
        files = [self._folder / name for name in ("played", "recorded", "times")]
        sound.astype("f4").tofile(files[0])
        command = [self._folder / "meter", *files, send_port or "-", *receive_ports]
        with self._popen(command, stdout=subprocess.PIPE, stderr=None) as meter:
            assert meter.stdout.readline().strip() == "running"
            meanwhile()
            xruns = int(meter.stdout.readline())
        recorded = np.fromfile(files[1], "f4").reshape(len(receive_ports), -1)
        return Take(recorded, np.fromfile(files[2]), self.block, xruns)

    def _popen(self, command, stderr=subprocess.DEVNULL, **options):
        environment = os.environ | self.environment
        return subprocess.Popen(command, env=environment, stderr=stderr, text=True, **options)

    def _tool(self, *command):
        with self._popen(command, stdout=subprocess.PIPE) as tool:
            said = tool.stdout.read()
        assert tool.returncode == 0, f"{command[0]} failed"
        return said


def speech_band_noise(seconds):
    band = signal.butter(4, [200, 3000], "band", fs=SFREQ, output="sos")
    noise = signal.sosfilt(band, np.random.default_rng(0).normal(size=round(SFREQ * seconds)))
    return (0.1 * noise / noise.std()).astype("f4")


def score(sent, heard):
    """For each 20 ms of `heard` after the first second, its delay in ms, or NaN if damaged."""
    delays_ms = []
    for start in range(SFREQ, len(sent) - SFREQ // 4, FRAME):
        frame = heard[start : start + FRAME]
        past = sent[start - MAX_DELAY : start + FRAME]
        power = np.cumsum(np.append(0, past.astype(float) ** 2))
        energy = np.maximum(power[FRAME:] - power[:-FRAME], 1e-12)
        fit = signal.correlate(past, frame, "valid") / np.sqrt(energy)
        best = int(fit.argmax())
        intact = fit[best] > INTACT * np.linalg.norm(frame)
        delays_ms.append((MAX_DELAY - best) / SFREQ * 1000 if intact else np.nan)
    return np.array(delays_ms)


def onsets(sound):
    """The frame at which each tone's first zero lies."""
    sounding = np.flatnonzero(sound)
    return sounding[np.diff(sounding, prepend=-SFREQ) > SFREQ // 10] - 1
