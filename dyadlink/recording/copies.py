"""What a recording says about its copies of other sites' amplifiers."""

from dyadlink.recording.amplifier_info import Opened
from dyadlink.recording.streams import Event


def copy_name(site: str, amplifier: str) -> str:
    return f"copy of {site} {amplifier}"


class Copied(Event, tag="copy"):
    """`stream` is a copy of an amplifier at `site`, whose own recording has `original`."""

    site: str
    stream: str
    original: Opened


class CopyGap(Event, tag="copy_gap"):
    """Just before its `sample`, `stream` lacks `lost` samples that the original has.

    `lost` is None where the other site was started again.
    """

    stream: str
    sample: int
    lost: int | None
