import numpy as np
import pytest

from dyadlink.sync.device.plausibility import RateWatch
from rig.timestamps import noise_s


def reported_at_s(timestamps_s, arrivals_s, chunk):
    watch = RateWatch(500)
    for timestamp_s, now_s in zip(timestamps_s, arrivals_s, strict=True):
        watch.add(chunk, timestamp_s, now_s)
        if watch.wrong_span is not None:
            return now_s
    return None


@pytest.mark.parametrize("chunk", [10, 500])
@pytest.mark.parametrize("from_s", [0, 20])
@pytest.mark.parametrize("span", [0, 0.02, 0.988, 1.012, 2])
def test_timestamps_over_one_percent_from_their_count_are_noticed_within_10_s(span, from_s, chunk):
    now_s = np.arange(0, 40, chunk / 500)
    timestamps_s = now_s + (span - 1) * np.maximum(0, now_s - from_s)
    timestamps_s += noise_s("even", 3e-4, len(now_s), 1)
    assert from_s < reported_at_s(timestamps_s, now_s, chunk) < from_s + 10


def test_a_gap_a_jump_bursts_and_a_rate_within_one_percent_are_not():
    now_s = 1.008 * np.arange(0, 120, 0.02)
    now_s += 15 * (now_s > 30) + noise_s("bursts", 0.002, len(now_s), 1)
    now_s = np.maximum.accumulate(now_s)
    assert reported_at_s(now_s - 100 * (now_s > 80), now_s, 10) is None
