"""Which blocks are found around a protocol's pauses, and in a long session."""

import random

import pytest

from dyadlink.analysis_online.summary.blocks import (
    MAX_PENDING_BOUNDARIES,
    BlockRules,
    find_blocks,
)

RULES = BlockRules({})
PAUSED_AT_5 = [(1, "block A"), (5, "block/end"), (5, "protocol paused by a")]


def resumed(time_s, text):
    return [(time_s, "protocol resumed by b"), (time_s, text)]


@pytest.mark.parametrize(
    ("markers", "expected"),
    [
        pytest.param(
            [*PAUSED_AT_5, *resumed(9, "block A")], [("A", (1, 5), (9, 20))], id="resumed"
        ),
        pytest.param(
            [
                (1, "block A"),
                (5, "block/end"),
                (5.008, "protocol paused"),
                (9, "block A"),
                (9.008, "protocol resumed"),
            ],
            [("A", (1, 5), (9, 20))],
            id="times rounded to a file's samples",
        ),
        pytest.param(PAUSED_AT_5, [("A", (1, 5))], id="never resumed"),
        pytest.param(
            [*PAUSED_AT_5, (7, "protocol skipped on by a"), *resumed(9, "block A")],
            [("A", (1, 5)), ("A", (9, 20))],
            id="skipped on to a repeat",
        ),
        pytest.param(
            [(1, "block A"), (5, "block/end"), *resumed(9, "block A")],
            [("A", (1, 5)), ("A", (9, 20))],
            id="a repeat that waits for the operator",
        ),
        pytest.param(
            [*PAUSED_AT_5, (6, "block fix"), *resumed(9, "block A")],
            [("A", (1, 5)), ("fix", (6, 9)), ("A", (9, 20))],
            id="another block in the pause",
        ),
        pytest.param(
            [*PAUSED_AT_5, (9, "block A")],
            [("A", (1, 5)), ("A", (9, 20))],
            id="marked again by hand",
        ),
        pytest.param(
            [(1, "block A"), (5, "protocol paused by a"), (7, "block end"), *resumed(9, "block A")],
            [("A", (1, 7)), ("A", (9, 20))],
            id="the lab's own block, in a gap of the protocol",
        ),
    ],
)
def test_only_a_block_that_the_protocol_pauses_and_resumes_is_joined(markers, expected):
    for seed in range(4):
        shuffled = random.Random(seed).sample(markers, len(markers))
        blocks = find_blocks(shuffled, RULES, 20)
        assert [(block.name, *block.spans) for block in blocks] == expected
        assert [block.number for block in blocks] == list(range(1, len(expected) + 1))


def test_a_session_can_have_more_blocks_than_may_be_pending():
    n_blocks = MAX_PENDING_BOUNDARIES + 10
    blocks = find_blocks([(second, "block A") for second in range(n_blocks + 5)], RULES, n_blocks)
    assert len(blocks) == n_blocks
    assert blocks[-1].spans == ((n_blocks - 1, n_blocks),)
