"""Wires a site's trigger box, its timecode and its amplifiers' trigger channels together."""

import contextlib
from collections.abc import Callable

from dyadlink.config import Session
from dyadlink.notices import Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.threads import drain
from dyadlink.signals import SessionMarker
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.triggers.input import TriggersIn
from dyadlink.site.triggers.log import TriggerLog
from dyadlink.site.triggers.output import TriggersOut
from dyadlink.site.triggers.timecode import SiteTimecode
from dyadlink.sync.session_clock import SessionClock


class SiteTriggers:
    """`send` can be handed out at once, and does nothing until `open`."""

    def __init__(
        self, session: Session, site: str, recorder: Recorder, clock: SessionClock, notices: Notices
    ) -> None:
        self._session = session
        self._site = site
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._log = TriggerLog(recorder, clock, notices)
        self._out = TriggersOut(session, site, self._log, clock, notices)
        self.send = self._out.take

    def open(
        self,
        stack: contextlib.ExitStack,
        amplifiers: list[SiteAmplifier],
        unix_s: Callable[[float], float],
        judges_delay: bool,
    ) -> None:
        session = self._session
        site = self._site
        log = self._log
        notices = self._notices
        self._amplifiers = amplifiers
        self._channels = [
            TriggersIn(session, site, amplifier, log, self._recorder, self._clock, notices)
            for amplifier in amplifiers
        ]
        # In this order, so that the reader gets the train that the end cuts short.
        stack.enter_context(
            SiteTimecode(session, site, amplifiers, log.trains, notices, judges_delay)
        )
        stack.enter_context(self._out.running(amplifiers, unix_s))

    def received(self) -> list[SessionMarker]:
        """The amplifiers' new markers: their own, and the codes in their trigger channels."""
        own = [marker for amplifier in self._amplifiers for marker in drain(amplifier.markers)]
        return own + [marker for channel in self._channels for marker in channel.take()]
