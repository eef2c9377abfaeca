"""Tells what delay the site's timecode shows in each amplifier. `triggers_out` writes it."""

import contextlib
from collections import deque
from typing import Self

from dyadlink.config import Session
from dyadlink.config.channel_picks import delay_rows
from dyadlink.notices import Notices
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import join
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.sync.delay.timecode_watch import TimecodeWatch
from dyadlink.sync.triggers.timecode import WrittenTrain

READ_EVERY_S = 0.1


class SiteTimecode:
    """Does nothing at a site that has no `timecode`. Trains come in `written` as they end.

    With `judges_delay`, a delay other than the amplifier's `delay_ms` is a problem.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        amplifiers: list[SiteAmplifier],
        written: deque[WrittenTrain],
        notices: Notices,
        judges_delay: bool = True,
    ) -> None:
        self._has_timecode = session.sites[site].timecode is not None
        self._written = written
        self._notices = notices
        self._readers = []
        for amplifier in amplifiers:
            channel = session.sites[site].amplifiers[amplifier.name].timecode
            row, _ = delay_rows(session, site, amplifier.name, amplifier.layout)
            if channel is None or row is None:
                continue
            watch = TimecodeWatch(
                amplifier.name,
                channel,
                amplifier.layout.sfreq,
                amplifier.delay_s,
                notices,
                judges_delay,
            )
            self._readers.append((amplifier.tap(), row, watch))

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            if self._has_timecode:
                stack.callback(self._finish)
                stack.enter_context(
                    Worker("timecode reader", self._read, self._notices, READ_EVERY_S)
                )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _read(self) -> None:
        # The samples are taken first, so that every train which has ended in them is known.
        taken = [drain(tap) for tap, _, _ in self._readers]
        trains = drain(self._written)
        for (_, row, watch), blocks in zip(self._readers, taken, strict=True):
            for train in trains:
                watch.add_written_train(train)
            if blocks:
                block = join([block.channel(row) for block in blocks])
                watch.add(block.data[0], block.times_s)

    def _finish(self) -> None:
        self._read()
        for _, _, watch in self._readers:
            watch.finish()
