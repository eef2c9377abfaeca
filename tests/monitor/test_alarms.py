"""When an alarm appears on the monitor, and when it leaves."""

from dyadlink.monitor.alarms import MAX_ALARMS, Alarms
from dyadlink.notices import Code, Notice, Severity

DISK = Notice(Code.DISK_SLOW, Severity.ALARM, "disk")
LINK = Notice(Code.LINK_DOWN, Severity.ALARM, "link")
AMPLIFIER = Notice(Code.AMPLIFIER_STALLED, Severity.ALARM, "amplifier")


def gap(number):
    return Notice(Code.AMPLIFIER_GAP, Severity.WARNING, f"Gap {'x' * number}", subject="eeg")


def shown(alarms):
    return [alarm.notice for alarm in alarms.by_urgency()]


def test_an_alarm_stays_until_it_is_both_cleared_and_acknowledged():
    alarms = Alarms()
    alarms.set_active({"a": [DISK, LINK]}, 1)
    alarms.acknowledge([alarms.by_urgency()[0].number])
    assert shown(alarms) == [LINK, DISK]
    alarms.set_active({"a": []}, 5)
    (left,) = alarms.by_urgency()
    assert (left.notice, left.began_s, left.ended_s) == (LINK, 1, 5)
    alarms.acknowledge([left.number])
    assert not alarms.by_urgency()


def test_acknowledging_an_alarm_does_not_acknowledge_its_next_occurrence():
    alarms = Alarms()
    alarms.set_active({"a": [LINK]}, 1)
    seen = alarms.by_urgency()[0].number
    alarms.set_active({"a": []}, 2)
    alarms.set_active({"a": [LINK]}, 3)
    assert not alarms.acknowledge([seen])
    assert alarms.by_urgency()[0].times == 2


def test_an_alarm_whose_words_change_is_one_alarm_from_its_start_to_its_end():
    alarms = Alarms()
    of_p2 = Notice(Code.CHANNELS_BAD, Severity.ALARM, "Cz", participant="p2")
    for now_s, names in enumerate(["F3", "F3, O2", "F3, O2, T8", "F3", "T8"], start=10):
        of_p1 = Notice(Code.CHANNELS_BAD, Severity.ALARM, names, participant="p1")
        alarms.add_problem("a", of_p1, now_s)
        if names != "F3, O2":  # it changed again before the next look
            alarms.set_active({"a": [of_p2, of_p1]}, now_s)
            unread = [one.notice for one in alarms.by_urgency() if not one.is_acknowledged]
            assert of_p1 in unread
        if names == "F3":
            alarms.acknowledge(alarm.number for alarm in alarms.by_urgency())
    alarms.set_active({"a": []}, 30)
    (left,) = alarms.by_urgency()
    assert (left.notice.text, left.began_s, left.ended_s, left.times) == ("T8", 10, 30, 1)


def test_an_alarm_of_a_disconnected_site_is_neither_cleared_nor_dropped():
    alarms = Alarms()
    alarms.set_active({"a": [], "b": [AMPLIFIER]}, 1)
    alarms.set_active({"a": []}, 2)
    for number in range(3 * MAX_ALARMS):
        alarms.add_problem("a", gap(number), 3)
    assert len(alarms.by_urgency()) == MAX_ALARMS
    assert (alarms.by_urgency()[0].notice, alarms.by_urgency()[0].ended_s) == (AMPLIFIER, None)


def test_a_flood_of_gaps_does_not_push_out_an_alarm_that_nobody_has_read():
    alarms = Alarms()
    cues = Notice(Code.PROTOCOL_CUES_DIFFERED, Severity.WARNING, "Other cues.")
    alarms.add_problem("a", cues, 1)
    gaps = [gap(number) for number in range(3 * MAX_ALARMS)]
    for notice in gaps:
        alarms.add_problem("a", notice, 2)
    assert shown(alarms) == [cues, *gaps[1 - MAX_ALARMS :]]
