"""The protocol's commands at two simulated sites: blocks of 10 s, each after a gap of 2 s."""

import pytest

from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks
from dyadlink.errors import DyadlinkError
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.protocol import ProtocolRunner
from dyadlink.site.service import SessionStart
from rig.simulated_sites import TICK_S, World

PROTOCOL = """
[protocol]
gap_s = 2
blocks.one = { kind = "rest", duration_s = 10 }
blocks.two = { kind = "rest", duration_s = 10 }
blocks.three = { kind = "rest", duration_s = 10 }
"""


class Sites:
    """The runners are stepped with the world, in place of their threads."""

    def __init__(self):
        self.world = World(rest=PROTOCOL)
        self.a = self.world.start("a")
        self.b = self.world.start("b")
        self.world.run_into_session()
        self._runners = {}
        for name, site in self.world.sites.items():
            start = SessionStart(site.link.state.start, site.span, {}, None)
            runner = ProtocolRunner(site.context, site.link, site.markers, lambda _: None, start)
            runner._share_actions()
            self._runners[name] = runner

    def run_to(self, elapsed_s):
        while self.a.context.session_now() - self.a.span.start_s < elapsed_s:
            self.world.run(TICK_S)
            for runner in self._runners.values():
                runner._emit_cues()

    def ask(self, name, action, value=0):
        return self._runners[name].execute(ControlRequest("protocol", action, value=value))

    def blocks(self, site):
        """The name, start and end of each block in a site's recording, in whole seconds."""
        markers = [(one.time_s - site.span.start_s, one.text) for one in site.recorder.markers]
        return [
            (block.name.partition("/")[0], round(block.start_s), round(block.end_s))
            for block in find_blocks(markers, BlockRules({}), end_s=99)
        ]


@pytest.mark.parametrize(
    ("action", "value"), [("skip", 0), ("skip", 2), ("pause", 0), ("repeat", 0), ("goto", 3)]
)
def test_a_request_made_twice_acts_once_and_both_get_the_same_answer(action, value):
    sites = Sites()
    sites.run_to(5)
    first = sites.ask("a", action, value)
    sites.run_to(5.3)
    assert sites.ask("a", action, value) == first
    sites.run_to(8)
    for site in (sites.a, sites.b):
        assert sum(" by a" in text for text in site.marker_texts) == 1


def test_both_sites_repeat_the_block_that_ran_last_and_go_to_another():
    sites = Sites()
    sites.run_to(2)
    with pytest.raises(DyadlinkError, match="none to repeat"):
        sites.ask("a", "repeat")
    sites.run_to(13.1)  # in the gap after the first block
    sites.ask("b", "repeat")
    sites.run_to(19)
    sites.ask("a", "goto", 3)
    sites.run_to(34)
    expected = [("one", 3, 13), ("one", 16, 20), ("three", 22, 32)]
    assert sites.blocks(sites.a) == sites.blocks(sites.b) == expected
    assert sites.a.marker_texts == sites.b.marker_texts


def test_no_jump_is_sent_to_a_site_that_could_not_read_it():
    sites = Sites()
    sites.b.link.update_state(reads_jumps=False)
    sites.run_to(5)
    with pytest.raises(DyadlinkError, match="Site b runs an earlier dyadlink"):
        sites.ask("a", "repeat")
    assert [move.action for move in sites.a.link.state.moves] == ["start"]
