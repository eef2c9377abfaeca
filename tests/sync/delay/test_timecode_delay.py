import re

import numpy as np
import pytest

from dyadlink.config.amplifiers_common import TimecodeChannel
from dyadlink.notices import Code, Notices, Severity
from dyadlink.sync.delay.by_timecode import TimecodeDelay
from dyadlink.sync.delay.estimate import fit
from dyadlink.sync.delay.timecode_watch import TimecodeWatch
from rig.trigger_channels import START_S, other_codes, sample, write, write_their_way


def measure(trains, values, timestamps_s, sfreq=1000):
    meter = TimecodeDelay(sfreq)
    for train in trains:
        meter.add_written_train(train)
    meter.add(values.astype(float), timestamps_s)
    meter.finish()
    return meter


@pytest.mark.parametrize("rate", [1000, 1000 * 1.0016])
def test_one_train_finds_a_hidden_23_ms_to_a_tenth_of_a_sample(rate):
    for seed, delay_s in enumerate(np.arange(0.023, 0.024, 0.00005)):
        trains, changes_s = write(5, seed=seed)
        (point,) = measure(trains, *sample(changes_s, 5, rate, delay_s)).points
        assert abs(point.delay_s - delay_s) < min(0.0001, point.bound_s)
        assert point.bound_s < 0.0002


@pytest.mark.parametrize(("sfreq", "limit_ms"), [(128, 0.7), (250, 0.2), (500, 0.1), (5000, 0.03)])
def test_the_stagger_takes_it_far_below_a_sample_at_any_rate(sfreq, limit_ms):
    trains, changes_s = write(5, sfreq)
    for delay_s in np.linspace(-0.004, 0.004, 9) + 0.00013:
        values, timestamps_s = sample(changes_s, 5, sfreq, delay_s, pulse_s=0.008)
        (point,) = measure(trains, values, timestamps_s, sfreq).points
        assert abs(point.delay_s - delay_s) < min(limit_ms / 1000, point.bound_s)


def test_damaged_trains_count_with_the_edges_that_they_have():
    trains, changes_s = write(45, late={200: 0.02, 230: 0.3})
    levels, timestamps_s = sample(changes_s, 45, delay_s=0.0234)
    levels[:1900] = 0  # the recording begins within a train
    levels[12_000:12_100] = 0  # pulses are lost
    levels[32_000:33_000:97] = 1  # strays come on the same line
    meter = measure(trains, levels << 5 | other_codes(len(levels), 0xFFDF), timestamps_s)
    assert meter.bit == 5
    assert [point.delay_s for point in meter.points] == pytest.approx([0.0234] * 5, abs=0.0002)


def test_a_train_is_measured_wherever_the_recording_begins_within_its_first_half():
    trains, changes_s = write(45, site_number=7)
    levels, timestamps_s = sample(changes_s, 45, delay_s=0.023)
    for train in trains:
        for edge_s in train.edges_s[:25]:
            kept = (timestamps_s > edge_s + 0.02) & (timestamps_s < edge_s + 4)
            (point,) = measure(trains, levels[kept], timestamps_s[kept]).points
            assert point.delay_s == pytest.approx(0.023, abs=0.0002)


def test_an_interrupted_write_is_left_out():
    (train,), changes_s = write(5)
    for at in range(0, 44, 3):  # the line changed at once, but the call returned 2 ms later
        train.edges_s[at] += 0.001
        train.took_s[at] += 0.002
    (point,) = measure([train], *sample(changes_s, 5, delay_s=0.023)).points
    assert point.delay_s == pytest.approx(0.023, abs=0.0001)


@pytest.mark.parametrize("off_s", [-80.0, 10.0])
def test_timestamps_that_are_off_by_whole_trains_are_not_taken_for_right(off_s):
    trains, changes_s = write(25)
    levels, timestamps_s = sample(changes_s, 25)
    found = fit("timecode", measure(trains, levels, timestamps_s + off_s).points)
    assert found.delay_s == pytest.approx(off_s, abs=0.0001)


def test_drift_is_found_and_followed():
    trains, changes_s = write(300)
    levels, timestamps_s = sample(changes_s, 300, delay_s=lambda s: 0.023 + 12e-6 * (s - START_S))
    found = fit("timecode", measure(trains, levels, timestamps_s).points)
    assert abs(found.drift_ppm - 12) < found.drift_bound_ppm < 0.5
    assert found.delay_at(timestamps_s[[0, -1]]) == pytest.approx([0.023, 0.0266], abs=0.00005)


def test_another_computers_timecode_is_not_taken_for_ours():
    trains, changes_s = write(5, site_number=1)
    theirs, timestamps_s = sample(write_their_way(trains[0].code.unix_ms, changes_s[0], 2), 5)
    meter = measure(trains, theirs << 3, timestamps_s)
    assert meter.points == []
    assert "bit 3 was written by another computer" in meter.failure_reason()
    ours, _ = sample(changes_s, 5, delay_s=0.023)
    (point,) = measure(trains, theirs << 3 | ours << 4, timestamps_s).points
    assert point.delay_s == pytest.approx(0.023, abs=0.0001)


def test_other_codes_alone_give_no_delay():
    trains, changes_s = write(120)
    _, timestamps_s = sample(changes_s, 120)
    ticks = np.arange(len(timestamps_s)) // 15 % 2 * (np.arange(len(timestamps_s)) % 10_000 < 5000)
    meter = measure(trains, other_codes(len(timestamps_s), 0xFFFE) | ticks, timestamps_s)
    assert meter.points == []


def watch(levels, timestamps_s, trains, applied_s):
    """What the operator is told, as (seconds from the start, notice)."""
    notices = Notices()
    trains = list(trains)
    told = []
    live = TimecodeWatch("X", TimecodeChannel(channel="STI101"), 1000, applied_s, notices)
    for at in range(0, len(levels), 100):
        while trains and trains[0].edges_s[-1] < timestamps_s[at]:
            live.add_written_train(trains.pop(0))
        live.add(levels[at : at + 100].astype(float), timestamps_s[at : at + 100] - applied_s)
        told += [(at / 1000, notice) for notice in notices.drain()]
    return told


def test_live_a_right_delay_is_told_once_and_a_wrong_one_is_a_problem():
    trains, changes_s = write(35)
    levels, timestamps_s = sample(changes_s, 35, delay_s=0.023)
    ((at_s, measured),) = watch(levels, timestamps_s, trains, 0.023)
    assert at_s < 5
    assert (measured.code, measured.severity) == (Code.AMPLIFIER_DELAY_MEASURED, Severity.INFO)
    assert float(re.search(r"(\S+) ±", measured.text)[1]) == pytest.approx(23, abs=0.1)
    _, (_, differs) = watch(levels, timestamps_s, trains, 0.022)
    assert (differs.code, differs.severity) == (Code.AMPLIFIER_DELAY_DIFFERS, Severity.ALARM)
    assert (measured.subject, differs.subject) == ("X", "X")
    assert 'amplifier "X"' in differs.text
    assert re.search(r"delay_ms\D+22\b", differs.text)


def test_live_a_pulled_cable_is_reported_at_the_next_train_and_so_is_its_return():
    trains, changes_s = write(45)
    levels, timestamps_s = sample(changes_s, 45)
    levels[8000:28_000] = 0
    _, (lost_s, lost), (_, back) = watch(levels, timestamps_s, trains, 0)
    assert lost_s == pytest.approx(15, abs=0.5)
    assert (lost.code, lost.severity) == (Code.TIMECODE_MISSING, Severity.ALARM)
    assert '"STI101"' in lost.text
    assert "the timecode is not on it" in lost.text  # of the reasons that the meter can give
    assert (back.code, back.severity) == (Code.TIMECODE_MISSING, Severity.INFO)
    assert (lost.subject, back.subject) == ("X", "X")
    assert "X" in back.text
