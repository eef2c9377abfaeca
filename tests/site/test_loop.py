"""Whole runs of two sites on a simulated clock: how they start, stop and come back."""

import math

import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.recording.events import Ended, Started
from dyadlink.signals import Signal
from dyadlink.site.loop import Phase
from rig.notices import select
from rig.simulated_sites import TICK_S, World

HOP_S = 0.125
# The second computer was switched on long before the first.
B_AHEAD_S = 86_400.0


def started(world=None, **options):
    world = world or World()
    a = world.start("a", **options)
    b = world.start("b", ahead_s=B_AHEAD_S)
    world.run_into_session()
    return world, a, b


def events(site, kind):
    return [event for event in site.recorder.events if isinstance(event, kind)]


def alarms(site):
    return [alarm.code for alarm in site.context.notices.active()]


def test_sites_whose_clocks_are_a_day_apart_start_at_one_true_time():
    world, a, b = started()
    (ours,), (theirs,) = events(a, Started), events(b, Started)
    assert (ours.session_id, ours.start_s) == (theirs.session_id, theirs.start_s)
    assert ours.joined_s == theirs.joined_s == ours.start_s
    assert ours.start_s % HOP_S == 0
    assert dict(ours.signals).keys() == {Signal("spoken", "p1"), Signal("spoken", "p2")}
    assert ours.signals == theirs.signals
    true_a, true_b = (s.context.clock.to_local(ours.start_s) - s.ahead_s for s in (a, b))
    assert true_b == pytest.approx(true_a, abs=1e-4)
    assert true_a <= world.time_s <= true_a + 2 * TICK_S


def test_one_service_that_is_not_ready_holds_every_site_back():
    world = World()
    a = world.start("a")
    b = world.start("b")
    b.device.ready = False
    world.run(8)
    assert (a.span, b.span) == (None, None)
    assert a.lifecycle.waiting_for(a.context.now()) == ["b"]
    b.device.ready = True
    world.run(1.5)
    assert a.is_recording
    assert b.is_recording


def test_a_manual_start_waits_for_the_operator_of_either_site():
    world = World(start="manual")
    a = world.start("a")
    with pytest.raises(DyadlinkError):
        a.command("start")
    b = world.start("b")
    world.run(8)
    assert (a.span, b.span) == (None, None)
    assert all(len(select(site.told, Code.SESSION_READY)) == 1 for site in (a, b))
    b.command("start")
    world.run(1.5)
    assert a.is_recording
    assert a.span == b.span


def test_a_manual_start_lapses_if_a_site_is_lost_before_it_takes_effect():
    world = World(start="manual")
    a = world.start("a")
    b = world.start("b")
    world.run_until(lambda: select(b.told, Code.SESSION_READY))
    world.is_connected = False
    b.command("start")
    world.run(2)
    world.is_connected = True
    world.run(5)
    assert select(b.told, Code.SESSION_START_REFUSED)
    assert (a.span, b.span) == (None, None)


def test_one_sites_duration_ends_both_with_every_service_taken_through_its_life():
    world, a, b = started(duration_s=3)
    world.run(2.9)
    assert a.loop.phase is b.loop.phase is Phase.RUNNING
    world.run_to_end(within_s=0.6)
    for site in (a, b):
        assert events(site, Ended) == [Ended(a.span.start_s + 3)]
        assert site.device.calls == ["open", "step", "begin", "step", "end", "close"]
        assert not [notice for notice in site.told if notice.is_problem]


@pytest.mark.parametrize("stopper", "ab")
def test_a_coordinated_stop_ends_both_sites_at_one_hop_a_second_later(stopper):
    world, a, b = started()
    world.run(1)
    asked_s = a.context.session_now()
    world.sites[stopper].command("stop")
    world.run_to_end(within_s=2)
    assert a.span.stop_s == b.span.stop_s == math.ceil((asked_s + 1) / HOP_S) * HOP_S
    assert a.marker_texts == b.marker_texts == [f"session stopped by {stopper}"]
    assert not alarms(a) + alarms(b)


def test_ctrl_c_ends_one_site_and_the_other_records_on():
    world, a, b = started()
    b.stop.set()
    world.run(4)
    assert (a.loop.phase, b.loop.phase) == (Phase.RUNNING, Phase.ENDED)
    assert a.span.stop_s == math.inf
    assert alarms(a) == [Code.PEER_ENDED]


def test_ctrl_c_before_the_start_begins_no_service():
    world = World()
    a = world.start("a")
    world.run(1)
    a.stop.set()
    world.run_to_end(within_s=0.1)
    assert a.loop.phase is Phase.CANCELLED
    assert a.device.calls == ["open", "step", "close"]
    assert a.recorder.events == []


def test_a_failure_before_the_start_ends_the_run():
    world = World()
    a = world.start("a")
    a.context.notices.fail(Code.THREAD_CRASHED, "planted")
    with pytest.raises(DyadlinkError):
        world.run(TICK_S)
    assert a.span is None


def test_sites_with_other_settings_both_learn_of_it_before_either_gives_up():
    world = World()
    a = world.start("a", settings={"planted": "1"})
    b = world.start("b", settings={"planted": "2"})
    with pytest.raises(DyadlinkError, match="planted"):
        world.run(5)
    assert "planted" in a.link.peers["b"].disagreement
    assert "planted" in b.link.peers["a"].disagreement


@pytest.mark.parametrize(("drains_after_s", "leaves_after_s"), [(1, 1), (math.inf, 2.5)])
def test_a_service_is_waited_for_after_the_stop_but_not_for_ever(drains_after_s, leaves_after_s):
    world, a, _ = started(duration_s=1)
    a.device.drained = False

    def past_stop_s():
        return a.context.session_now() - a.span.stop_s

    while a.loop.phase is Phase.RUNNING:
        a.device.drained = past_stop_s() >= drains_after_s
        world.run(TICK_S)
    assert past_stop_s() == pytest.approx(leaves_after_s, abs=2.1 * TICK_S)


def test_markers_from_an_outage_arrive_afterwards_once_and_in_order():
    world, a, b = started()
    world.is_connected = False
    for text in "123":
        a.command("mark", text)
        world.run(1)
    assert (a.marker_texts, b.marker_texts) == (["1", "2", "3"], [])
    assert alarms(a) == alarms(b) == [Code.LINK_DOWN]
    world.is_connected = True
    world.run(1)
    assert b.recorder.markers == a.recorder.markers
    assert not alarms(a) + alarms(b)


def test_markers_that_never_reached_a_peer_are_reported_at_the_end():
    world, a, b = started(duration_s=3)
    world.is_connected = False
    a.command("mark", "lost")
    world.run_to_end()
    assert select(a.told, Code.MARKERS_UNDELIVERED, subject="b")
    assert not select(b.told, Code.MARKERS_UNDELIVERED)


@pytest.mark.parametrize(("restarted", "survivor"), ["ab", "ba"])
def test_a_site_rejoins_after_a_reboot_and_is_told_what_it_missed(restarted, survivor):
    world, a, _ = started(duration_s=600)
    other = world.sites[survivor]
    other.command("mute", "p1", value=1)
    other.command("mark", "block 1")
    world.run(1)
    world.crash(restarted)
    other.command("mark", "block 2")
    world.run(2)
    assert alarms(other) == [Code.LINK_DOWN]

    again = world.start(restarted, ahead_s=-world.time_s)  # its computer's clock begins anew
    restarted_s = other.context.session_now()
    world.run_into_session()
    world.run(1)
    (event,) = events(again, Started)
    assert event.session_id == events(a, Started)[0].session_id
    assert (again.span.start_s, again.span.stop_s) == (a.span.start_s, a.span.start_s + 600)
    assert restarted_s < again.span.joined_s < restarted_s + 8
    assert again.context.session_now() == pytest.approx(other.context.session_now(), abs=1e-4)
    assert [marker.text for marker in again.engine.service.markers] == ["block 1", "block 2"]
    assert [(control.action, control.subject) for control in again.markers.controls] == [
        ("mute", "p1")
    ]
    assert not alarms(other) + alarms(again)


def test_a_site_cannot_join_past_its_own_end():
    world, _, _ = started()
    world.run(2)
    again = world.start("b", duration_s=1)
    with pytest.raises(DyadlinkError, match="--duration"):
        world.run(10)
    assert again.span is None


def test_commands_are_refused_before_the_start_and_after_the_stop():
    world = World()
    a = world.start("a", duration_s=1)
    a.device.drained = False
    with pytest.raises(DyadlinkError):
        a.command("mark", "early")
    world.start("b")
    world.run_into_session()
    a.command("mark", "in time")
    world.run(1.1)
    with pytest.raises(DyadlinkError):
        a.command("mark", "late")
    assert a.marker_texts == ["in time"]
