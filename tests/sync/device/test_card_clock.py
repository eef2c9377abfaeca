import numpy as np
import pytest

from dyadlink.sync.device.sound_card import (
    CardClock,
    Latency,
    choose_latency,
    jump_detection_delay_s,
)

SFREQ = 48_000
BLOCK = 128


def due_times(seconds, ppm=0.0, block=BLOCK):
    return 1000 + np.arange(0, seconds * SFREQ, block) / (SFREQ * (1 + ppm / 1e6))


def lateness(due_s):
    """Mostly tens of microseconds, and for one callback in a hundred up to 2 ms."""
    rng = np.random.default_rng(0)
    spikes_s = (rng.random(len(due_s)) < 0.01) * rng.uniform(0, 0.002, len(due_s))
    return rng.exponential(50e-6, len(due_s)) + spikes_s


def track(due_s, late_s, blocks=BLOCK):
    """The clock, each timestamp's error in ms, and the jumps in ms."""
    clock = CardClock(SFREQ)
    timestamps_s = []
    jumps_ms = []
    for now_s, frames in np.broadcast(due_s + late_s, blocks):
        timestamps_s.append(clock.tick(float(now_s), int(frames)))
        if clock.jump_s:
            jumps_ms.append(1000 * clock.jump_s)
    return clock, 1000 * (np.array(timestamps_s) - due_s), jumps_ms


def measured_ppm(clock):
    return (1 / clock.period_s / SFREQ - 1) * 1e6


@pytest.mark.parametrize("ppm", [0, 100, -100, 1600, -1600])
def test_rate_and_due_times_are_found_from_late_callbacks(ppm):
    due_s = due_times(30, ppm)
    clock, errors_ms, jumps_ms = track(due_s, lateness(due_s))
    assert measured_ppm(clock) == pytest.approx(ppm, abs=1)
    assert abs(errors_ms[due_s > 1005]).max() < 0.1
    assert jumps_ms == []


def test_a_late_first_callback_leaves_no_mark_on_the_rate():
    due_s = due_times(2)
    late_s = lateness(due_s)
    late_s[0] = 0.0015
    clock, errors_ms, _ = track(due_s, late_s)
    assert abs(measured_ppm(clock)) < 5
    assert abs(errors_ms[due_s > 1000.5]).max() < 0.02


def test_blocks_may_vary_in_size():
    blocks = np.random.default_rng(1).integers(32, 512, 4000)
    due_s = 1000 + (np.cumsum(blocks) - blocks) / (SFREQ * 1.0001)
    clock, errors_ms, jumps_ms = track(due_s, lateness(due_s), blocks)
    assert measured_ppm(clock) == pytest.approx(100, abs=1)
    assert abs(errors_ms[1000:]).max() < 0.02
    assert jumps_ms == []


@pytest.mark.parametrize("block", [64, 128, 1024])
@pytest.mark.parametrize("shift_ms", [0.3, 1, 10, 2000])
def test_lost_time_is_one_jump_of_its_size_and_leaves_the_rate_alone(shift_ms, block):
    due_s = due_times(15, 100, block)
    at = np.searchsorted(due_s, 1010.04)
    due_s[at:] += shift_ms / 1000
    clock, errors_ms, jumps_ms = track(due_s, lateness(due_s), block)
    assert jumps_ms == pytest.approx([shift_ms], abs=0.03)
    assert abs(errors_ms[due_s > due_s[at] + jump_detection_delay_s(block / SFREQ)]).max() < 0.03
    assert measured_ppm(clock) == pytest.approx(100, abs=2)


def test_a_busy_moment_is_no_jump():
    due_s = due_times(10)
    late_s = lateness(due_s) + 0.002 * ((due_s > 1005) & (due_s < 1005.19))
    _, errors_ms, jumps_ms = track(due_s, late_s)
    assert jumps_ms == []
    assert abs(errors_ms[due_s > 1002]).max() < 0.02


def test_a_storm_of_xruns_is_not_taken_for_a_rate():
    due_s = due_times(30)
    rng = np.random.default_rng(2)
    is_xrun = (rng.random(len(due_s)) < 0.02) & (due_s > 1005) & (due_s < 1025)
    due_s += np.cumsum(is_xrun * rng.uniform(0.0003, 0.01, len(due_s)))
    clock, errors_ms, _ = track(due_s, lateness(due_s))
    assert abs(measured_ppm(clock)) < 5
    assert abs(errors_ms[-1000:]).max() < 0.05


@pytest.mark.parametrize("true_sfreq", [44_100, 47_000, 50_000])
def test_a_card_that_runs_at_another_rate_than_it_declares_is_found_out(true_sfreq):
    due_s = due_times(10, (true_sfreq / SFREQ - 1) * 1e6)
    clock, errors_ms, _ = track(due_s, lateness(due_s))
    assert 1 / clock.period_s == pytest.approx(true_sfreq, abs=1)
    assert abs(errors_ms[due_s > 1003]).max() < 0.1


@pytest.mark.parametrize(
    ("reported_s", "expected"),
    [
        ([0.0, 0.004, 0.005, 0.006], Latency(0.005, "host times")),
        ([0.001] * 4, Latency(0.002, "host times")),
        ([0.0] * 4, Latency(0.01, "stated latency")),
        ([-0.005] * 3 + [0.005], Latency(0.01, "stated latency")),
        ([86_400.0] * 4, Latency(0.01, "stated latency")),
        ([float("nan")] * 4, Latency(0.01, "stated latency")),
    ],
)
def test_the_hosts_latency_is_used_only_if_it_can_be_true(reported_s, expected):
    assert choose_latency(reported_s, stated_s=0.01, least_s=0.002) == expected
