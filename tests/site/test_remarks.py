"""What an operator types steers the blocks only if it is a block's marker."""

import pytest

from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks
from rig.simulated_sites import World

PROTOCOL = '[protocol.blocks.quiet]\nkind = "rest"\nduration_s = 60'
NAMED = '[analysis.blocks]\nstory = { start = "block of the story" }'


@pytest.mark.parametrize(
    ("rest", "typed", "open_block"),
    [
        ("", "Block 2 is noisy", "turn"),
        ("", "block 2: cough", "turn"),
        ("", "Block 2 was noisy at the end", "turn"),
        (PROTOCOL, "Block 2 noisy", "turn"),
        (PROTOCOL, "block rest", "rest"),
        (PROTOCOL, "block turn end", None),
        ("", "block eyes shut", "eyes shut"),
        ("", "block eyes shut end", None),
        ("", "block/eyes shut and still", "eyes shut and still"),
        (NAMED, "Block of the story", "story"),
    ],
)
def test_a_remark_is_recorded_and_leaves_the_open_block_open(rest, typed, open_block):
    world = World(rest=rest)
    a = world.start("a")
    b = world.start("b")
    world.run_into_session()
    a.command("mark", "block turn")
    world.run(0.1)
    answer = a.command("mark_typed", typed)
    world.run(0.1)

    end_s = b.context.session_now()
    markers = [(marker.time_s, marker.text) for marker in b.recorder.markers]
    blocks = find_blocks(markers, BlockRules(world.session.analysis.blocks), end_s)
    assert next((block.name for block in blocks if block.end_s == end_s), None) == open_block
    assert b.marker_texts[-1].endswith(typed)
    assert ("as a remark" in answer) == (open_block == "turn")


def test_a_scripts_marker_is_never_taken_for_a_remark():
    world = World()
    a = world.start("a")
    world.start("b")
    world.run_into_session()
    a.command("mark", "block rest with eyes open")
    assert a.marker_texts[-1] == "block rest with eyes open"
