"""The mixer's controls before a manual start, at two simulated sites."""

import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.streaming.audio.routing import Routing
from rig.simulated_sites import World


def is_p1_heard(site):
    """Whether p1's microphone is open in the mix that follows from the site's controls."""
    routing = Routing(site.context.session)
    for control in site.markers.controls:
        routing.apply(control)
    return bool(routing.mix(["p2"]).delayed[0, routing.sources.index("p1")])


@pytest.mark.parametrize("restarted", "ab")
def test_a_mute_before_the_start_holds_at_both_sites_through_a_reboot_and_is_recorded(restarted):
    world = World(start="manual")
    b = world.start("b")
    b.command("mute", "p1", value=1)  # it has no session time yet
    a = world.start("a")
    world.run(5)
    assert not is_p1_heard(a)
    a.command("mute", "p1", value=0)
    world.run(1)
    assert is_p1_heard(b)
    a.command("mute", "p1", value=1)
    world.run(1)
    with pytest.raises(DyadlinkError, match="has not started"):
        a.command("play", "beep")

    world.start(restarted, ahead_s=-world.time_s)
    world.run(8)
    world.sites["a"].command("start")
    world.run_into_session()
    world.run(0.1)
    for site in world.sites.values():
        assert not is_p1_heard(site)
        (marker,) = site.recorder.markers
        assert (marker.time_s, marker.text) == (site.span.start_s, "mute p1 on")

    world.sites["b"].command("mute", "p1", value=0)
    world.run(1)
    assert all(is_p1_heard(site) for site in world.sites.values())
