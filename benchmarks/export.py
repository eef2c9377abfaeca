"""Time and peak memory of an export of 306 channels at 1 kHz, against pyxdf with MNE's resample.

    python -m benchmarks.export [--minutes 10 120] [--formats fif bids xdf] [--eeg] [--folder DIR]

The amplifier runs 0.16 % fast, on a clock that drifts, and has a trigger channel. The peer runs on
short recordings only, as it holds all of one in memory. An hour takes 9 GB of disk meanwhile.
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from rig.lab import DYADLINK
from rig.planted import FAR, PlantedSite, layout, sample_times

SFREQ = 1000
MAX_PEER_MINUTES = 15
SENSORS = {f"MEG{at:03d}": "grad" if at % 3 else "mag" for at in range(306)}
PEER = """
import sys, mne, pyxdf
(stream,), _ = pyxdf.load_xdf(sys.argv[1], select_streams=[{"type": "MEG"}])
info = mne.create_info(307, stream["info"]["effective_srate"], ["mag"] * 306 + ["stim"])
raw = mne.io.RawArray(stream.pop("time_series").T, info)
raw.resample(1000).save(sys.argv[2])
"""


def record(folder, minutes, is_eeg):
    sensors = dict.fromkeys(SENSORS, "eeg") if is_eeg else SENSORS
    noise = np.random.default_rng(0).normal(0, 1e-12, (307, SFREQ)).astype(np.float32)

    def data_at(times_s):
        noise[-1, : len(times_s)] = 5 * (times_s % 1 < 0.01)
        return noise[:, : len(times_s)]

    with PlantedSite(folder, "b", 60 * minutes, **FAR) as site:
        site.probes()
        times_s = sample_times(0, 60 * minutes, SFREQ * 1.0016)
        site.amplifier(layout(SFREQ, **sensors, STI101="stim"), times_s, data_at)
    return site.path


def measure(what, command):
    began_s = time.perf_counter()
    peak = 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        output.seek(0)
        if process.returncode:
            sys.exit(output.read())
    print(f"  {what:12} {time.perf_counter() - began_s:6.1f} s {peak / 1e6:6.0f} MB", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, nargs="+", default=[10, 120])
    parser.add_argument("--folder", type=Path, help="where the large files are for a while")
    parser.add_argument("--formats", nargs="+", default=["fif"])
    parser.add_argument("--eeg", action="store_true", help="which BIDS stores as BrainVision")
    options = parser.parse_args()
    for minutes in options.minutes:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            folder = Path(name)
            path = record(folder, minutes, options.eeg)
            print(f"{minutes:g} minutes, {path.stat().st_size / 1e9:.1f} GB")
            for kind in options.formats:
                output = ["--format", kind, "--output", folder / "out"]
                measure(f"to {kind}", [*DYADLINK, "export", path, *output])
                shutil.rmtree(folder / "out")
            if minutes <= MAX_PEER_MINUTES and "fif" in options.formats and not options.eeg:
                measure("pyxdf + MNE", [sys.executable, "-c", PEER, path, folder / "peer_raw.fif"])


if __name__ == "__main__":
    main()
