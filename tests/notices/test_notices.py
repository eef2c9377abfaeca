"""The collector's rules, and the list of codes."""

import re
from pathlib import Path

import msgspec
import pytest

from dyadlink.notices import MAX_REMEMBERED, Area, Code, Notice, Notices, Severity
from rig.notices import codes

ROOT = Path(__file__).parents[2]


@pytest.fixture
def notices():
    return Notices("a")


def test_a_notice_says_where_it_arose_whom_it_concerns_and_what_to_do(notices):
    notices.warning(Code.DATA_LATE, "It is late.", "Hurry.", subject="eeg", participant="p1")
    notices.info(Code.PEER_CONNECTED, "Connected.")
    late, connected = notices.drain()
    assert (late.site, late.subject, late.participant) == ("a", "eeg", "p1")
    assert (late.area, late.message, late.is_problem) == (Area.SIGNAL, "It is late. Hurry.", True)
    assert (connected.message, connected.is_problem) == ("Connected.", False)
    assert notices.drain() == []


def test_an_info_is_reported_each_time_and_a_warning_once_unless_asked(notices):
    for _ in range(3):
        notices.info(Code.PEER_CONNECTED, "Connected.")
        notices.warning(Code.MARKER_TOO_LONG, "Cut.")
        notices.warning(Code.MARKER_STREAM_GONE, "Gone.", each_time=True)
    reported = codes(notices.drain())
    assert reported.count(Code.PEER_CONNECTED) == reported.count(Code.MARKER_STREAM_GONE) == 3
    assert reported.count(Code.MARKER_TOO_LONG) == 1
    assert not notices.active()


def test_an_alarm_is_reported_once_however_it_is_worded_and_again_after_it_has_cleared(notices):
    for seconds in range(5):
        notices.raise_alarm(Code.LINK_DOWN, f"Down for {seconds} s.", subject="b")
    for _ in range(2):
        notices.clear_alarm(Code.LINK_DOWN, "Back.", subject="b")
    assert not notices.active()
    notices.raise_alarm(Code.LINK_DOWN, "Down again.", subject="b")
    reported = notices.drain()
    assert codes(reported) == [Code.LINK_DOWN] * 3
    assert [notice.severity for notice in reported] == [
        Severity.ALARM,
        Severity.INFO,
        Severity.ALARM,
    ]
    assert not notices.failed


@pytest.mark.parametrize(
    "other",
    [{"code": Code.LINK_DOWN}, {"subject": "meg"}, {"participant": "p2"}],
    ids=["code", "subject", "participant"],
)
def test_alarms_in_the_same_words_are_distinguished_by(notices, other):
    key = {"code": Code.DATA_LATE, "subject": "eeg", "participant": "p1"}
    notices.raise_alarm(text="Same.", **key)
    notices.raise_alarm(text="Same.", **(key | other))
    notices.clear_alarm(**key)
    _, second = notices.drain()
    assert notices.active() == [second]


def test_a_failure_leaves_the_run_incomplete_even_if_its_alarm_was_active_or_clears(notices):
    notices.raise_alarm(Code.DISK_REFUSES, "Full.")
    notices.fail(Code.DISK_REFUSES, "Full.")
    notices.clear_alarm(Code.DISK_REFUSES)
    assert notices.failed


def test_another_process_s_alarms_are_active_for_as_long_as_it_lists_them(notices):
    child = Notices()
    child.raise_alarm(Code.AUDIO_INTERFACE_STOPPED, "Stopped.")
    for _ in range(2):  # as from a process that was started again
        warning = Notice(Code.AUDIO_PRIORITY_REFUSED, Severity.WARNING, "Refused.")
        notices.merge("audio", [*child.drain(), warning], child.active())
    assert codes(notices.drain()) == [Code.AUDIO_INTERFACE_STOPPED, Code.AUDIO_PRIORITY_REFUSED]
    notices.merge("engine", [], [])
    assert [alarm.site for alarm in notices.active()] == ["a"]
    notices.merge("audio", [], [])
    assert not notices.active()


def test_a_flood_that_nobody_reads_keeps_only_the_latest(notices):
    for number in range(3 * MAX_REMEMBERED):
        notices.warning(Code.AMPLIFIER_GAP, str(number))
    kept = [int(notice.text) for notice in notices.drain()]
    assert kept == list(range(2 * MAX_REMEMBERED, 3 * MAX_REMEMBERED))


@pytest.mark.parametrize("encoding", [msgspec.json, msgspec.msgpack])
def test_a_code_from_a_later_release_is_unknown_and_keeps_its_words(encoding):
    sent = encoding.encode({"code": "camera_dark", "severity": "alarm", "text": "It is dark."})
    notice = encoding.decode(sent, type=Notice)
    assert (notice.code, notice.message, notice.is_alarm) == (Code.UNKNOWN, "It is dark.", True)


def test_the_docs_list_every_code_once_with_its_area():
    page = (ROOT / "docs/notices.md").read_text(encoding="utf-8")
    areas = "|".join(Area)
    listed = re.findall(rf"^\| `(\w+)` \| ({areas}) \|", page, re.MULTILINE)
    assert sorted(listed) == sorted((code.value, code.area.value) for code in Code)


def test_every_code_is_used():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("dyadlink/**/*.py"))
    used = set(re.findall(r"\bCode\.([A-Z0-9_]+)", source))
    assert {code.name for code in Code} - used == set()
