import numpy as np
import pytest

from dyadlink.acquisition.session_gate import SessionGate
from dyadlink.signals import Block
from dyadlink.sync.session_clock import RunInterval

# This site joined 10 s after the start.
SPAN = RunInterval(start_s=90.0, joined_s=100.0, stop_s=120.0)
NONE = range(0)
ALL = range(5)

# Each block has five samples, a second apart. A row has its first timestamp, how far it is ahead
# of its arrival, the samples to record and to analyse, and whether the gate is closed afterwards.
CASES = {
    "before this site joined": [(92, 0, NONE, NONE, False)],
    "across the start": [(98, 0, range(2, 5), range(2, 5), False), (103, 0, ALL, ALL, False)],
    "across the end": [(117, 0, range(3), range(3), True)],
    "up to the last sample before the end": [(115, 0, ALL, ALL, False), (120, 0, NONE, NONE, True)],
    "a timestamp rounded to just before the start": [(100 - 1e-9, 0, ALL, ALL, False)],
    "a backlog": [(100, -15, ALL, ALL, False)],
    "a jump back to before the session": [(100, 0, ALL, ALL, False), (5, -100, ALL, NONE, False)],
    "a jump back to across the start": [
        (100, 0, ALL, ALL, False),
        (97, -8, ALL, range(3, 5), False),
    ],
    "slightly ahead": [(100, 0.9, ALL, ALL, False)],
    "from the future, and so by arrival": [
        (110, 80, NONE, NONE, False),
        (178, 80, range(2, 5), NONE, False),
        (197, 80, range(3), NONE, True),
    ],
    "a jump ahead to after the session": [(100, 0, ALL, ALL, False), (205, 100, ALL, NONE, False)],
    "a jump back after the end": [(118, 0, range(2), range(2), True), (110, -13, NONE, NONE, True)],
}


@pytest.mark.parametrize("rows", CASES.values(), ids=list(CASES))
def test_the_gate_selects_the_samples_of_the_session(rows):
    gate = SessionGate()
    for first_s, ahead_s, record, analyse, is_closed in rows:
        block = Block(np.zeros((1, 5)), first_s + np.arange(5.0))
        assert gate.clip(block, SPAN, ahead_s) == (record, analyse)
        assert gate.is_closed == is_closed
