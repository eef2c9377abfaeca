import itertools
import tracemalloc

import numpy as np
import pytest
import pyxdf
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dyadlink.signals import Block
from dyadlink.sync.device.offline import fit_sample_clock
from dyadlink.sync.device.online import SampleClock
from rig.timestamps import (
    NOMINAL_SFREQ,
    START_S,
    drifting_s,
    fit_and_check_live,
    fit_offline,
    noise_s,
    noisy,
    on_arrival,
    true_times,
)

NOISES = list(itertools.product(["even", "late", "bursts"], [1, 10]))


@pytest.mark.parametrize(("kind", "chunk"), NOISES)
def test_a_minute_with_0_3_ms_of_noise_is_within_40_microseconds(kind, chunk):
    truth = true_times(60, 500.8)
    for seed in range(3):
        times_s, (segment,) = fit_offline(noisy(truth, kind, 3e-4, chunk, seed))
        assert abs(times_s - truth).max() < 4e-5
        assert segment.sfreq == pytest.approx(500.8, abs=0.001)


@pytest.mark.parametrize("kind", ["late", "bursts"])
def test_a_mean_delay_of_3_ms_leaves_no_bias_even_if_it_grows_fivefold_for_a_while(kind):
    truth = true_times(60)
    late_s = noise_s(kind, 0.003, 3000, 1)
    late_s[1000:2000] += noise_s("late", 0.012, 1000, 2)
    times_s, (_,) = fit_offline(on_arrival(truth, 10, late_s))
    assert abs(times_s - truth).max() < 2e-4


@pytest.mark.parametrize(("kind", "chunk"), NOISES)
def test_one_lost_sample_is_found_in_0_3_ms_of_noise(kind, chunk):
    truth = true_times(60)
    truth[17_000:] += 1 / NOMINAL_SFREQ
    _, (_, after) = fit_offline(noisy(truth, kind, 3e-4, chunk))
    assert (after.first, after.step_s) == (17_000, pytest.approx(1 / NOMINAL_SFREQ, abs=1e-4))


def test_one_lost_sample_is_found_in_noise_as_large_as_itself():
    truth = true_times(120)
    truth[30_000:] += 0.002
    _, (_, after) = fit_offline(noisy(truth, "even", 0.002, 10))
    assert after.first == pytest.approx(30_000, abs=200)
    assert after.step_s == pytest.approx(0.002, abs=4e-4)


def test_close_gaps_and_jumps_are_each_at_their_own_sample():
    truth = true_times(40)
    steps = {5013: 0.2, 5064: 0.3, 9001: 15, 12_345: -0.5, 19_800: 0.05}
    for sample, step_s in steps.items():
        truth[sample:] += step_s
    times_s, segments = fit_offline(noisy(truth, "even", 3e-4, 1))
    assert {s.first: s.step_s for s in segments[1:]} == pytest.approx(steps, abs=3e-4)
    assert abs(times_s - truth).max() < 3e-4


@pytest.mark.parametrize("from_s", [-1, 20, 57])
def test_a_stall_of_4_s_is_no_gap_even_at_either_end(from_s):
    truth = true_times(60)
    since_s = truth[9::10] - START_S - from_s
    late_s = np.where(since_s > 0, np.maximum(0, 4 - 0.98 * since_s), 0)
    times_s, (_,) = fit_offline(on_arrival(truth, 10, late_s + noise_s("late", 3e-4, 3000, 1)))
    assert abs(times_s - truth).max() < 1e-4


def test_a_drifting_rate_is_followed_for_four_and_a_half_hours():
    count = 8_100_000
    firsts = np.arange(0, 8_100_000, 50)
    timestamps_s = drifting_s(firsts + 49, 500) - 49 / 500 + noise_s("even", 3e-4, len(firsts), 1)
    chunks = np.array_split(
        np.array([firsts, timestamps_s, 0 * firsts, timestamps_s + 0.1]), 100, axis=1
    )
    (segment,) = fit_sample_clock(lambda: chunks, count, 500)
    truth = drifting_s(firsts, 500)
    assert abs(segment.times_s(firsts) - truth).max() < 1e-4
    assert abs(np.polyval(np.polyfit(firsts, truth, 1), firsts) - truth).max() > 0.005


def test_timestamps_on_every_sample_at_20_khz_are_never_all_in_memory():
    def chunks():
        rng = np.random.default_rng(1)
        for first in range(0, 1_200_000, 10_000):
            samples = np.arange(first, first + 10_000)
            lost_s = (samples >= 700_003) * 0.005
            timestamps_s = drifting_s(samples, 20_000) + lost_s + rng.normal(0, 3e-4, len(samples))
            yield np.array([samples, timestamps_s, 0 * samples, timestamps_s])

    tracemalloc.start()
    _, after = fit_sample_clock(chunks, 1_200_000, 20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (after.first, after.step_s) == (700_003, pytest.approx(0.005, abs=5e-5))
    assert peak < 1_200_000 * 8 / 2


def test_lsls_noisy_correction_is_smoothed_and_a_reset_of_the_senders_clock_undone():
    truth = true_times(120)
    offset_s = 4000 + 50e-6 * (truth - START_S) - 100 * (np.arange(len(truth)) >= 30_000)
    # LSL measures every 2 s, and so learns of the reset late.
    measured = np.maximum(0, (np.arange(len(truth)) + 500) // 1000 * 1000 - 500)
    correction_s = offset_s[measured] + noise_s("even", 5e-4, len(truth), 1)[measured]
    times_s, segments = fit_offline(truth - offset_s, NOMINAL_SFREQ, correction_s, truth + 0.01)
    assert [(s.first, bool(s.problem)) for s in segments[1:]] == [(30_000, True), (30_500, False)]
    assert abs(times_s - truth)[30_000:30_500].max() < 0.005
    assert abs(np.delete(times_s - truth, np.s_[30_000:30_500])).max() < 5e-4


def test_a_backlog_of_10_s_keeps_its_own_timestamps():
    truth = true_times(40)
    arrivals_s = np.where(abs(truth - truth[7500]) < 5, truth[10_100], truth) + 0.01
    times_s, (segment,) = fit_offline(truth, arrivals_s=arrivals_s)
    assert not segment.problem
    assert abs(times_s - truth).max() < 1e-6


def arrivals_s(truth):
    """A row stands for up to 100 samples, which come 10 ms after the last of them."""
    return truth[np.minimum(np.arange(len(truth)) // 100 * 100 + 99, len(truth) - 1)] + 0.01


@pytest.mark.parametrize("fast", [0.0016, -0.0016])
def test_timestamps_that_only_count_samples_slip_from_their_arrival(fast):
    truth = true_times(300, NOMINAL_SFREQ * (1 + fast))
    (segment,) = fit_offline(true_times(300, NOMINAL_SFREQ), arrivals_s=arrivals_s(truth))[1]
    ((first, stop, size_s),) = segment.anomalies
    assert (first / NOMINAL_SFREQ, stop) == (pytest.approx(0.1 / 0.0016, abs=8), len(truth))
    assert size_s == pytest.approx(300 * 0.0016, abs=0.02)


@pytest.mark.parametrize("stall_s", [(-2, 2), (15, 25), (30, 42)])
def test_neither_a_backlog_nor_a_real_gap_is_a_slip(stall_s):
    truth = true_times(40)
    truth[5000:] += 0.5
    came_s = arrivals_s(truth)
    (since_s, until_s) = START_S + np.array(stall_s)
    came_s[(since_s < came_s) & (came_s < until_s)] = until_s
    assert [segment.anomalies for segment in fit_offline(truth, arrivals_s=came_s)[1]] == [[], []]


@settings(max_examples=40)
@example([(1, 0, 1), (200, -19, 1), (450, 0, 1), (3, -17, 1)], False)
@given(
    st.lists(
        st.tuples(st.integers(1, 900), st.floats(-50, 50), st.sampled_from([1, 1, 0, -1, 30])),
        min_size=1,
        max_size=5,
    ),
    st.booleans(),
)
def test_every_sample_gets_a_time_whatever_the_timestamps_do(runs, has_arrivals):
    timestamps_s = np.concatenate(
        [at_s + pace * np.arange(n) / NOMINAL_SFREQ for n, at_s, pace in runs]
    )
    arrivals_s = np.arange(len(timestamps_s)) / NOMINAL_SFREQ if has_arrivals else None
    times_s, segments = fit_offline(timestamps_s, arrivals_s=arrivals_s)
    assert len(times_s) == len(timestamps_s)
    assert all((np.diff(segment.knot_times_s) > 0).all() for segment in segments)


def raw_streams(path, word):
    streams = pyxdf.load_xdf(path, synchronize_clocks=False, dejitter_timestamps=False)[0]
    return [s["time_stamps"] for s in streams if word in s["info"]["name"][0]]


def test_four_bluetooth_headsets_have_no_gaps_and_both_fits_lie_at_their_early_edge(data):
    headsets = raw_streams(data / "xdf/four-muse-headsets.xdf", "EEG")
    assert len(headsets) == 4
    for timestamps_s in headsets:
        times_s, (segment,) = fit_offline(timestamps_s, 256)
        assert segment.sfreq == pytest.approx(256, abs=0.1)
        assert 0.001 < np.mean(timestamps_s < times_s) < 0.05
        clock = SampleClock(256)
        block = Block(timestamps_s[None], timestamps_s)
        fitted = [f for at in range(0, len(block), 24) for f in clock.push(block[at : at + 24])]
        assert not any(part.step_s for part in fitted)
        live_s = np.concatenate([part.block.times_s for part in fitted])[2560:]
        assert abs(live_s - times_s[2560:][: len(live_s)]).max() < 0.02
        assert np.median(timestamps_s - times_s) > 0.03


def test_a_bluetooth_headset_that_loses_nothing_is_not_marked_live(data):
    for timestamps_s in raw_streams(data / "xdf/four-muse-headsets.xdf", "EEG"):
        _, is_marked = fit_and_check_live(timestamps_s[: 40 * 256], 24, 256)
        assert not is_marked.any()


def test_a_real_clock_reset_is_at_its_own_sample(data):
    (timestamps_s,) = raw_streams(data / "xdf/clock_resets.xdf", "BioSemi")
    times_s, segments = fit_offline(timestamps_s, 100)
    assert [s.first for s in segments if s.step_s < -1] == [np.diff(timestamps_s).argmin() + 1]
    assert np.median(abs(times_s - timestamps_s)) < 0.02
