"""Amplifiers whose true sample times are known, and the ways in which programs stamp them."""

import numpy as np

from dyadlink.signals import Block, join
from dyadlink.sync.sample import SampleClock

LABEL_HZ = 500
START_S = 100_000.0


def true_times(seconds, sfreq=500.6):
    return START_S + np.arange(seconds * LABEL_HZ) / sfreq


def on_arrival(times_s, chunk, late_s):
    """Each chunk is stamped as it comes, never before the one ahead of it, and dated back."""
    arrivals_s = np.maximum.accumulate(times_s[chunk - 1 :: chunk] + late_s)
    return (arrivals_s[:, None] - np.arange(chunk)[::-1] / LABEL_HZ).ravel()


def restamp(stamps_s, chunk):
    """The fitted times, and each break as (sample, step). A counter channel must come through."""
    clock, counter = SampleClock(LABEL_HZ), Block(np.arange(len(stamps_s))[None], stamps_s)
    fitted = [f for at in range(0, len(counter), chunk) for f in clock.push(counter[at:][:chunk])]
    fitted += clock.flush()
    whole = join([f.block for f in fitted])
    assert np.array_equal(whole.data, counter.data)
    breaks = [(int(f.block.data[0, 0]), f.step_s) for f in fitted if f.step_s]
    periods = np.delete(np.diff(whole.times_s), [at - 1 for at, _ in breaks]) * LABEL_HZ
    assert 0.95 < periods.min() <= periods.max() < 1.05
    return whole.times_s, breaks
