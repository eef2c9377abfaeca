"""Both clock fits, over sampling rates, patterns of loss and jitter, against planted truth."""

import numpy as np
import pytest

from rig.timestamps import (
    fit_and_check_live,
    fit_live,
    fit_offline,
    is_mistimed,
    lossy,
    noisy,
    on_arrival,
    true_times,
)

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


# Rare draws, each of which needs a rule of its own.
HARD_SEEDS = {
    145: "a sawtooth",
    166: "a sawtooth with a slow rate",
    354: "a loss within the point before a late run",
    377: "a tilted segment",
    390: "a segment that its timestamps touch at one end",
    412: "a sole loss near the end, after stalls",
    459: "a step that single timestamps misplace",
    696: "no loss, and early means by chance",
    1124: "two losses, one packet apart",
    1144: "segments that are all under a second",
    2226: "exact timestamps, with a loss after most points",
    2255: "a loss within the last point",
    2597: "exact timestamps in long runs, which are no backlog",
    5486: "a slow rate, of which only a part shows its losses",
}


@pytest.mark.parametrize("seed", [*range(70), *HARD_SEEDS])
@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(35), 67, 145, 153, 234, 265, 5165])
def test_live_no_sample_outside_marked_spans_is_over_1_ms_off(seed):
    jitter = JITTERS[seed % len(JITTERS)]
    nominal, read, truth, timestamps_s, gaps = draw(seed, jitter)
    times_s, is_marked = fit_and_check_live(timestamps_s, read, nominal)
    errors_s = abs(times_s - truth)
    assert errors_s[~is_marked].max(initial=0) < 0.001
    if not len(gaps):  # then only what is really off, while the fit settles
        before_end = slice(-nominal if jitter[0] == "bursts" else None)
        assert not (is_marked & (errors_s < 0.0005))[before_end].any()
    if jitter == ("even", 0):
        assert is_marked[nominal:].mean() < 0.02


def test_live_a_loss_each_second_in_0_3_ms_of_jitter_leaves_most_samples_unmarked():
    rng = np.random.default_rng(1)
    truth, timestamps_s, _ = lossy(rng, 20, 500, 500.8, 10, 0.02, "regular", "even", 3e-4)
    times_s, is_marked = fit_and_check_live(timestamps_s, 20)
    assert is_marked.mean() < 0.1
    assert abs(times_s - truth)[~is_marked].max() < 0.001


def test_live_a_loss_within_the_jitter_is_marked_until_the_fit_has_found_it():
    truth = true_times(30)
    truth[10_000:] += 0.002
    times_s, is_marked = fit_and_check_live(noisy(truth, "even", 6e-4, 10), 20)
    assert is_marked[10_000:10_500].all()
    assert not is_marked[2000:9500].any()
    assert not is_marked[12_000:].any()
    assert abs(times_s - truth)[~is_marked].max() < 0.001


def test_offline_losses_in_a_backlog_whose_last_timestamp_is_on_time_are_marked():
    truth = true_times(20)
    for sample in (5020, 5050, 5080):
        truth[sample:] += 0.002
    late_s = np.random.default_rng(1).exponential(5e-5, len(truth))
    late_s[5000] = truth[5200] - truth[5000]
    times_s, segments = fit_offline(on_arrival(truth, 1, late_s), read=200)
    assert abs(times_s - truth)[~is_mistimed(segments)].max() < 0.001
    assert is_mistimed(segments).mean() < 0.03


@pytest.mark.parametrize("seed", range(6))
def test_offline_losses_of_under_seven_times_the_jitter_are_placed_or_marked(seed):
    rng = np.random.default_rng(seed)
    truth, timestamps_s, _ = lossy(rng, 20, 100, 100, 1, 0.01, "random", "even", 0.0015)
    times_s, segments = fit_offline(timestamps_s, 100, read=4)
    assert abs(times_s - truth)[~is_mistimed(segments)].max(initial=0) < 0.001


@pytest.mark.parametrize("seed", range(3))
def test_offline_even_jitter_on_two_timestamps_a_point_marks_nothing(seed):
    truth = 1000 + np.arange(2000) / 100
    _, segments = fit_offline(noisy(truth, "even", 0.0015, 1, seed), 100)
    assert not is_mistimed(segments).any()
