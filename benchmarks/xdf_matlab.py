"""Loads our XDF files with xdf-Matlab's `load_xdf` in Octave: the time it takes, and its errors.

    python -m benchmarks.xdf_matlab FOLDER [--minutes 1 4]

FOLDER holds load_xdf.m from github.com/xdf-modules/xdf-Matlab, which runs unchanged and with its
defaults. benchmarks/octave/ stands in for the functions of MATLAB that Octave lacks, and keeps
`load_xdf` from downloading its compiled inner loop. Errors are against pyxdf with its defaults.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pyxdf
from scipy.io import loadmat

from rig.exporting import TWO, clockwork
from rig.lab import DYADLINK
from rig.planted import FAR, PlantedSite, layout, sample_times

SFREQ = 250
STAND_INS = Path(__file__).parent / "octave"
OLD_RECORDINGS = Path(__file__).parents[1] / "tests/formats/stored/0.1.0"
LOAD = """
warning('off', 'Octave:shadowed-function');
addpath(getenv('STAND_INS'), getenv('READER'));
began_s = cputime;
streams = load_xdf(getenv('XDF'));
cpu_s = cputime - began_s;
times = cellfun(@(one) one.time_stamps, streams, 'UniformOutput', false);
values = cellfun(@(one) one.time_series, streams, 'UniformOutput', false);
save('-v6', getenv('RESULT'), 'cpu_s', 'times', 'values');
"""


def record(folder, minutes, gaps_s=()):
    """A site whose clock drifts. `gaps_s` has the start and the length of each loss."""
    times_s = sample_times(0, 60 * minutes, SFREQ * 1.0003)
    for start_s, length_s in gaps_s:
        times_s = times_s[(times_s < start_s) | (times_s >= start_s + length_s)]
    with PlantedSite(folder, "b", 60 * minutes, **FAR) as site:
        site.probes()
        site.amplifier(layout(SFREQ, **TWO), times_s, clockwork)
        site.marker(3.2104, "go")
    return site.path


def export(output, *recordings):
    command = [*DYADLINK, "export", *recordings, "--format", "xdf", "--output", output]
    subprocess.run(command, check=True, capture_output=True)
    (path,) = output.glob("*.xdf")
    return path


def measure(what, path, reader, scratch):
    result = scratch / "loaded.mat"
    paths = {"STAND_INS": STAND_INS, "READER": reader, "XDF": path, "RESULT": result}
    environment = os.environ | {name: str(value) for name, value in paths.items()}
    done = subprocess.run(
        ["octave-cli", "--quiet", "--eval", LOAD], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{what}: {done.stderr}")
    loaded = loadmat(result)
    streams, _ = pyxdf.load_xdf(path)
    worst_s = 0.0
    for stream, times_s, values in zip(
        streams, loaded["times"][0], loaded["values"][0], strict=True
    ):
        if not len(stream["time_stamps"]):
            continue
        worst_s = max(worst_s, abs(times_s[0] - stream["time_stamps"]).max())
        if stream["info"]["channel_format"] != ["string"]:
            np.testing.assert_array_equal(values.T, stream["time_series"])
    cpu_s = loaded["cpu_s"].item()
    print(f"{what}: {cpu_s:.1f} s of CPU, times within {1000 * worst_s:.3f} ms", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reader", type=Path, metavar="FOLDER")
    parser.add_argument("--minutes", type=float, nargs="+", default=[1, 4])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        files = {}
        for minutes in arguments.minutes:
            files[f"A recording of {minutes:g} min"] = record(scratch / f"{minutes}", minutes)
        with_gaps = record(scratch / "gaps", 0.5, [(8, 0.2), (15, 5)])
        files["A recording with gaps of 0.2 and 5 s"] = with_gaps
        files["Its export"] = export(scratch / "export", with_gaps)
        old = [OLD_RECORDINGS / site for site in "ab"]
        files["An export of 0.1.0's recordings"] = export(scratch / "old", *old)
        for what, path in files.items():
            measure(what, path, arguments.reader.resolve(), scratch)


if __name__ == "__main__":
    main()
