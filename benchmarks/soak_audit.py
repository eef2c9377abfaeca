"""Checks the files of a soak test against what its amplifiers sent.

    python -m benchmarks.soak_audit FOLDER

The samples are read by pyxdf with its defaults, and not by dyadlink.
"""

import json
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.soak_programs import LOOP, noise
from rig.lab import Xdf, read_summary, read_table

# A process fills its buffers and its first TRFs in this time.
WARM_UP_S = 180
# A trend needs this much life after that.
MIN_TREND_S = 240
# 135 MB in four and a half hours.
MAX_MB_A_MINUTE = 0.5
MAX_TIMESTAMP_ERROR_S = 0.002
# Markers that were still on their way at the start or the stop need not arrive.
EDGE_S = 1.0


def audit(folder):
    """Prints its findings, and returns those that are failures."""
    plan = json.loads((folder / "soak.json").read_text())
    failures = list(plan["failures"])
    checks = [(memory, [plan])]
    checks += [(check, [folder, site, plan]) for site in "ab" for check in (recording, results)]
    for check, arguments in checks:
        try:
            for holds, text in check(*arguments):
                print(f"{'ok    ' if holds else 'FAILED'} {text}", flush=True)
                if not holds:
                    failures.append(text)
        except Exception as error:  # the other checks are still worth having
            failures.append(f"The check of the {check.__name__} broke: {error!r}")
    print(f"{len(failures)} failures", *failures, sep="\n  ")
    return failures


def recording(folder, site, plan):
    xdf = Xdf(folder / site / f"{site}.xdf")
    sfreq = plan["sfreq"][site]
    timestamps_s, samples = xdf[f"{site} eeg"]
    counter = samples[:, -1].astype(np.int64)
    # The samples that the amplifier took between the session's start and its stop.
    first_s = plan["first_s"][site] - xdf.start_s
    edges = (np.array([0, plan["seconds"]]) - first_s) * sfreq
    steps = np.diff(counter)
    lost = (steps[steps > 1] - 1).sum()
    duplicated = (steps < 1).sum()
    short = np.array([counter[0] - edges[0], edges[1] - 1 - counter[-1]])
    yield (
        not lost and not duplicated and short.max() < 1 + MAX_TIMESTAMP_ERROR_S * sfreq,
        f"{site}: {len(counter):,} samples, {lost} lost, {duplicated} duplicated; the first is "
        f"{short[0]:+.1f} samples after the start and the last {short[1]:+.1f} before the stop",
    )
    sent = noise(site, plan["channels"]) * 1e-6
    wrong = 0
    for at in range(0, len(counter), LOOP):
        part = slice(at, at + LOOP)
        wrong += (~np.isclose(samples[part, :-1], sent[counter[part] % LOOP], 1e-6, 0)).sum()
    yield not wrong, f"{site}: {wrong} values differ from what the amplifier sent"
    error_s = abs(timestamps_s - xdf.start_s - first_s - counter / sfreq).max()
    yield (
        error_s < MAX_TIMESTAMP_ERROR_S,
        f"{site}: the largest timestamp error is {error_s * 1000:.3f} ms",
    )

    got = Counter(text for _, text in xdf.texts("markers"))
    for source in "ab":
        began_s = xdf.start_s - plan["first_s"][source]
        numbers = range(int(began_s + EDGE_S) + 1, int(began_s + plan["seconds"] - EDGE_S))
        counts = np.array([got[f"{source} {number}"] for number in numbers])
        yield (
            (counts == 1).all(),
            f"{site}: {len(counts)} markers from {source}, {(counts == 0).sum()} lost, "
            f"{(counts > 1).sum()} duplicated",
        )

    gaps = [event for _, event in xdf.events("audio") if event["what"] == "hole"]
    for path in sorted((folder / site).glob("*.wav")):
        name = path.stem.partition("_")[2].replace("-", " ")
        own_s = [gap["value"] for gap in gaps if gap["subject"] == name]
        seconds = soundfile.info(path).duration
        timestamps_s, _ = xdf[name]
        yield (
            len(own_s) == plan["audio_kills"][site]
            and timestamps_s[-1] - xdf.start_s > plan["seconds"] - EDGE_S,
            f"{site}: {seconds:.1f} s {name}, and {len(own_s)} marked gaps of {sum(own_s):.1f} s",
        )


def results(folder, site, plan):
    times_s, plv = read_table(folder / site / "results")["interbrain", "p1", "p2", "alpha"]
    health = read_summary(folder / site / "results")["health"]
    due_s = np.arange(4, plan["seconds"] + 0.001, 0.125)
    yield (
        np.array_equal(times_s, due_s) and np.isfinite(plv).any(),
        f"{site}: {len(times_s)} windows of {len(due_s)} in the table, "
        f"{100 * np.isfinite(plv).mean():.1f} % with a value; the engine skipped "
        f"{health['skipped_s']:.0f} s and was started again {health['engine_restarts']} times",
    )


def memory(plan):
    """Each process's longest life counts, from the end of its warm-up."""
    lives = defaultdict(lambda: defaultdict(list))
    for time_s, name, pid, megabytes in plan["memory"]:
        lives[name][pid].append((time_s, megabytes))
    for name, by_pid in sorted(lives.items()):
        times_s, megabytes = np.array(max(by_pid.values(), key=len)).T
        peak = max(mb for life in by_pid.values() for _, mb in life)
        text = f"{name}: at most {peak:.0f} MB"
        is_warm = times_s > times_s[0] + WARM_UP_S
        if times_s[-1] - times_s[0] < WARM_UP_S + MIN_TREND_S:
            yield True, f"{text}; too short a life to judge its trend"
            continue
        times_s = times_s[is_warm]
        megabytes = megabytes[is_warm]
        slope = np.polyfit(times_s / 60, megabytes, 1)[0]
        yield (
            slope < MAX_MB_A_MINUTE,
            f"{text}; {megabytes[0]:.1f} MB in minute {times_s[0] / 60:.0f} and "
            f"{megabytes[-1]:.1f} MB in minute {times_s[-1] / 60:.0f}, {slope:+.2f} MB a minute",
        )


if __name__ == "__main__":
    sys.exit(bool(audit(Path(sys.argv[1]))))
