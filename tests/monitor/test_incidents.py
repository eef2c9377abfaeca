"""Which alarms are one incident."""

from pathlib import Path

import pytest

from dyadlink.config import parse_session
from dyadlink.monitor.alarms import Alarm
from dyadlink.monitor.incidents import group_incidents
from dyadlink.notices import Code, Notice, Severity

SESSION = parse_session(
    """
session.name = "test"
sites.a = { address = "127.0.0.1:7400", amplifiers.eeg.driver = "simulated" }
sites.b = { amplifiers.eeg.driver = "simulated", amplifiers.meg.driver = "simulated" }
participants.p1 = { site = "a", amplifier = "eeg" }
participants.p2 = { site = "b", amplifier = "eeg" }
participants.p3 = { site = "b", amplifier = "meg" }
""",
    Path("session.toml"),
)
# The site, the code, its subject or participant, and when it began and ended.
AMPLIFIER_AWAY = [
    ("b", Code.AMPLIFIER_STALLED, "eeg", 101.5, 107),
    ("b", Code.AMPLIFIER_DISCONNECTED, "eeg #2", 102, 107),
    ("a", Code.DATA_LATE, "p2", 102, 108),
    ("b", Code.DATA_LATE, "p2", 102, 108),
    ("b", Code.AMPLIFIER_INCOMPLETE, "eeg", 103, 107),
    ("b", Code.AMPLIFIER_GAP, "eeg", 107, 107),
    ("b", Code.NO_USABLE_CHANNEL, "p2", 107, 110),
]


def incidents(rows, now_s=200):
    alarms = []
    for number, (site, code, about, began_s, ended_s) in enumerate(rows, 1):
        fields = {"participant" if about in SESSION.participants else "subject": about}
        notice = Notice(code, Severity.ALARM, "any words", **fields)
        alarms.append(Alarm(number, site, notice, began_s, ended_s))
    found = group_incidents(SESSION, alarms, now_s)
    assert sum(len(incident.alarms) for incident in found) == len(rows)
    return found


def test_an_amplifier_that_is_away_for_seven_seconds_is_one_incident_that_clears():
    (incident,) = incidents(AMPLIFIER_AWAY)
    assert incident.cause.notice.code is Code.AMPLIFIER_DISCONNECTED
    assert not incident.is_active


@pytest.mark.parametrize(
    "other",
    [
        ("a", Code.AMPLIFIER_STALLED, "eeg", 103, 107),
        ("b", Code.AMPLIFIER_GAP, "meg", 103, 103),
        ("a", Code.DATA_LATE, "p3", 103, 107),
        ("b", Code.DISK_SLOW, "", 103, 107),
        ("b", Code.AMPLIFIER_GAP, "eeg", 160, 160),
        ("b", Code.CHANNELS_EXCLUDED, "p2", 108, None),
    ],
)
def test_what_concerns_something_else_or_outlasts_the_cause_is_not_hidden_under_it(other):
    found = incidents([*AMPLIFIER_AWAY, other])
    assert sorted(len(incident.alarms) for incident in found) == [1, len(AMPLIFIER_AWAY)]


def test_a_cut_link_is_one_incident_though_both_ends_report_it_and_its_effects_come_first():
    (incident,) = incidents(
        [
            ("a", Code.DATA_LATE, "p2", 100.5, 102),
            ("a", Code.LINK_DOWN, "b", 101.5, 120),
            ("a", Code.AUDIO_DROPOUTS, "b", 104, None),
            ("b", Code.LINK_DOWN, "a", 120, 120),
            ("b", Code.AUDIO_DROPOUTS, "a", 120, 125),
        ],
        now_s=126,
    )
    assert (incident.cause.site, incident.cause.notice.code) == ("a", Code.LINK_DOWN)
    assert incident.is_active


@pytest.mark.parametrize(
    "rows",
    [
        [("b", Code.LINK_DOWN, "a", 100, None), ("b", Code.HOST_NOT_FOUND, "a", 130, None)],
        [("b", Code.HOST_NOT_FOUND, "a", 100, None), ("b", Code.LINK_DOWN, "a", 102, None)],
        [
            ("b", Code.HOST_NOT_FOUND, "the relay", 1, None),
            ("b", Code.RELAY_UNREACHABLE, "", 9, None),
        ],
        [("a", Code.DISK_REFUSES, "", 100, 150), ("a", Code.RESULTS_NOT_WRITTEN, "", 100, 150)],
        [("a", Code.TRIGGER_BOX_LOST, "", 100, 150), ("a", Code.TRIGGER_NOT_SENT, "", 120, 120)],
    ],
)
def test_the_second_of_these_is_under_the_first(rows):
    (incident,) = incidents(rows)
    assert incident.cause.number == 1


def test_the_engines_warnings_of_identical_samples_are_under_the_alarm():
    warning = Notice(Code.SIGNALS_IDENTICAL, Severity.WARNING, "any words", participant="p1")
    alarm = Notice(Code.SIGNALS_IDENTICAL, Severity.ALARM, "any words", participant="p1")
    alarms = [Alarm(1, "a", warning, 3, 3), Alarm(2, "b", warning, 3, 3), Alarm(3, "a", alarm, 4)]
    (incident,) = group_incidents(SESSION, alarms, 200)
    assert incident.cause.notice is alarm
    (incident,) = group_incidents(SESSION, alarms[:2], 200)
    assert incident.cause.number == 1
