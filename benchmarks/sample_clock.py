"""The error of an amplifier's fitted timestamps, live and offline, against pyxdf's dejittering.

    python -m benchmarks.sample_clock

The amplifier's effective sampling rate is 0.16 % above its nominal one.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pyxdf

from dyadlink.recording.xdf import chunks as xdf
from dyadlink.signals import Block
from dyadlink.sync.device.offline import fit_sample_clock
from rig.timestamps import NOMINAL_SFREQ, drifting_s, fit_live, fit_offline, noisy, true_times

SEEDS = 5
CHUNK = 10
SETTLED = 10 * NOMINAL_SFREQ
CASES = {
    "Gaussian, 0.3 ms": ("even", 0.0003, 0),
    "late by 0.3 ms on average": ("late", 0.0003, 0),
    "late by 2 ms, bursts to 300 ms": ("bursts", 0.002, 0),
    "Gaussian, 0.3 ms; 200 ms lost": ("even", 0.0003, 0.2),
}


def dejittered(timestamps_s):
    """Returns pyxdf's default timestamps for a file with these raw ones, as LabRecorder writes."""
    header = {"name": "eeg", "channel_count": 1, "nominal_srate": NOMINAL_SFREQ}
    samples = xdf.numbers(Block(np.zeros((1, len(timestamps_s))), timestamps_s), "float32")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "raw.xdf")
        path.write_bytes(
            xdf.MAGIC
            + xdf.chunk(xdf.ChunkTag.FILE_HEADER, xdf.xml({"version": "1.0"}))
            + xdf.chunk(
                xdf.ChunkTag.STREAM_HEADER, xdf.xml(header | {"channel_format": "float32"}), 1
            )
            + xdf.chunk(xdf.ChunkTag.SAMPLES, samples, 1)
            + xdf.chunk(xdf.ChunkTag.CLOCK_OFFSET, xdf.offset(0, 0), 1)
        )
        return pyxdf.load_xdf(path)[0][0]["time_stamps"]


def compare():
    print(f"Largest error in ms, of {SEEDS} minutes at 500 Hz + 0.16 % in chunks of {CHUNK}")
    print(f"{'':32}{'live from 10 s':>16}{'offline':>12}{'pyxdf':>10}")
    for name, (kind, size_s, lost_s) in CASES.items():
        truth = true_times(60, 500.8)
        truth[15_000:] += lost_s
        errors_s = []
        for seed in range(SEEDS):
            timestamps_s = noisy(truth, kind, size_s, CHUNK, seed)
            live_s = (fit_live(timestamps_s, CHUNK)[0] - truth)[SETTLED:]
            fits_s = live_s, fit_offline(timestamps_s)[0] - truth, dejittered(timestamps_s) - truth
            errors_s.append([abs(fit_s).max() for fit_s in fits_s])
        print("{:32}{:16.3f}{:12.3f}{:10.3f}".format(name, *1000 * np.max(errors_s, axis=0)))


def long_run(hours, sfreq, every):
    count = round(hours * 3600 * sfreq)

    def chunks():
        rng = np.random.default_rng(1)
        for first in range(0, count, 10_000 * every):
            samples = np.arange(first, min(first + 10_000 * every, count), every, dtype=float)
            timestamps_s = drifting_s(samples + every - 1, sfreq) - (every - 1) / sfreq
            noisy_s = timestamps_s + rng.normal(0, 3e-4, len(samples))
            yield np.array([samples, noisy_s, 0 * samples, timestamps_s + every / sfreq])

    tracemalloc.start()
    since_s = time.process_time()
    (segment,) = fit_sample_clock(chunks, count, sfreq)
    took_s = time.process_time() - since_s
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    samples = np.linspace(0, count, 100_000)
    error_s = abs(segment.times_s(samples) - drifting_s(samples, sfreq)).max()
    print(
        f"{hours} drifting hours at {sfreq} Hz, a timestamp for every {every}: within "
        f"{1000 * error_s:.3f} ms; {took_s:.0f} s of CPU, {peak / 1e6:.0f} MB of arrays"
    )


if __name__ == "__main__":
    compare()
    long_run(4.5, 1000, 20)
    long_run(1.5, 20_000, 1)
