from dyadlink.monitor.alarms import MAX_ALARMS, Alarms
from dyadlink.notices import Code, Notice, Severity

DISK = Notice(Code.DISK_SLOW, Severity.ALARM, "disk")
LINK = Notice(Code.LINK_DOWN, Severity.ALARM, "link")
AMPLIFIER = Notice(Code.AMPLIFIER_STALLED, Severity.ALARM, "amplifier")


def gap(number):
    return Notice(Code.AMPLIFIER_GAP, Severity.WARNING, f"Gap {'x' * number}", subject="eeg")


def shown(alarms):
    return [alarm.notice for alarm in alarms.shown()]


def test_an_alarm_stays_until_it_is_both_over_and_acknowledged():
    alarms = Alarms()
    alarms.stand({"a": [DISK, LINK]}, 1)
    alarms.acknowledge([alarms.shown()[0].number])
    assert shown(alarms) == [LINK, DISK]
    alarms.stand({"a": []}, 5)
    (left,) = alarms.shown()
    assert (left.notice, left.began_s, left.ended_s) == (LINK, 1, 5)
    alarms.acknowledge([left.number])
    assert not alarms.shown()


def test_one_that_returns_is_not_swept_along_by_an_acknowledgement_of_the_last():
    alarms = Alarms()
    alarms.stand({"a": [LINK]}, 1)
    seen = alarms.shown()[0].number
    alarms.stand({"a": []}, 2)
    alarms.stand({"a": [LINK]}, 3)
    assert not alarms.acknowledge([seen])
    assert alarms.shown()[0].times == 2


def test_a_problem_at_a_site_that_cannot_be_heard_is_not_over_nor_pushed_out():
    alarms = Alarms()
    alarms.stand({"a": [], "b": [AMPLIFIER]}, 1)
    alarms.stand({"a": []}, 2)
    for number in range(3 * MAX_ALARMS):
        alarms.happened("a", gap(number), 3)
    assert len(alarms.shown()) == MAX_ALARMS
    assert (alarms.shown()[0].notice, alarms.shown()[0].ended_s) == (AMPLIFIER, None)


def test_a_flood_of_gaps_does_not_push_out_an_alarm_that_nobody_has_read():
    alarms = Alarms()
    cues = Notice(Code.PROTOCOL_CUES_DIFFERED, Severity.WARNING, "Other cues.")
    alarms.happened("a", cues, 1)
    gaps = [gap(number) for number in range(3 * MAX_ALARMS)]
    for notice in gaps:
        alarms.happened("a", notice, 2)
    assert shown(alarms) == [cues, *gaps[1 - MAX_ALARMS :]]
