"""What the mixer did, from the session file and the controls."""

import math
from pathlib import Path

import pytest

from dyadlink.assessment.facts import RouteSpan
from dyadlink.config import parse_session
from dyadlink.streaming.audio.route_history import control_of_marker, route_spans
from dyadlink.streaming.audio.routing import OFF_DB, describe
from dyadlink.streaming.messages import Control

TEXT = """
[session]
name = "one lab"
[sites.a]
audio = { device = "card" }
[participants]
"p1 to p2" = { site = "a", microphone = 1, earphones = [1] }
p2 = { site = "a", microphone = 2, earphones = [2] }
[experimenters]
anna = { site = "a", microphone = 3, earphones = [3] }
[audio]
added_delay_ms = 200
"""
SESSION = parse_session(TEXT, Path("session.toml"))
P1 = "p1 to p2"


def test_each_route_has_its_gain_and_delay_for_as_long_as_they_held():
    controls = [
        Control(5, "talkback", "anna", value=1),
        Control(8, "mute", "anna", value=1),
        Control(10, "gain", P1, value=-6),
        Control(20, "delay", value=0),
    ]
    spans = route_spans(SESSION, "a", [(control.time_s, control) for control in controls], 30)
    assert [span for span in spans if span.listener == "p2"] == [
        RouteSpan(P1, "p2", 0, 10, 0, 200),
        RouteSpan(P1, "p2", 10, 20, -6, 200, is_planned=False),
        RouteSpan(P1, "p2", 20, 30, -6, 0, is_planned=False),
        RouteSpan("anna", "p2", 0, 5, -math.inf),
        RouteSpan("anna", "p2", 5, 8, 0, is_planned=False),
        RouteSpan("anna", "p2", 8, 30, -math.inf),
    ]


@pytest.mark.parametrize(
    "control",
    [
        Control(1, "delay", value=12.5),
        Control(1, "mute", P1, value=1),
        Control(1, "talkback", "anna", value=0),
        Control(1, "gain", P1, "p2", -6.5),
        Control(1, "gain", "p2", "", OFF_DB),
    ],
)
def test_a_control_is_read_back_from_its_marker(control):
    assert control_of_marker(SESSION, 1, describe(control)) == control
    assert control_of_marker(SESSION, 1, "session stopped by a") is None
