"""One progress figure for an export of many files."""

import itertools
from collections.abc import Callable
from functools import partial

# Takes what is being done, and the share of it that is done.
Progress = Callable[[str, float], None]


def shared_out(sizes: dict[str, int], progress: Progress) -> dict[str, Callable[[float], None]]:
    """For each part, in the order of writing, what takes the share of it that is done."""
    total = sum(sizes.values())

    def advance(end: int, size: int, share: float) -> None:
        progress("Exporting", (end - (1 - share) * size) / total)

    ends = zip(sizes, itertools.accumulate(sizes.values()), strict=True)
    return {part: partial(advance, end, sizes[part]) for part, end in ends}
