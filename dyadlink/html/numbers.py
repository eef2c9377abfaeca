"""How a report writes its numbers."""

import math

# Shown in place of a value that does not exist.
NONE = "\N{EN DASH}"
# Shown in place of a test that could not be made, which a 0 would pass off as no effect.
NOT_COMPUTED = "not computed"
# From this many seconds on a duration has minutes, and from this many minutes on it has hours.
NEXT_UNIT_FROM = 120


def duration(seconds: float) -> str:
    """Formats a duration, as "250 ms", "12.5 s", "3 min 20 s" or "2 h 5 min"."""
    if seconds == 0:
        return "0 s"
    if seconds < 1:
        return f"{1000 * seconds:.3g} ms"
    if seconds < NEXT_UNIT_FROM:
        return f"{round(seconds, 2):g} s"
    minutes, rest_s = divmod(round(seconds), 60)
    if minutes < NEXT_UNIT_FROM:
        return f"{minutes} min {rest_s} s"
    return f"{minutes // 60} h {minutes % 60} min"


def fixed(value: float | None, digits: int) -> str:
    """Formats a number with `digits` decimals. None and NaN become a dash."""
    if value is None or math.isnan(value):
        return NONE
    return f"{value:z.{digits}f}"


def p_value(p: float) -> str:
    """Formats a p-value. NaN is that of a test that could not be made."""
    return f"{p:.2g}" if math.isfinite(p) else NOT_COMPUTED
