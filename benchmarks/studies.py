"""Whole studies: time and memory by the number of dyads, and false discoveries in null studies.

    python -m benchmarks.studies growth [--dyads 3 6] [--seconds 20] [--recipes ...]
    python -m benchmarks.studies nulls [--studies 40]

A null study here has 15 dyads of 16 mixed noise channels, with five turns of 8 s. It goes through
the recipe's own filters, PLV, surrogates and tests, but has no files and no cleaning.
"""

import argparse
import contextlib
import subprocess
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
import psutil
from scipy import signal

from dyadlink.analysis_offline.common_channels import CommonChannels
from dyadlink.analysis_offline.entrainment import cases
from dyadlink.analysis_offline.entrainment.group_statistics import run_group_tests
from dyadlink.analysis_offline.settings import RECIPES
from dyadlink.signals import GRID_SFREQ, Channel
from rig.lab import DYADLINK

CAP = tuple(Channel(f"E{number}", "eeg", "volts") for number in range(16))
TURN_S = 8


def run(*arguments):
    """Runs a command. Returns its time and the peak memory of all its processes, as text."""
    began_s = time.monotonic()
    peak = 0
    with psutil.Popen([*DYADLINK, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(one.memory_info().rss for one in family))
            time.sleep(0.2)
    assert process.returncode == 0
    return f"{time.monotonic() - began_s:.0f} s and {peak / 1e9:.2f} GB"


def growth(options):
    with tempfile.TemporaryDirectory() as scratch:
        for count in options.dyads:
            folder = Path(options.keep or scratch, f"{count}-dyads")
            size = ["--dyads", count, "--seconds", options.seconds]
            print(f"{count} dyads: simulate {run('simulate', folder / 'study', *size)}", flush=True)
            for recipe in options.recipes:
                arguments = ["--recipe", recipe, "--permutations", 200, "--output", folder / recipe]
                print(f"  {recipe} {run('analyze', folder / 'study', *arguments)}", flush=True)


def null_dyad(rng):
    points = np.arange(11 * TURN_S * GRID_SFREQ).reshape(11, -1)
    noise = signal.lfilter([1], [1, -0.9], rng.normal(size=(2, len(CAP) + 1, points.size)))
    mixing = np.exp(-(np.subtract.outer(*[np.arange(len(CAP))] * 2) ** 2) / 8)
    for speaker, turns in enumerate((points[:10:2], points[1:10:2])):
        brains = [mixing @ noise[person, 1:] for person in (1 - speaker, speaker)]
        sounds = [noise[speaker, :1]] * 2
        plvs = cases.measure_turns(brains, sounds, turns, points[10])
        yield cases.Case("", "", CAP, CAP, True, 5, TURN_S, 5 * TURN_S, plvs)


def null_study(seed):
    rng = np.random.default_rng(seed)
    dyads = {str(number): list(null_dyad(rng)) for number in range(15)}
    each = (
        run_group_tests(dyads, CommonChannels([CAP]), unit, 10_000, seed)
        for unit in ("dyad", "case")
    )
    return [
        [(one.significant.any(), (one.p < 0.05).mean()) for one in (own.interbrain, own.envelope)]
        for own in each
    ]


def nulls(options):
    found = np.array(joblib.Parallel(-1)(map(joblib.delayed(null_study), range(options.studies))))
    for unit, own in zip(("dyad", "case"), found.swapaxes(0, 1), strict=True):
        for what, one in zip(("interbrain", "brain-envelope"), own.swapaxes(0, 1), strict=True):
            print(
                f"--unit {unit}, {what}: a discovery in {one[:, 0].sum():.0f} of {len(one)} "
                f"studies; {one[:, 1].mean():.1%} of the uncorrected p under 0.05"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["growth", "nulls"])
    parser.add_argument("--dyads", type=int, nargs="+", default=[3, 6])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--recipes", choices=RECIPES, nargs="+", default=RECIPES)
    parser.add_argument("--keep", help="a folder for the studies and their reports")
    parser.add_argument("--studies", type=int, default=40)
    arguments = parser.parse_args()
    {"growth": growth, "nulls": nulls}[arguments.what](arguments)
