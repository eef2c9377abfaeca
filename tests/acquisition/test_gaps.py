import math

import pytest

from dyadlink.acquisition.gaps import Discontinuity, classify_step

# The step in the timestamps, the driver's count, the time that really passed, and the kind.
CASES = {
    "no step": (0.0, 0, 0.002, None),
    "no step after a long silence": (0.0, 0, 30.0, None),
    "a step for which the time has passed": (0.2, 0, 0.202, "gap"),
    "a long outage": (600.0, 0, 600.002, "gap"),
    "a step before the first recorded block": (100.0, 0, math.inf, "gap"),
    "a step less than a second longer than the time that passed": (0.9, 0, 0.0, "gap"),
    "a step a second longer than the time that passed": (1.5, 0, 0.5, "jump"),
    "a step far into the future": (100.0, 0, 0.002, "jump"),
    "a small step back": (-0.001, 0, 0.002, "jump"),
    "a step back after a silence": (-30.0, 0, 60.0, "jump"),
    "a counted loss": (0.02, 10, 0.022, "gap"),
    "a counted loss for which no time has passed": (20.0, 10_000, 0.0, "gap"),
    "a counted loss that the timestamps hide": (0.0, 10, 0.002, "gap"),
    "a counted loss while the clock goes back": (-5.0, 1, -5.0, "gap"),
}


@pytest.mark.parametrize(("step_s", "lost", "elapsed_s", "kind"), CASES.values(), ids=list(CASES))
def test_a_step_is_a_gap_only_if_it_was_counted_or_had_the_time(step_s, lost, elapsed_s, kind):
    expected = Discontinuity(kind, step_s, lost) if kind else None
    assert classify_step(step_s, lost, elapsed_s) == expected
