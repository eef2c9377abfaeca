import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dyadlink.signals import Block, join
from dyadlink.sync.device.online import SampleClock
from rig.timestamps import NOMINAL_SFREQ, START_S, fit_live, noisy, on_arrival, true_times


@pytest.mark.parametrize("chunk", [7, 5000])
def test_two_milliseconds_of_noise_on_each_timestamp_are_averaged_away(chunk):
    truth = true_times(40)
    times_s, breaks = fit_live(truth + np.random.default_rng(1).normal(0, 0.002, len(truth)), chunk)
    assert breaks == []
    assert abs(times_s - truth).max() < 0.0015
    assert abs(times_s - truth)[10_000:].max() < 0.0002


@pytest.mark.parametrize("sfreq", [499.83, 500.8, 488, 512])
def test_the_effective_rate_is_found_even_if_the_nominal_one_is_wrong(sfreq):
    truth = true_times(40, sfreq)
    times_s, breaks = fit_live(truth, 25)
    assert breaks == []
    assert abs(times_s - truth)[10_000:].max() < 0.0005


@pytest.mark.parametrize(("chunk", "seconds"), [(10, 60), (50, 200), (250, 300), (500, 300)])
def test_chunks_that_come_up_to_300_ms_late_are_no_gaps(chunk, seconds):
    rng = np.random.default_rng(chunk)
    truth = true_times(seconds)
    n = len(truth) // chunk
    late_s = rng.exponential(0.002, n) + (rng.random(n) < 0.05) * rng.uniform(0.02, 0.3, n)
    late_s[-20:] = 0.002
    times_s, breaks = fit_live(on_arrival(truth, chunk, late_s), chunk)
    assert breaks == []
    assert abs(times_s - truth)[10_000:].max() < 0.0035
    assert abs(times_s - truth)[len(truth) // 2 :].max() < 0.001


@pytest.mark.parametrize("chunk", [25, 250])
def test_no_start_out_of_25_takes_ordinary_jitter_for_a_gap(chunk):
    truth = true_times(chunk // 25 + 3)
    for seed in range(25):
        late_s = np.random.default_rng(seed).exponential(0.003, len(truth) // chunk)
        late_s[-1] = 0.002
        assert fit_live(on_arrival(truth, chunk, late_s), chunk)[1] == [], seed


def test_packets_of_100_ms_whose_samples_all_share_one_timestamp_are_not_half_a_packet_late():
    truth = true_times(20)
    times_s, breaks = fit_live(np.repeat(truth[49::50], 50), 50)
    assert breaks == []
    assert abs(times_s - truth).max() < 0.001


@pytest.mark.parametrize(("stall_s", "speed"), [(0.3, 100), (2, 100), (2, 2), (12, 50)])
def test_a_stall_and_the_burst_after_it_move_no_sample(stall_s, speed):
    truth = true_times(30)
    since_s = truth[24::25] - START_S - 10
    late_s = np.where(since_s > 0, np.maximum(0, stall_s - since_s * (1 - 1 / speed)), 0)
    late_s += np.random.default_rng(2).exponential(0.0005, len(late_s))
    times_s, breaks = fit_live(on_arrival(truth, 25, late_s), 25)
    assert breaks == []
    assert abs(times_s - truth).max() < 0.0015


@pytest.mark.parametrize("chunk", [20, 10_000])
@pytest.mark.parametrize("step_s", [0.01, 0.2, 15, 100, -0.2, -100])
def test_a_gap_or_a_jump_is_kept_at_its_own_sample(step_s, chunk):
    truth = true_times(20)
    truth[5013:] += step_s
    times_s, breaks = fit_live(truth + np.random.default_rng(3).normal(0, 3e-4, len(truth)), chunk)
    assert breaks == [(5013, pytest.approx(step_s, abs=0.0005))]
    assert abs(times_s - truth).max() < 0.001


def test_a_gap_of_200_ms_shows_through_chunks_timestamped_on_arrival():
    truth = true_times(20)
    truth[5000:] += 0.2
    late_s = np.random.default_rng(4).exponential(0.001, 200)
    times_s, breaks = fit_live(on_arrival(truth, 50, late_s), 50)
    assert breaks == [(5000, pytest.approx(0.2, abs=0.002))]
    assert abs(times_s - truth).max() < 0.003


def test_the_100_ms_between_two_gaps_keep_their_own_time():
    truth = true_times(15)
    truth[5000:] += 0.2
    truth[5050:] += 0.3
    times_s, breaks = fit_live(truth, 10)
    assert [at for at, _ in breaks] == [5000, 5050]
    assert abs(times_s - truth).max() < 0.001


@pytest.mark.parametrize(("last_late_s", "n_breaks"), [(0.05, 0), (3.0, 1)])
def test_a_last_chunk_is_a_gap_only_if_it_is_later_than_any_before(last_late_s, n_breaks):
    late_s = np.zeros(100)
    late_s[[60, -1]] = 0.1, last_late_s
    assert len(fit_live(on_arrival(true_times(10), 50, late_s), 50)[1]) == n_breaks


@pytest.mark.parametrize(("speed", "most_held"), [(1, 0), (0, 2550)])
def test_sound_timestamps_are_not_held_back_and_frozen_ones_for_5_s_at_most(speed, most_held):
    clock = SampleClock(NOMINAL_SFREQ)
    given_out = 0
    for at in range(0, 10_000, 50):
        counts = at + np.arange(50)
        timestamps_s = np.minimum(counts, 1000 + speed * counts) / NOMINAL_SFREQ
        given_out += sum(len(f.block) for f in clock.push(Block(counts[None], timestamps_s)))
        assert at < 500 or at + 50 - given_out <= most_held


@settings(max_examples=25)
@example([(1, 0.0), (312, 6.0), (145, 0.0)], 5)
@given(
    st.lists(st.tuples(st.integers(1, 900), st.floats(-50, 50)), min_size=1, max_size=6),
    st.integers(5, 2000),
)
def test_every_sample_comes_out_once_whatever_the_timestamps_do(runs, chunk):
    timestamps_s = np.concatenate(
        [start_s + np.arange(n) / NOMINAL_SFREQ for n, start_s in runs] * 2
    )
    assert len(fit_live(timestamps_s, chunk)[0]) == len(timestamps_s)


@pytest.mark.parametrize("chunk", [1, 10])
@pytest.mark.parametrize(
    ("kind", "size_s", "within_s"),
    [
        ("even", 3e-4, 1.5e-4),
        ("late", 3e-4, 5e-5),
        ("late", 0.002, 2.5e-4),
        ("bursts", 0.002, 4e-4),
    ],
)
def test_neither_even_noise_nor_lateness_leaves_a_bias(kind, size_s, within_s, chunk):
    truth = true_times(30, 500.8)
    times_s, breaks = fit_live(noisy(truth, kind, size_s, chunk), 10)
    assert breaks == []
    assert abs(times_s - truth)[5000:].max() < within_s


@pytest.mark.parametrize("kind", ["even", "late"])
def test_one_lost_sample_within_the_jitter_is_a_break_after_a_few_seconds(kind):
    truth = true_times(30)
    truth[10_000:] += 0.002
    times_s, ((sample, step_s),) = fit_live(noisy(truth, kind, 6e-4, 10), 10)
    assert 10_000 <= sample < 11_500
    assert step_s == pytest.approx(0.002, abs=3e-4)
    assert abs(times_s - truth)[sample:].max() < 3e-4


def test_each_block_carries_the_chunks_that_its_samples_came_in():
    """Chunks are split by the hold at the start, by their own length, and by a counted gap."""
    clock = SampleClock(NOMINAL_SFREQ)
    # The first sample, the stop, and the count of lost samples before each chunk.
    chunks = [(0, 30, 0), (30, 900, 0), (950, 960, 50), (960, 3000, 0), (3000, 3010, 0)]
    timestamps_s = START_S + np.arange(3010) / NOMINAL_SFREQ
    timestamps_s += np.random.default_rng(1).normal(0, 1e-4, 3010)
    timed = []
    for number, (first, stop, lost) in enumerate(chunks):
        block = Block(np.arange(first, stop)[None], timestamps_s[first:stop])
        timed += clock.push(block, correction_s=number, arrival_s=10 * number, lost=lost)
    timed += clock.flush()

    assert [(one.block.data[0, 0], one.lost) for one in timed if one.lost] == [(950, 50)]
    assert sum(len(one.block) for one in timed) == 2960
    for one in timed:
        source = join([chunk.block for chunk in one.source])
        np.testing.assert_array_equal(source.data, one.block.data)
        np.testing.assert_array_equal(source.times_s, timestamps_s[one.block.data[0]])
        assert len({chunk.arrival_s for chunk in one.source}) == len(one.source)
        for chunk in one.source:
            first, stop, _ = chunks[chunk.correction_s]
            assert first <= chunk.block.data[0, 0] <= chunk.block.data[0, -1] < stop
            assert chunk.arrival_s == 10 * chunk.correction_s
