"""Drift, losses and memory over a session of 4.5 hours with audio, in simulated time.

    python -m benchmarks.long_session [--hours 4.5]

live: both sites' sample clocks, audio clocks, playout buffers at 48 kHz and resampling, the clock
between them, a recorder, and the engine with its tables; see rig/long_session.py. It takes about a
quarter of an hour and 0.5 GB of disk. No audio files are written.
export: two synthetic recordings of that length, aligned offline.
"""

import argparse
import gc
import tempfile
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from dyadlink.signals import GRID_SFREQ
from rig.exporting import TWO, clockwork, errors_ms, export, plant_a
from rig.lab import read_table
from rig.long_session import LongSession
from rig.planted import FAR, PlantedSite, layout, sample_times

REPORT_EVERY_MINUTES = 30


def live(folder, minutes):
    with threadpool_limits(1), LongSession(folder, 60 * minutes) as session:
        session.run(20)  # the rhythm's phase cannot be read off a voice that fades in
        for first in range(0, minutes, REPORT_EVERY_MINUTES):
            last = min(first + REPORT_EVERY_MINUTES, minutes)
            each = [session.run(60 * minute) for minute in range(first + 1, last + 1)]
            worst_s = max(abs(error_s) for one in each for error_s in one.errors_s.values())
            delays_ms = 1000 * np.array([one.delays_s for one in each])
            gc.collect()
            print(
                f"  {last / 60:.1f} h: worst minute of any signal {1000 * worst_s:.3f} ms off; "
                f"audio delay {delays_ms.min():.2f} to {delays_ms.max():.2f} ms; "
                f"{psutil.Process().memory_info().rss / 1e6:.1f} MB",
                flush=True,
            )
    counts = session.counts.values()
    print(f"  Grid points: {min(counts)} to {max(counts)} of {60 * minutes * GRID_SFREQ:.0f}")
    for site in session.sites:
        print(
            f"  {site.name}: {session.recorder.samples_written(site.stream)} of {site.sampled} "
            f"samples recorded, {site.concealed_s:.3f} s of audio concealed"
        )
    times_s, plv = read_table(folder / "results")["interbrain", "p1", "p2", "theta"]
    print(f"  {len(plv)} windows up to {times_s[-1]:g} s; the lowest PLV is {plv.min():.4f}")
    for notice in session.notices.drain():
        print(f"  {notice.message}")


def exported(folder, minutes):
    seconds = 60 * minutes
    plant_a(folder, seconds)
    with PlantedSite(folder, "b", seconds, **FAR) as site:
        site.probes()
        site.amplifier(layout(500, **TWO), sample_times(0, seconds, 500.6), clockwork, chunk_s=10)
    for name, raw in export(folder, sfreq=125)[0].items():
        worst_ms = abs(errors_ms(raw)).max()
        print(f"  {name}: {raw.n_times} of {125 * seconds} samples, within {worst_ms:.3f} ms")


def main():
    measures = {"live": live, "export": exported}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=4.5)
    parser.add_argument("--only", choices=measures, nargs="+", default=list(measures))
    options = parser.parse_args()
    for name in options.only:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            measures[name](Path(folder), round(60 * options.hours))


if __name__ == "__main__":
    main()
