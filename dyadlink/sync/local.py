"""This computer's clock. Every stamp that dyadlink takes comes from here."""

from pylsl import local_clock


def now() -> float:
    """LSL's clock, in seconds. Python's own clocks differ from it on macOS and Windows."""
    return float(local_clock())
