"""How a report writes its numbers."""

import math

NONE = "\N{EN DASH}"


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:.3g} ms" if seconds else "0 s"
    if seconds < 120:
        return f"{round(seconds, 2):g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 120 else f"{minutes // 60} h {minutes % 60} min"


def fixed(value: float | None, digits: int) -> str:
    return NONE if value is None or math.isnan(value) else f"{value:z.{digits}f}"
