"""Codes and the timecode go through a model of each box, and others' readers take them apart."""

import mne
import numpy as np
import pytest

from dyadlink.config.triggers import TriggerBox
from dyadlink.hardware.simulators.trigger_box import BoxOutputs
from dyadlink.signals import SessionMarker
from dyadlink.sync.delay.by_timecode import TimecodeDelay
from dyadlink.sync.triggers.scheduler import Pulse, PulseTiming, SharedLines
from dyadlink.sync.triggers.timecode import TimecodeWriter
from rig.trigger_channels import START_S, TO_UNIX_S, read_their_way

SECONDS = 26
DELAY_S = 0.0123


def run(driver, sfreq, times_s, codes, stall_s=0.0):
    """Returns the trigger channel, its times, the trains, and when each code was written."""
    rng = np.random.default_rng(0)
    timing = PulseTiming.of(TriggerBox(driver=driver, port="x"), sfreq, has_timecode=True)
    lines = SharedLines(timing, START_S, TimecodeWriter(sfreq), 7)
    box = BoxOutputs(driver)
    if driver == "cedrus":
        box.receive(b"mp" + round(1000 * timing.pulse_s).to_bytes(4, "little"), 0)
    coming = [
        Pulse(START_S + time_s, code, SessionMarker(time_s, "", "", ""))
        for time_s, code in zip(times_s[::-1], codes[::-1], strict=True)
    ]
    now_s = START_S
    levels = [(0, 0, 0)]
    trains = []
    written_s = []
    while now_s < START_S + SECONDS:
        while coming and coming[-1].due_s <= now_s:
            lines.add(coming.pop())
        if change := lines.change(now_s, now_s + TO_UNIX_S):
            before_s = now_s
            now_s = now_s + 4e-5 + stall_s * (rng.random() < 0.02)
            data = bytes([change.word])
            at_s = rng.uniform(before_s, now_s)
            levels += box.receive(b"mh" + data + b"\0" if driver == "cedrus" else data, at_s)[0]
            assert levels[-1].time_s == at_s, "the box had to queue a byte"
            trains += filter(None, [lines.record_write(change, before_s, now_s, now_s + TO_UNIX_S)])
            written_s += [before_s - START_S] if change.pulse else []
        else:
            due_s = min(lines.due_s(now_s, now_s + TO_UNIX_S), now_s + 0.2)
            now_s = min(due_s, coming[-1].due_s if coming else due_s) + rng.exponential(5e-5)
    timestamps_s = START_S + np.arange(0.00037, SECONDS, 1 / sfreq)
    from_s, words, lengths_s = np.array(levels).T
    at = np.searchsorted(from_s, timestamps_s - DELAY_S) - 1
    channel = np.where(timestamps_s - DELAY_S - from_s[at] < lengths_s[at], words[at], 0).astype(
        int
    )
    return channel, timestamps_s, trains, np.array(written_s)


def events(channel, sfreq):
    info = mne.create_info(["STI"], sfreq, "stim")
    raw = mne.io.RawArray(channel[None] & 0x7F, info, verbose="error")
    return mne.find_events(raw, consecutive=True, verbose="error")


@pytest.mark.parametrize(
    ("driver", "sfreq", "longest_wait_s"),
    [
        ("triggerbox", 1000, 0),
        ("triggerbox", 250, 0),
        ("biosemi", 2048, 0.011),
        ("mmbt-s", 500, 0.028),
        ("mmbt-s", 250, 0.032),
        ("cedrus", 1000, 0.013),
    ],
)
def test_codes_and_the_timecode_leave_each_other_whole(driver, sfreq, longest_wait_s):
    rng = np.random.default_rng(1)
    times_s = 0.1 + np.cumsum(rng.uniform(0.065, 0.1, 290))
    codes = rng.integers(1, 128, 290).tolist()
    channel, timestamps_s, trains, written_s = run(driver, sfreq, times_s, codes)

    samples, before, found = events(channel, sfreq).T
    assert (found.tolist(), before.any()) == (codes, False)
    seen_s = timestamps_s[samples] - START_S - DELAY_S
    assert seen_s - written_s == pytest.approx(0.5 / sfreq, abs=0.5 / sfreq + 5e-5)
    assert 0 <= (written_s - times_s).min() <= (written_s - times_s).max() < longest_wait_s + 0.001

    times_ms = list(read_their_way(channel >> 7, sfreq).values())
    assert times_ms == pytest.approx([1_797_841_620_000, 1_797_841_630_000], abs=1)
    meter = TimecodeDelay(sfreq, 7)
    for train in trains:
        meter.add_written_train(train)
    meter.add(channel, timestamps_s)
    delays_s = [point.delay_s for point in meter.points]
    assert delays_s == pytest.approx([DELAY_S] * 3, abs=0.0001 + 0.1 / sfreq)


@pytest.mark.parametrize("stall_s", [0, 0.05])
@pytest.mark.parametrize("driver", ["triggerbox", "mmbt-s", "cedrus"])
def test_a_burst_of_equal_codes_in_a_train_stays_as_many_pulses(driver, stall_s):
    codes = [5, 5, 5, 7, 1] * 40
    channel, *_ = run(driver, 1000, np.full(200, 11.6), codes, stall_s)
    _, before, found = events(channel, 1000).T
    assert (found.tolist(), before.any()) == (codes, False)
    times_ms = list(read_their_way(channel >> 7, 1000).values())
    assert len(times_ms) == 2 or stall_s
    assert all(time_ms % 10_000 < 100 for time_ms in times_ms)  # a stall may lose one, not fake it
