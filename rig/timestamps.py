"""Amplifiers whose true sample times are known, and the ways in which programs timestamp them."""

import numpy as np

from dyadlink.signals import Block, join
from dyadlink.sync.device.hindsight import LiveFitCheck
from dyadlink.sync.device.offline import fit_sample_clock
from dyadlink.sync.device.online import SampleClock

NOMINAL_SFREQ = 500
START_S = 100_000.0


def true_times(seconds, sfreq=500.6):
    return START_S + np.arange(seconds * NOMINAL_SFREQ) / sfreq


def on_arrival(times_s, chunk, late_s):
    """Each chunk is timestamped as it comes, never before the one ahead of it, and counted back."""
    arrivals_s = np.maximum.accumulate(times_s[chunk - 1 :: chunk] + late_s)
    return (arrivals_s[:, None] - np.arange(chunk)[::-1] / NOMINAL_SFREQ).ravel()


def fit_live(timestamps_s, chunk, nominal_sfreq=NOMINAL_SFREQ, keeps_pace=True):
    """The fitted times, and each break as (sample, step). A counter channel must come through."""
    clock = SampleClock(nominal_sfreq)
    counter = Block(np.arange(len(timestamps_s))[None], timestamps_s)
    fitted = [f for at in range(0, len(counter), chunk) for f in clock.push(counter[at:][:chunk])]
    fitted += clock.flush()
    whole = join([f.block for f in fitted])
    assert np.array_equal(whole.data, counter.data)
    breaks = [(int(f.block.data[0, 0]), f.step_s) for f in fitted if f.step_s]
    periods = np.delete(np.diff(whole.times_s), [at - 1 for at, _ in breaks]) * nominal_sfreq
    assert 0.95 < periods.min() <= periods.max() < (1.05 if keeps_pace else np.inf)
    return whole.times_s, breaks


def fit_and_check_live(timestamps_s, chunk, nominal_sfreq=NOMINAL_SFREQ):
    """The live times, and whether each lies in a span that a running site marks as mistimed."""
    clock = SampleClock(nominal_sfreq)
    check = LiveFitCheck(nominal_sfreq)
    counter = Block(np.arange(len(timestamps_s))[None], timestamps_s)
    times_s = np.empty(len(counter))
    spans_s = []

    def record(fitted):
        for timed in fitted:
            samples = timed.block.data[0]
            times_s[samples] = timed.block.times_s
            if timed.step_s:
                check.add_break(samples[0], 0.0)
            check.add_times(timed.block.times_s)
            for part in timed.source:
                first = part.block.data[0, 0]
                check.add_stamps(part.stamps(first, 1 / nominal_sfreq), first + len(part))

    for at in range(0, len(counter), chunk):
        block = counter[at : at + chunk]
        record(clock.push(block, arrival_s=block.times_s[-1]))
        spans_s += check.find_mistimed()
    record(clock.flush())
    is_marked = np.zeros(len(counter), bool)
    for start_s, stop_s in spans_s + check.find_mistimed(is_last=True):
        is_marked |= (start_s <= times_s) & (times_s < stop_s)
    return times_s, is_marked


def noise_s(kind, size_s, count, seed):
    """`even` is Gaussian and `late` exponential; `bursts` adds delays of up to 300 ms to that."""
    rng = np.random.default_rng(seed)
    if kind == "even":
        return rng.normal(0, size_s, count)
    stalls_s = (rng.random(count) < 0.02) * rng.uniform(0.02, 0.3, count)
    return rng.exponential(size_s, count) + (kind == "bursts") * stalls_s


def noisy(times_s, kind, size_s, chunk, seed=0):
    errors_s = noise_s(kind, size_s, len(times_s) // chunk, seed)
    return times_s + errors_s if chunk == 1 else on_arrival(times_s, chunk, errors_s)


def fit_offline(
    timestamps_s, nominal_sfreq=NOMINAL_SFREQ, correction_s=0.0, arrivals_s=None, read=None
):
    """The times offline, and the segments, from timestamps stored as a recording has them.

    The site reads `read` samples at a time.
    """
    own = np.flatnonzero(abs(np.diff(timestamps_s, prepend=-np.inf) - 1 / nominal_sfreq) > 1e-9)
    own = np.union1d(own, np.arange(0, len(timestamps_s), read or round(nominal_sfreq / 5)))
    arrivals_s = timestamps_s + correction_s if arrivals_s is None else arrivals_s
    samples = np.arange(len(timestamps_s))
    rows = np.array(np.broadcast_arrays(samples, timestamps_s, correction_s, arrivals_s))
    chunks = np.array_split(rows[:, own], len(own) // 300 + 1, axis=1)
    segments = fit_sample_clock(lambda: chunks, len(timestamps_s), nominal_sfreq)
    return np.concatenate([s.times_s(np.arange(s.first, s.stop)) for s in segments]), segments


def lossy(rng, seconds, nominal_sfreq, sfreq, packet, fraction, pattern, kind, size_s):
    """A source that timestamps each packet's last sample, and loses this fraction of its packets.

    Returns the true times and timestamps of the samples that came, and the first after each gap.
    """
    numbers = np.arange(round(seconds * sfreq / packet))
    if pattern == "regular":
        is_lost = np.diff(np.floor(np.append(numbers, len(numbers)) * fraction + rng.random())) > 0
    else:
        length = 8 if pattern == "bursts" else 1
        begins = rng.random(len(numbers)) < fraction / length
        is_lost = np.convolve(begins, np.ones(length))[: len(numbers)] > 0
    samples = numbers[~is_lost, None] * packet + np.arange(packet)
    truth = START_S + samples / sfreq
    lasts_s = truth[:, -1] + noise_s(kind, size_s, len(truth), rng)
    if kind != "even":
        lasts_s = np.maximum.accumulate(lasts_s)
    timestamps_s = lasts_s[:, None] - np.arange(packet)[::-1] / nominal_sfreq
    return truth.ravel(), timestamps_s.ravel(), np.flatnonzero(np.diff(samples.ravel()) > 1) + 1


def is_mistimed(segments):
    """(samples,) Whether the offline fit says that it cannot place each sample."""
    flags = np.zeros(segments[-1].stop, bool)
    for first, stop in (span for segment in segments for span in segment.mistimed):
        flags[first:stop] = True
    return flags


def drifting_s(samples, sfreq):
    """A crystal 0.16 % fast that warms up by 20 ppm, and swings by 3 ppm every 20 minutes."""
    at_s = samples / sfreq / 1.0016
    swing_s = 3e-6 * 1200 / (2 * np.pi) * np.sin(2 * np.pi * at_s / 1200)
    return START_S + at_s + 20e-6 * 600 * np.exp(-at_s / 600) + swing_s
