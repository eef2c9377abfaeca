"""An operator's controls while the link is cut, and their marks on bad data."""

import math

import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.recording.bad_marks import BadMarks, ChannelMarked, StretchMarked
from rig.simulated_sites import World


@pytest.fixture
def world():
    world = World()
    world.start("a")
    world.start("b", ahead_s=5000.0)
    world.run_into_session()
    return world


def test_a_control_is_pending_until_the_other_site_has_it(world):
    a, b = world.sites.values()
    a.command("gain", "p1", value=-3)
    world.run(1)
    world.is_connected = False
    a.command("mute", "p1", value=1)
    a.command("mark", "a marker after it")
    world.run(3)
    (pending,) = a.pending.current()
    assert (pending.control.action, pending.sites) == ("mute", ["b"])
    assert pending.control not in b.markers.controls

    world.is_connected = True
    world.run_until(lambda: not a.pending.current())
    assert pending.control in b.markers.controls


def test_marks_are_recorded_and_what_is_unmarked_is_not_in_force(world):
    b = world.sites["b"]
    world.run(6)
    b.command("bad_channel", "p2", target="t8", value=1)
    b.command("bad_channel", "p2", target="O2", value=1)
    b.command("bad_stretch", "p2", target="coughed", value=1, at_s=1.25, until_s=3.0)
    b.command("bad_stretch", "p2", value=1, at_s=2.0)
    (shown,) = b.marking.current()
    from_s, until_s, _ = shown.marked_stretches[1]
    assert until_s == pytest.approx(6, abs=0.1)
    b.command("bad_stretch", "p2", value=0, at_s=from_s, until_s=until_s)
    b.command("bad_channel", "p2", target="O2", value=0)

    events = [one for one in b.recorder.events if isinstance(one, ChannelMarked | StretchMarked)]
    assert [event.is_bad for event in events] == [True] * 4 + [False] * 2
    marks = BadMarks(events)
    start_s = b.span.start_s
    assert marks.channels("p2") == ["T8"]
    assert marks.stretches("p2") == [
        StretchMarked("p2", start_s + 1.25, start_s + 3, True, "coughed")
    ]


@pytest.mark.parametrize(
    ("action", "participant", "fields", "words"),
    [
        ("bad_channel", "p2", {"target": "T8", "value": 1}, "recorded at b"),
        ("bad_channel", "p9", {"target": "T8", "value": 1}, "no participant"),
        ("bad_channel", "p1", {"target": "Cz", "value": 1}, "no channel"),
        ("bad_channel", "p1", {"target": "T8", "value": 0}, "not marked"),
        ("bad_stretch", "p1", {"value": 1}, "between 0 and"),
        ("bad_stretch", "p1", {"value": 1, "at_s": math.nan}, "between 0 and"),
        ("bad_stretch", "p1", {"value": 1, "at_s": 0, "until_s": 60}, "between 0 and"),
        ("bad_stretch", "p1", {"value": 0, "at_s": 0, "until_s": 0.1}, "No stretch"),
    ],
)
def test_an_impossible_mark_is_refused_and_not_recorded(world, action, participant, fields, words):
    a = world.sites["a"]
    world.run(0.2)
    n_events = len(a.recorder.events)
    with pytest.raises(DyadlinkError, match=words):
        a.command(action, participant, **fields)
    assert len(a.recorder.events) == n_events


def test_a_mark_is_confirmed_as_given_once_it_is_on_the_disk(world):
    b = world.sites["b"]
    world.run(6)
    answer = b.command("bad_stretch", "p2", value=1, at_s=2.0, until_s=3.25)
    assert answer == "Marked as bad: 2.0 to 3.25 s of p2."
    assert isinstance(b.recorder.saved_events[-1], StretchMarked)
    b.recorder.is_refused = True
    assert "a crash would lose it" in b.command("bad_channel", "p2", target="O2", value=1)
