"""The verdicts on the recording and on the audio, for sites a and b as seen from a."""

from pathlib import Path

import pytest

from dyadlink.config import parse_session
from dyadlink.monitor.status import PendingControl, Status
from dyadlink.monitor.status_json import describe
from dyadlink.monitor.verdicts import make_verdicts
from dyadlink.streaming.messages import Control

SESSION = """
session.name = "test"
sites.a = { address = "127.0.0.1:7400", audio.device = "unused" }
sites.b = { audio.device = "unused" }
participants.p1 = { site = "a" }
participants.p2 = { site = "b" }
experimenters.anna = { site = "a" }
"""


def site(name, participant, hears, **changes):
    """Returns the JSON of a site at which all is well, but for `changes`."""
    well = {
        "name": name,
        "phase": "running",
        "participants": [participant],
        "microphones": [participant],
        "dead_microphones": [],
        "has_sound_card": True,
        "amplifiers": ["eeg"],
        "streams": [{"name": "eeg", "samples": 1000}, {"name": "markers", "samples": 0}],
        "voices": [{"site": hears, "delay_s": 0.02}],
        "stalled": [],
        "troubled": [],
        "has_failed": False,
    }
    return well | changes


def control(action, subject="", value=1.0, target=""):
    return Control(0.0, action, subject, target, value)


def mixer(controls, rest, pending):
    session = parse_session(SESSION + rest, Path("session.toml"))
    status = Status("test", "a", 60, None, [], [], None, list(controls), list(pending))
    return describe(session, "a", status, 0.0, [], 0.0)["mixer"]


def running(at_b=None, controls=(), rest="", pending=()):
    return {
        "site": "a",
        "phase": "recording",
        "elapsed_s": 60,
        "sites": [site("a", "p1", hears="b"), site("b", "p2", hears="a", **(at_b or {}))],
        "mixer": mixer(controls, rest, pending),
        "alarms": [],
        "assessment": None,
    }


@pytest.mark.parametrize(
    ("at_b", "recording", "hearing"),
    [
        ({}, "good", "good"),
        ({"stalled": ["eeg"]}, "bad", "good"),
        ({"phase": "ended"}, "bad", "bad"),
        ({"phase": "not connected"}, "warn", "bad"),
        ({"troubled": ["disk"], "has_failed": True}, "bad", "good"),
        ({"troubled": ["sound"], "dead_microphones": ["p2"]}, "good", "bad"),
        ({"streams": [{"name": "eeg", "samples": 0}]}, "idle", "good"),
        ({"has_failed": True}, "warn", "good"),
        ({"voices": [{"site": "a", "delay_s": None}]}, "good", "bad"),
        ({"dead_microphones": ["p2"]}, "good", "warn"),
        ({"dead_microphones": ["experimenter"]}, "good", "good"),
    ],
)
def test_the_most_serious_problem_at_the_other_site_decides(at_b, recording, hearing):
    verdicts = make_verdicts(running(at_b))
    assert (verdicts["recording"].level, verdicts["hearing"].level) == (recording, hearing)


@pytest.mark.parametrize(
    ("full_at", "headline"), [("b", "No, a disk takes no data"), ("a", "No, data are being lost")]
)
def test_data_that_wait_for_a_full_disk_are_not_called_lost(full_at, headline):
    status = running({"stalled": ["eeg"]})
    status["alarms"] = [{"site": full_at, "code": "disk_refuses", "ended_s": None}]
    verdict = make_verdicts(status)["recording"]
    assert (verdict.level, verdict.headline) == ("bad", headline)


@pytest.mark.parametrize(
    ("controls", "level"),
    [
        ([control("mute", "p1")], "warn"),
        ([control("mute", "stimuli")], "good"),
        ([control("gain", "p1", -40)], "warn"),
        ([control("gain", "p1", -39)], "good"),
        ([control("talkback", "anna")], "warn"),
        ([control("talkback", "anna"), control("mute", "anna")], "good"),
        ([control("gain", "p1", -60, "p2")], "warn"),
        ([control("gain", "p1", -60, "anna")], "good"),
        ([control("gain", "p1", -25), control("gain", "p1", -25, "p2")], "warn"),
        ([control("gain", "p1", -45), control("gain", "p1", 10, "p2")], "good"),
    ],
)
def test_the_mixer_causes_a_warning_only_if_it_changes_whom_the_participants_hear(controls, level):
    assert make_verdicts(running(controls=controls))["hearing"].level == level


@pytest.mark.parametrize(
    ("controls", "level"),
    [([], "idle"), ([control("mute", "p1")], "warn"), ([control("talkback", "anna")], "warn")],
)
def test_before_the_start_the_mixer_is_warned_of_and_nothing_is_vouched_for(controls, level):
    status = running({"voices": [{"site": "a", "delay_s": None}]}, controls)
    status |= {"phase": "waiting", "elapsed_s": None, "waiting_for": []}
    for one in status["sites"]:
        one["phase"] = "ready"
    assert make_verdicts(status)["hearing"].level == level


def test_a_route_that_the_session_file_turns_off_is_not_heard_until_a_control_turns_it_on():
    off = 'audio.routes = [{ from = "p1", to = "p2", gain_db = "off" }]'
    assert make_verdicts(running(rest=off))["hearing"].headline == "No: p2 does not hear p1"
    turned_on = running(rest=off, controls=[control("gain", "p1", 0, "p2")])
    assert make_verdicts(turned_on)["hearing"].level == "good"


@pytest.mark.parametrize(
    ("changes", "level", "delay"),
    [
        ({"controls": [control("delay", value=2000)]}, "warn", "up to 2020 ms"),
        ({"rest": "audio.added_delay_ms = 200"}, "good", "up to 220 ms"),
        (
            {"rest": "audio.added_delay_ms = 200", "controls": [control("delay", value=0)]},
            "warn",
            "up to 20 ms",
        ),
    ],
)
def test_the_delay_includes_what_the_mixer_adds(changes, level, delay):
    verdict = make_verdicts(running(**changes))["hearing"]
    assert verdict.level == level
    assert delay in verdict.detail


@pytest.mark.parametrize(("at_b", "level"), [({}, "warn"), ({"phase": "not connected"}, "bad")])
def test_an_unmute_that_has_not_reached_the_other_site_is_not_vouched_for(at_b, level):
    unmute = control("mute", "p1", 0)
    status = running(at_b, [unmute], pending=[PendingControl(unmute, ["b"])])
    verdict = make_verdicts(status)["hearing"]
    assert verdict.level == level
    assert "Pending at b: mute p1 off" in verdict.detail


@pytest.mark.parametrize(
    ("is_complete", "at_b", "level", "headline"),
    [
        (True, {}, "good", "Recorded and saved"),
        (False, {}, "bad", "Ended incomplete"),
        (True, {"has_failed": True}, "bad", "Saved here, incomplete at b"),
        (True, {"stalled": ["eeg"], "phase": "running"}, "bad", "Saved here, incomplete at b"),
        (True, {"phase": "not connected"}, "warn", "Saved here, b unknown"),
        (True, {"phase": "running"}, "warn", "Saved here, b goes on"),
    ],
)
def test_the_final_verdict_is_good_only_if_every_site_ended_well(
    is_complete, at_b, level, headline
):
    status = running({"phase": "ended"} | at_b)
    status |= {"phase": "ended", "ending": {"is_complete": is_complete}}
    verdict = make_verdicts(status)["recording"]
    assert (verdict.level, verdict.headline) == (level, headline)


@pytest.mark.parametrize(("is_complete", "detail"), [(True, "Lost at b."), (False, "Lost at a.")])
def test_an_incomplete_site_is_explained_by_its_own_loss(is_complete, detail):
    def loss(at):
        what = {"code": "missing", "signal": "brain", "severity": "warning", "consequences": []}
        return what | {"site": at, "text": f"Lost at {at}."}

    status = running({"phase": "ended", "has_failed": True})
    status |= {"phase": "ended", "ending": {"is_complete": is_complete}}
    status["assessment"] = {"verdict": "check", "findings": [loss("a"), loss("b")]}
    assert make_verdicts(status)["recording"].detail == detail


def test_a_site_that_crashed_and_rejoined_is_not_called_saved_beside_one_that_failed():
    crash = {"code": "site_crashed", "signal": None, "severity": "problem", "consequences": []}
    status = running({"phase": "ended", "has_failed": True})
    status |= {"phase": "ended", "ending": {"is_complete": True}}
    findings = [crash | {"site": "a", "text": "Site a crashed."}]
    status["assessment"] = {"verdict": "unusable", "findings": findings}
    verdict = make_verdicts(status)["recording"]
    assert (verdict.headline, verdict.detail) == ("Incomplete here and at b", "Site a crashed.")
