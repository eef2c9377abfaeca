"""Processor time of `dyadlink replay` on raw data and audio, against HyPyP's PLV alone.

    python -m benchmarks.replay [--seconds 120] [--sizes 128 306] [--folder DIR] [--no-peer]

Each of two simulated people has a FIF file and a microphone at 48 kHz, and every setting is the
default. "All in" includes starting Python and writing the results; "steady" is what each further
second costs, from the difference to a replay of the first 20 s.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import mne
import numpy as np
import psutil
import soundfile

from dyadlink.simulation import Coupling, Dyad
from rig.lab import DYADLINK, read_summary

SFREQS = {128: 1024, 306: 1000}
AUDIO_SFREQ = 48_000
FIRST_S = 20
UPDATES_A_SECOND = 8
SITE = """
[sites.{name}]
audio = {{ file = "{name}.wav" }}
amplifiers.brain = {{ driver = "file", path = "{name}_raw.fif" }}
[participants.{name}]
site = "{name}"
amplifier = "brain"
"""


def write_session(folder, n_channels, seconds):
    dyad = Dyad(seed=0, coupling=Coupling((9, 12), period_s=10))
    sfreq = SFREQS[n_channels]
    is_meg = n_channels == 306
    types = ["grad" if at % 3 else "mag" for at in range(n_channels)] if is_meg else "eeg"
    info = mne.create_info(n_channels, sfreq, types)
    scales = np.where(np.arange(n_channels) % 3, 1e-6, 5e-8)[:, None] if is_meg else 1
    for person, name in enumerate("ab"):
        brain = dyad.brain(person, sfreq, n_channels)
        voice = dyad.voice(person, AUDIO_SFREQ)
        data = np.hstack([brain.read(at * sfreq, (at + 1) * sfreq) for at in range(seconds)])
        raw = mne.io.RawArray(scales * data, info, verbose="error")
        raw.save(folder / f"{name}_raw.fif", verbose="error")
        audio = voice.read(0, seconds * AUDIO_SFREQ)[0]
        soundfile.write(folder / f"{name}.wav", audio, AUDIO_SFREQ, "FLOAT")
    sites = "".join(SITE.format(name=name) for name in "ab")
    (folder / "session.toml").write_text(f'[session]\nname = "benchmark"\n{sites}')


def replay_s(folder, seconds):
    """Returns the user and system time of all its threads."""
    before = psutil.Process().cpu_times()
    with tempfile.TemporaryDirectory() as output:
        command = [*DYADLINK, "replay", folder / "session.toml", "--output", output]
        subprocess.run([*command, f"--duration={seconds}"], check=True, stdout=subprocess.DEVNULL)
        after = psutil.Process().cpu_times()
        summary = read_summary(Path(output) / "results")
    assert summary["seconds"] == seconds
    assert summary["synchrony"]["interbrain_partial"]["a"]["b"]["alpha"]["value"]
    return sum(after[2:4]) - sum(before[2:4])


def measure(folder, n_channels, options):
    if not (folder / "session.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_session(folder, n_channels, options.seconds)
    first_s = replay_s(folder, FIRST_S)
    whole_s = replay_s(folder, options.seconds)
    loads = {
        "all in": whole_s / options.seconds,
        "steady": (whole_s - first_s) / (options.seconds - FIRST_S),
    }
    print(f"2 x {n_channels} channels at {SFREQS[n_channels]} Hz, {options.seconds} s")
    peer = None
    if not options.no_peer:
        from benchmarks.plv import hypyp_seconds_per_update

        peer = UPDATES_A_SECOND * hypyp_seconds_per_update(n_channels)
        print(f"  HyPyP's PLV alone {peer:7.1%} of a core")
    for what, load in loads.items():
        cheaper = f", {peer / load:.0f} times cheaper" if peer else ""
        print(f"  dyadlink, {what}  {load:7.1%} of a core{cheaper}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--sizes", type=int, nargs="+", choices=SFREQS, default=list(SFREQS))
    parser.add_argument("--folder", type=Path, help="keeps the files there for another run")
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for n_channels in options.sizes:
            folder = (options.folder or Path(name)) / f"{n_channels}-{options.seconds}"
            measure(folder, n_channels, options)


if __name__ == "__main__":
    main()
