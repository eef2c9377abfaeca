"""Reports the progress of a long job, such as an export of many files."""

from collections.abc import Callable
from functools import partial

# Called with what is being done, and the fraction of it that is done.
Progress = Callable[[str, float], None]


def ignore_progress(what: str, fraction: float) -> None:
    """The `Progress` of a job that nobody watches."""


def split_progress(sizes: dict[str, int], progress: Progress) -> dict[str, Callable[[float], None]]:
    """Makes one progress of several parts, whose `sizes` are given in the order of writing.

    Returns for each part a function to call with the fraction of that part that is done.
    """
    total = sum(sizes.values())

    def advance(start: int, size: int, fraction: float) -> None:
        progress("Exporting", (start + fraction * size) / total)

    by_part: dict[str, Callable[[float], None]] = {}
    start = 0
    for part, size in sizes.items():
        by_part[part] = partial(advance, start, size)
        start += size
    return by_part
