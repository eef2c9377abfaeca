"""Measures each amplifier's delay from the site's timecode, which `output.py` writes."""

import contextlib
from collections import deque
from typing import NamedTuple, Self

from dyadlink.config import Session
from dyadlink.config.channel_picks import delay_rows
from dyadlink.notices import Notices
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Block, join
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.sync.delay.timecode_watch import TimecodeWatch
from dyadlink.sync.triggers.timecode import WrittenTrain

READ_EVERY_S = 0.1


class _WatchedChannel(NamedTuple):
    """An amplifier's new data, the row of its timecode channel, and what measures the delay."""

    tap: deque[Block]
    row: int
    watch: TimecodeWatch


class SiteTimecode:
    """A thread that feeds each amplifier's timecode channel to its `TimecodeWatch`.

    It does nothing at a site with no `timecode`. The trigger thread appends each train to `written`
    as it ends. With `checks_delay`, a delay other than the amplifier's `delay_ms` is an alarm.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        amplifiers: list[SiteAmplifier],
        written: deque[WrittenTrain],
        notices: Notices,
        checks_delay: bool = True,
    ) -> None:
        self._has_timecode = session.sites[site].timecode is not None
        self._written = written
        self._notices = notices
        self._stack = contextlib.ExitStack()
        self._channels: list[_WatchedChannel] = []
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
                checks_delay,
            )
            self._channels.append(_WatchedChannel(amplifier.tap(), row, watch))

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            if self._has_timecode:
                stack.callback(self._finish)
                stack.enter_context(
                    Worker(
                        "timecode reader", self._read, self._notices, READ_EVERY_S, restarts=True
                    )
                )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _read(self) -> None:
        # The samples are drained first, so that every train which has ended in them is known.
        new_blocks = [drain(channel.tap) for channel in self._channels]
        trains = drain(self._written)
        for channel, blocks in zip(self._channels, new_blocks, strict=True):
            for train in trains:
                channel.watch.add_written_train(train)
            if blocks:
                samples = join([block.channel(channel.row) for block in blocks])
                channel.watch.add(samples.data[0], samples.times_s)

    def _finish(self) -> None:
        self._read()
        for channel in self._channels:
            channel.watch.finish()
