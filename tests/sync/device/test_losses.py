"""Both clock fits, over sampling rates, patterns of loss and jitter, against planted truth."""

import numpy as np
import pytest

from rig.timestamps import fit_live, fit_offline, is_mistimed, lossy

JITTERS = [
    ("even", 0),
    ("even", 1e-4),
    ("even", 3e-4),
    ("even", 1e-3),
    ("late", 3e-4),
    ("late", 2e-3),
    ("bursts", 3e-4),
]


def draw(seed, jitter, packets_s=(0.002, 0.008, 0.02, 0.02, 0.05), seconds=20):
    """The nominal rate, how many samples the site reads at a time, and what `lossy` returns."""
    rng = np.random.default_rng(seed)
    nominal = int(rng.choice([128, 250, 500, 1000, 2048, 5000]))
    sfreq = nominal * rng.choice([1, 1.0016, 0.9997])
    packet = max(1, round(nominal * rng.choice(packets_s)))
    fraction = rng.choice([0, 0.002, 0.01, 0.02, 0.05, 0.1, 0.2])
    pattern = rng.choice(["regular", "random", "bursts"])
    read = packet * max(1, round(0.04 * nominal / packet))
    return nominal, read, *lossy(rng, seconds, nominal, sfreq, packet, fraction, pattern, *jitter)


@pytest.mark.parametrize("seed", range(70))
def test_offline_no_sample_outside_marked_spans_is_over_1_ms_off(seed):
    jitter = JITTERS[seed % len(JITTERS)]
    nominal, read, truth, timestamps_s, gaps = draw(seed, jitter)
    times_s, segments = fit_offline(timestamps_s, nominal, read=read)
    is_marked = is_mistimed(segments)
    assert abs(times_s - truth)[~is_marked].max(initial=0) < 0.001
    unfound = np.setdiff1d(gaps, [segment.first for segment in segments])
    assert (is_marked[unfound] | is_marked[unfound - 1]).all()
    if not len(gaps):  # but a recording that ends in a stall may have lost samples there
        assert not is_marked[: -nominal if jitter[0] == "bursts" else None].any()
    if jitter == ("even", 0):  # nothing tells a loss at either end from a late packet
        assert not is_marked[4 * read : -4 * read].any()


@pytest.mark.parametrize("pattern", ["regular", "random", "bursts"])
@pytest.mark.parametrize("fraction", [0.02, 0.2])
def test_jitter_of_0_3_ms_costs_no_gap_and_few_samples(pattern, fraction):
    rng = np.random.default_rng(1)
    truth, timestamps_s, gaps = lossy(rng, 20, 500, 500.8, 10, fraction, pattern, "even", 3e-4)
    times_s, segments = fit_offline(timestamps_s, read=20)
    assert [segment.first for segment in segments[1:]] == gaps.tolist()
    assert is_mistimed(segments).mean() < 0.2
    assert abs(times_s - truth)[~is_mistimed(segments)].max() < 0.001


@pytest.mark.parametrize("seed", range(16))
def test_live_each_gap_is_a_break_and_no_sample_is_over_1_ms_off(seed):
    nominal, read, truth, timestamps_s, gaps = draw(seed, JITTERS[seed % 2], seconds=8)
    times_s, breaks = fit_live(timestamps_s, read, nominal, keeps_pace=False)
    assert [sample for sample, _ in breaks] == gaps.tolist()
    assert abs(times_s - truth).max() < 0.001
