from dyadlink.monitor.alarms import MAX_ALARMS, Alarms


def texts(alarms):
    return [alarm.text for alarm in alarms.shown()]


def test_an_alarm_stays_until_it_is_both_over_and_acknowledged():
    alarms = Alarms()
    alarms.stand({"a": ["disk", "link"]}, 1)
    alarms.acknowledge([alarms.shown()[0].number])
    assert texts(alarms) == ["link", "disk"]
    alarms.stand({"a": []}, 5)
    (left,) = alarms.shown()
    assert (left.text, left.began_s, left.ended_s) == ("link", 1, 5)
    alarms.acknowledge([left.number])
    assert not alarms.shown()


def test_one_that_returns_is_not_swept_along_by_an_acknowledgement_of_the_last():
    alarms = Alarms()
    alarms.stand({"a": ["link"]}, 1)
    seen = alarms.shown()[0].number
    alarms.stand({"a": []}, 2)
    alarms.stand({"a": ["link"]}, 3)
    assert not alarms.acknowledge([seen])
    assert alarms.shown()[0].times == 2


def test_a_problem_at_a_site_that_cannot_be_heard_is_not_over_nor_pushed_out():
    alarms = Alarms()
    alarms.stand({"a": [], "b": ["amplifier"]}, 1)
    alarms.stand({"a": []}, 2)
    for number in range(3 * MAX_ALARMS):
        alarms.happened("a", str(number), 3)
    assert len(alarms.shown()) == MAX_ALARMS
    assert (alarms.shown()[0].text, alarms.shown()[0].ended_s) == ("amplifier", None)


def test_a_flood_of_gaps_does_not_push_out_an_alarm_that_nobody_has_read():
    alarms = Alarms()
    alarms.happened("a", "The participants had other cues.", 1)
    gaps = [f"Lost {n % 7 + 2} samples at {n / 3:.2f} s." for n in range(3 * MAX_ALARMS)]
    for text in gaps:
        alarms.happened("a", text, 2)
    assert texts(alarms) == ["The participants had other cues.", *gaps[1 - MAX_ALARMS :]]
