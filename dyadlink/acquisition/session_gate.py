"""Selects the samples of a live amplifier that belong to the session."""

from typing import NamedTuple

from dyadlink.signals import Block
from dyadlink.sync.device.plausibility import MAX_EARLY_S
from dyadlink.sync.session_clock import RunInterval


class Selection(NamedTuple):
    """The sample numbers, within one block, to record and to analyse. Either may be empty."""

    record: range
    analyse: range


class SessionGate:
    """Opens at the first sample of the session, and closes after the last. It reads no clock.

    While it is open every sample is recorded, even one whose timestamp has jumped back to before
    the session. Only samples with plausible timestamps inside the session are analysed.
    """

    def __init__(self) -> None:
        self._has_opened = False
        self.is_closed = False

    def clip(self, block: Block, span: RunInterval, ahead_s: float) -> Selection:
        """Returns what to do with the next block, which is timestamped in session time.

        `ahead_s` is how much later the block's last timestamp is than its arrival. It is negative
        for any honest source.
        """
        if self.is_closed:
            return Selection(range(0), range(0))
        if ahead_s < MAX_EARLY_S:
            first, stop = block.within(span.joined_s, span.stop_s)
            analyse = range(first, stop)
        else:
            # Timestamps from the future cannot be right, so the time of arrival decides.
            first, stop = block.within(span.joined_s + ahead_s, span.stop_s + ahead_s)
            analyse = range(0)
        record = range(0 if self._has_opened else first, stop)
        if record:
            self._has_opened = True
        self.is_closed = stop < len(block)
        return Selection(record, analyse)
