"""The codes in an amplifier's trigger channel become markers, live and in a replay alike."""

from collections import deque

from msgspec.structs import replace

from dyadlink.acquisition.trigger_markers import ECHO_FROM_S, ECHO_UNTIL_S, ChannelMarkers
from dyadlink.config import Session
from dyadlink.notices import Notices
from dyadlink.recording.events import TriggerSeen
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.threads import drain
from dyadlink.signals import Block, SessionMarker, join
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.triggers.log import REMEMBERED, TriggerLog, Write
from dyadlink.sync.session_clock import SessionClock
from dyadlink.sync.triggers.decoder import Trigger


class TriggersIn:
    """Marks a running amplifier's codes, but not our own pulses: their markers exist already."""

    def __init__(
        self,
        session: Session,
        site: str,
        amplifier: SiteAmplifier,
        log: TriggerLog,
        recorder: Recorder,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._amplifier = amplifier
        self._recorder = recorder
        self._clock = clock
        self._channel = ChannelMarkers(
            session, site, amplifier.name, amplifier.layout, notices, self._is_ours
        )
        self._blocks = deque[Block]() if self._channel.row is None else amplifier.tap()
        is_cabled = session.sites[site].amplifiers[amplifier.name].driver != "file"
        self._written = log.tap() if is_cabled else deque[Write]()
        self._awaited: deque[Write] = deque(maxlen=REMEMBERED)

    def take(self) -> list[SessionMarker]:
        """The new markers, in session time."""
        is_finished = self._amplifier.feed.finished
        blocks = [self._channel.channel_of(block) for block in drain(self._blocks)]
        markers = self._channel.add_channel(join(blocks)) if blocks else []
        markers += self._channel.finish() if is_finished else []
        return [replace(one, time_s=self._clock.to_session(one.time_s)) for one in markers]

    def _is_ours(self, trigger: Trigger) -> bool:
        awaited = self._awaited
        time_s = trigger.time_s
        awaited += drain(self._written)
        while awaited and awaited[0].after_s + ECHO_UNTIL_S < time_s:
            awaited.popleft()
        for write in awaited:
            is_same = write.code & self._channel.mask in (trigger.risen, trigger.code)
            if is_same and time_s > write.before_s + ECHO_FROM_S:
                awaited.remove(write)
                seen = TriggerSeen(write.code, self._amplifier.name, time_s - write.before_s)
                self._recorder.add_event(seen, time_s)
                return True
        return False
