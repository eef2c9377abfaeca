"""The commands by which an operator marks a channel or a stretch as bad, or unmarks it."""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import Self

from msgspec.structs import replace

from dyadlink.config import pick_channels
from dyadlink.errors import DyadlinkError
from dyadlink.monitor.status import MarkableData
from dyadlink.notices import Code
from dyadlink.recording.bad_marks import BadMarks, ChannelMarked, StretchMarked
from dyadlink.signals import Layout
from dyadlink.site.control.commands import require_running
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.service import SiteContext
from dyadlink.text import lookup, quote, suggest

MARKING_ACTIONS = ("bad_channel", "bad_stretch")
# For each participant. Every status lists them all.
MAX_STRETCHES = 200
MAX_REASON_CHARS = 200
# A page shows times to the millisecond, and names a stretch by those.
SAME_TIME_S = 0.001


class BadDataMarking:
    """Records the operator's marks, and keeps those in force. Any thread may call it.

    `channels` has the brain channels of each participant at this site. A request's `subject` is
    the participant, and its `value` is 1 to mark or 0 to unmark. Its `target` is the channel, or
    the reason for the stretch from `at_s` to `until_s`.
    """

    def __init__(self, context: SiteContext, channels: Mapping[str, Sequence[str]]) -> None:
        self._context = context
        self._channels = channels
        self._lock = threading.Lock()
        self._marks = BadMarks()

    @classmethod
    def of(cls, context: SiteContext, amplifiers: Mapping[str, Layout]) -> Self:
        """`amplifiers` has the layout of each amplifier at this site."""
        channels = {}
        for name, participant in context.session.participants.items():
            if participant.site == context.site and participant.amplifier:
                all_channels = amplifiers[participant.amplifier].channels
                picks = pick_channels(context.session, name, all_channels)
                channels[name] = [all_channels[row].name for row in picks]
        return cls(context, channels)

    def execute(self, request: ControlRequest) -> str:
        session_s = require_running(self._context)
        participant = self._participant(request.subject)
        with self._lock:
            event: ChannelMarked | StretchMarked
            if request.action == "bad_channel":
                event = self._channel_event(participant, request)
            elif request.value:
                event = self._new_stretch(participant, request, session_s)
            else:
                event = replace(self._marked_stretch(participant, request), is_bad=False)
            self._marks.add(event)
            self._context.recorder.add_event(event)
        answer = self._describe(event)
        if not self._context.recorder.save_now():
            answer += " The disk has not taken this yet, so a crash would lose it."
        self._context.notices.info(Code.DATA_MARKED, answer, participant=participant)
        return answer

    def current(self) -> list[MarkableData]:
        """Returns each participant's channels and marks."""
        with self._lock:
            return [self._current(participant) for participant in self._channels]

    def _current(self, participant: str) -> MarkableData:
        stretches = [
            (self._elapsed_s(mark.start_s), self._elapsed_s(mark.stop_s), mark.reason)
            for mark in self._marks.stretches(participant)
        ]
        marked = self._marks.channels(participant)
        return MarkableData(participant, self._channels[participant], marked, stretches)

    def _participant(self, name: str) -> str:
        participants = self._context.session.participants
        found = lookup(name, participants)
        if found is None:
            raise DyadlinkError(f"{quote(name)} is no participant. {suggest(name, participants)}")
        site = participants[found].site
        if site != self._context.site:
            raise DyadlinkError(f"The data of {found} are recorded at {site}. Mark them there.")
        if found not in self._channels:
            raise DyadlinkError(f"{found} has no EEG or MEG channels to mark.")
        return found

    def _channel_event(self, participant: str, request: ControlRequest) -> ChannelMarked:
        names = self._channels[participant]
        channel = lookup(request.target, names)
        if channel is None:
            raise DyadlinkError(
                f"{participant} has no channel {quote(request.target)}. "
                f"{suggest(request.target, names)}"
            )
        if not request.value and channel not in self._marks.channels(participant):
            raise DyadlinkError(f"Channel {channel} of {participant} is not marked.")
        return ChannelMarked(participant, channel, is_bad=bool(request.value))

    def _new_stretch(
        self, participant: str, request: ControlRequest, session_s: float
    ) -> StretchMarked:
        """With no `until_s` it lasts until now."""
        elapsed_s = self._elapsed_s(session_s)
        from_s = math.nan if request.at_s is None else request.at_s
        until_s = elapsed_s if request.until_s is None else request.until_s
        if not 0 <= from_s < until_s <= elapsed_s:
            raise DyadlinkError(
                f"A stretch must end after it begins, and lie between 0 and {elapsed_s:.1f} s, "
                "where the session is now."
            )
        if len(request.target) > MAX_REASON_CHARS:
            raise DyadlinkError(f"Give a reason of at most {MAX_REASON_CHARS} characters.")
        if len(self._marks.stretches(participant)) >= MAX_STRETCHES:
            raise DyadlinkError(
                f"{participant} has {MAX_STRETCHES} marked stretches, which is the limit. "
                "Replace several by a longer one."
            )
        start_s = self._context.span.start_s
        return StretchMarked(participant, start_s + from_s, start_s + until_s, True, request.target)

    def _marked_stretch(self, participant: str, request: ControlRequest) -> StretchMarked:
        for mark in self._marks.stretches(participant):
            times = ((mark.start_s, request.at_s), (mark.stop_s, request.until_s))
            if all(
                asked_s is not None and abs(self._elapsed_s(session_s) - asked_s) < SAME_TIME_S
                for session_s, asked_s in times
            ):
                return mark
        raise DyadlinkError(f"No stretch of {participant} is marked at those times.")

    def _describe(self, event: ChannelMarked | StretchMarked) -> str:
        if isinstance(event, ChannelMarked):
            what = f"channel {event.channel}"
        else:
            what = f"{self._elapsed_s(event.start_s)} to {self._elapsed_s(event.stop_s)} s"
        done = "Marked as bad" if event.is_bad else "No longer marked as bad"
        return f"{done}: {what} of {event.participant}."

    def _elapsed_s(self, session_s: float) -> float:
        return round(session_s - self._context.span.start_s, 3)
