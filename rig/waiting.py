"""Waiting for a condition, with a deadline."""

import time


def wait_for(condition, what, timeout_s=60.0):
    """Returns the condition's first true value. `what` may be a function, called on failure."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"Waited {timeout_s} s for {what() if callable(what) else what}")
        time.sleep(0.01)
    return value
