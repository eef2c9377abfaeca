"""A headset that keeps losing packets is one incident with a count, and no wrong rate."""

import numpy as np
import pytest

from dyadlink.acquisition import live
from dyadlink.hardware.device import Reading
from dyadlink.monitor.alarms import Alarms
from dyadlink.monitor.incidents import group_incidents
from dyadlink.notices import Code, Notices
from dyadlink.signals import Channel, Layout
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.notices import codes, select
from tests.monitor.test_incidents import SESSION

PACKET = 10
BEFORE_S = 8


class Headset:
    """Declares 250 Hz, and timestamps each packet on arrival. It is also its own sinks."""

    layout = Layout(250.0, (Channel("counter", "misc", "none"),))

    def __init__(self, monkeypatch, seconds, lost, sfreq=250.0):
        """`lost` has the numbers of the packets that never arrive, from the session's start."""
        self.told = []
        alarms = Alarms()
        notices = Notices("a")
        now_s = -BEFORE_S
        monkeypatch.setattr(live, "now", lambda: now_s)
        clock = SessionClock(is_reference=True)
        clock.span = RunInterval(0.0, 0.0, 1000.0)
        source = live.LiveSource("eeg", self, self, self, clock, notices)
        jitter = np.random.default_rng(1)
        for number in range(-BEFORE_S * 25, seconds * 25):
            if number in lost:
                continue
            now_s = (number + 1) * PACKET / sfreq + jitter.exponential(3e-4)
            times_s = now_s - np.arange(PACKET)[::-1] / 250
            self._reading = Reading(np.ones((1, PACKET)), times_s, 0.0)
            source.step()
            for notice in notices.drain():
                self.told.append(notice)
                if notice.is_problem:
                    alarms.add_problem("a", notice, now_s)
            alarms.set_active({"a": notices.active()}, now_s)
        self.incidents = group_incidents(SESSION, alarms.by_urgency(), now_s)

    def poll(self):
        return self._reading

    def ignore(self, *_):
        pass

    push = record = record_timestamps = record_discontinuity = analyse = ignore


@pytest.mark.parametrize("seed", [1, 2])
def test_three_percent_of_lost_packets_are_one_incident_of_a_few_lines(monkeypatch, seed):
    numbers = np.arange(-BEFORE_S * 25, 40 * 25)
    lost = set(numbers[np.random.default_rng(seed).random(len(numbers)) < 0.03].tolist())
    headset = Headset(monkeypatch, 40, lost)
    (incident,) = headset.incidents
    assert incident.cause.notice.code is Code.AMPLIFIER_PACKET_LOSS
    assert incident.is_active
    assert len(headset.told) <= 7
    assert Code.AMPLIFIER_RATE not in codes(headset.told)


def test_the_alarm_ends_with_the_true_count_and_a_long_gap_is_still_named(monkeypatch):
    headset = Headset(monkeypatch, 56, {*range(50, 550, 50), *range(560, 590)})
    *alarms, end = select(headset.told, Code.AMPLIFIER_PACKET_LOSS)
    assert [alarm.is_alarm for alarm in alarms] == [True, True]
    assert "8 gaps" in alarms[1].text
    assert not end.is_problem
    assert "10 gaps" in end.text
    assert "0.40 s in all" in end.text
    assert "1200." in select(headset.told, Code.AMPLIFIER_GAP)[-1].text


def test_rare_gaps_are_each_told(monkeypatch):
    headset = Headset(monkeypatch, 40, set(range(50, 1000, 300)))
    assert codes(headset.told) == [Code.AMPLIFIER_GAP] * 4


@pytest.mark.parametrize("sfreq", [200, 240, 256])
def test_a_wrong_rate_is_not_taken_for_packet_loss(monkeypatch, sfreq):
    told = codes(Headset(monkeypatch, 12, set(), sfreq).told)
    assert Code.AMPLIFIER_RATE in told
    assert Code.AMPLIFIER_PACKET_LOSS not in told
