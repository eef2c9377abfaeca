"""A site's trigger box, timecode and trigger channels, as one service of the daemon."""

from collections.abc import Callable
from contextlib import ExitStack

from dyadlink.runtime.threads import drain
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import Service, SiteContext
from dyadlink.site.triggers.input import TriggersIn
from dyadlink.site.triggers.log import TriggerLog
from dyadlink.site.triggers.output import TriggersOut
from dyadlink.site.triggers.timecode import SiteTimecode
from dyadlink.streaming.messages import SessionEvent


class SiteTriggers(Service):
    """Sends markers to the trigger box, and publishes the markers that the amplifiers bring.

    `unix_s` converts local time to Unix time, for the timecode. With `checks_delays`, a delay in
    the timecode other than an amplifier's `delay_ms` is a problem.
    """

    def __init__(
        self,
        context: SiteContext,
        markers: MarkerBus,
        amplifiers: list[SiteAmplifier],
        unix_s: Callable[[float], float],
        checks_delays: bool,
    ) -> None:
        session = context.session
        site = context.site
        clock = context.clock
        notices = context.notices
        log = TriggerLog(context.recorder, clock, notices)
        self._markers = markers
        self._amplifiers = amplifiers
        self._inputs = [
            TriggersIn(session, site, amplifier, log, context.recorder, clock, notices)
            for amplifier in amplifiers
        ]
        self._timecode = SiteTimecode(session, site, amplifiers, log.trains, notices, checks_delays)
        self._output = TriggersOut(session, site, amplifiers, unix_s, log, clock, notices)
        self._is_drained = False

    def open(self, stack: ExitStack) -> None:
        # In this order, so that the timecode's reader gets the train that the end cuts short.
        stack.enter_context(self._timecode)
        stack.enter_context(self._output.running())

    def send(self, event: SessionEvent) -> None:
        """Queues a pulse for the event, if it has a code. Any thread may call it."""
        self._output.send(event)

    def step(self, now_s: float) -> None:
        """Publishes the amplifiers' own markers, and the codes in their trigger channels."""
        # Asked first, so that nothing can come between the last look and the answer.
        self._is_drained = all(amplifier.drained for amplifier in self._amplifiers)
        for amplifier in self._amplifiers:
            for marker in drain(amplifier.markers):
                self._markers.publish(marker)
        for trigger_input in self._inputs:
            for marker in trigger_input.drain():
                self._markers.publish(marker)

    @property
    def drained(self) -> bool:
        return self._is_drained
