"""How much of each block ran, as read from the protocol's markers."""

import pytest

from dyadlink.config.protocol import Protocol
from dyadlink.protocol.progress import block_progress
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.streaming.messages import OperatorAction

# Three blocks whose markers are all alike.
BLOCKS = {"talk": {"kind": "dialogue", "duration_s": 10, "repeat": 3}}


@pytest.mark.parametrize(
    ("actions", "until_s", "ran_s"),
    [
        ([], 99, [10, 10, 10]),
        ([], 14, [10, 4, 0]),
        ([(4, "pause", 0), (50, "resume", 0)], 99, [10, 10, 10]),
        ([(10, "pause", 0), (50, "resume", 0)], 99, [10, 10, 10]),
        ([(4, "pause", 0)], 99, [4, 0, 0]),
        ([(-1, "start", 1)], 99, [0, 10, 10]),
        ([(13, "repeat", 1)], 99, [10, 10, 10]),
        ([(4, "repeat", 0)], 10, [6, 0, 0]),
        ([(4, "goto", 2)], 99, [4, 0, 10]),
        ([(13, "skip", 1)], 99, [10, 3, 10]),
        ([(4, "pause", 0), (6, "skip", 0), (8, "resume", 0)], 99, [4, 10, 10]),
    ],
)
def test_pauses_lose_nothing_and_a_skip_loses_the_rest_of_its_block(actions, until_s, ran_s):
    steps = make_steps(Protocol.model_validate({"gap_s": 0, "blocks": BLOCKS}), ["p1"], seed=1)
    given = [OperatorAction(at_s, action, "a", index) for at_s, action, index in actions]
    markers = ProtocolState(steps, 1, [OperatorAction(0, "start", ""), *given]).markers()
    assert [block.ran_s for block in block_progress(steps, markers, until_s)] == ran_s
