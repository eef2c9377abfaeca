"""The charts' time courses and markers over a long session."""

import tracemalloc

import numpy as np

from dyadlink.monitor.charts.history import MAX_MARKERS, MarkerHistory, TimeCourses


def test_ten_hours_take_no_more_memory_than_one_and_keep_their_steps_and_gaps():
    history = TimeCourses(2, hop_s=1.0)
    sizes = []
    tracemalloc.start()
    for end_s in range(1, 36_001):
        if not 20_000 < end_s <= 20_600:  # the engine was away
            history.add(end_s, np.array([end_s > 10_000, np.nan if end_s % 7 == 0 else 0.5]))
        sizes += [tracemalloc.get_traced_memory()[0]] if end_s in (3600, 36_000) else []
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 10_000

    times_s, (step, level) = history.read([0, 1], 0, 36_000, 400)
    assert 200 < len(times_s) <= 400
    assert set(step[times_s < 9900]) == {0}
    assert set(step[(times_s > 10_100) & (times_s < 19_900)]) == {1}
    gap_s = times_s[np.isnan(level)]
    assert abs(gap_s[[0, -1]] - [20_000, 20_600]).max() < 130
    assert set(level[np.isfinite(level)]) == {0.5}
    times_s, (step,) = history.read([0], 9970, 10_030, 400)
    assert abs(times_s[step.argmax()] - 10_000) <= 4


def test_a_site_that_joins_late_has_nothing_before_it_and_a_window_counts_once():
    history = TimeCourses(1, hop_s=0.125)
    for hop, value in [*((hop, 1.0) for hop in range(801, 881)), (880, 9.0), (850, 9.0)]:
        history.add(hop / 8, np.array([value]))
    times_s, (values,) = history.read([0], 60, 120, 400)
    assert np.isnan(values[times_s < 100]).all()
    assert set(values[times_s > 100]) == {1}
    assert 109.75 < times_s[-1] <= 110


def test_a_flood_of_trigger_codes_does_not_push_out_the_start_of_a_block():
    marks = MarkerHistory()
    marks.add(0.5, "block rest", "a")
    for at in range(1, 2 * MAX_MARKERS):
        marks.add(at, "7", "a")
    kept = marks.between(0, np.inf)
    assert len(kept) <= MAX_MARKERS
    assert (kept[0].text, kept[-1].time_s) == ("block rest", 2 * MAX_MARKERS - 1)
