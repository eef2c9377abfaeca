"""Turns the codes in a running amplifier's trigger channel into markers."""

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
from dyadlink.site.triggers.log import MAX_RECENT_WRITES, CodeWrite, TriggerLog
from dyadlink.sync.session_clock import SessionClock
from dyadlink.sync.triggers.decoder import Trigger


class TriggersIn:
    """One amplifier's trigger channel. The daemon's main thread calls `drain`.

    A pulse that this site wrote itself has its marker already. It is recorded as a `TriggerSeen`
    event instead, with its delay.
    """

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
            session, site, amplifier.name, amplifier.layout, notices, self._claim_own_pulse
        )
        self._blocks = deque[Block]() if self._channel.row is None else amplifier.tap()
        # No cable leads from the trigger box to a file.
        is_cabled = session.sites[site].amplifiers[amplifier.name].driver != "file"
        self._new_writes = log.tap() if is_cabled else deque[CodeWrite]()
        # Our own codes that the channel has not shown yet, oldest first.
        self._awaited: deque[CodeWrite] = deque(maxlen=MAX_RECENT_WRITES)

    def drain(self) -> list[SessionMarker]:
        """Returns the new markers, in session time."""
        # Asked first, so that no block can arrive between the last drain and the answer.
        is_finished = self._amplifier.feed.finished
        blocks = [self._channel.channel_of(block) for block in drain(self._blocks)]
        markers = self._channel.add_channel(join(blocks)) if blocks else []
        if is_finished:
            markers += self._channel.finish()
        return [replace(one, time_s=self._clock.to_session(one.time_s)) for one in markers]

    def _claim_own_pulse(self, trigger: Trigger) -> bool:
        """If a trigger is the echo of a code that this site wrote, records it and returns True."""
        time_s = trigger.time_s
        self._awaited.extend(drain(self._new_writes))
        while self._awaited and self._awaited[0].after_s + ECHO_UNTIL_S < time_s:
            self._awaited.popleft()
        for write in self._awaited:
            visible_code = write.code & self._channel.mask
            is_same_code = visible_code in (trigger.risen, trigger.code)
            if is_same_code and time_s > write.before_s + ECHO_FROM_S:
                self._awaited.remove(write)
                seen = TriggerSeen(write.code, self._amplifier.name, time_s - write.before_s)
                self._recorder.add_event(seen, time_s)
                return True
        return False
