"""The channels and stretches that an operator has marked as bad, and not unmarked since.

Only a participant's own site marks them, so the recording with the raw data has the marks too.
The two types of event are a stored format, like those in `events.py`.
"""

from collections.abc import Iterable

from dyadlink.recording.events import Event


class ChannelMarked(Event, tag="channel_marked"):
    """Written when the operator marks a channel of a participant at this site, or unmarks it.

    A mark holds for the whole session, and the last event for a channel decides. Unmarking only
    takes the operator's mark away: a channel that the data show to be bad stays bad.
    """

    participant: str
    channel: str
    is_bad: bool


class StretchMarked(Event, tag="stretch_marked"):
    """Written when the operator marks a stretch of a participant at this site, or unmarks it.

    It covers all of the participant's brain channels from `start_s` to `stop_s`, in session time.
    Unmarking takes away the mark with the same participant and times. `reason` may be empty.
    """

    participant: str
    start_s: float
    stop_s: float
    is_bad: bool
    reason: str = ""


class BadMarks:
    """The marks in force after `events`, which are in the order in which they were written."""

    def __init__(self, events: Iterable[ChannelMarked | StretchMarked] = ()) -> None:
        self._marks: dict[tuple[object, ...], ChannelMarked | StretchMarked] = {}
        for event in events:
            self.add(event)

    def add(self, event: ChannelMarked | StretchMarked) -> None:
        if event.is_bad:
            self._marks[_key(event)] = event
        else:
            self._marks.pop(_key(event), None)

    def channels(self, participant: str) -> list[str]:
        """The names of a participant's marked channels."""
        return [
            mark.channel
            for mark in self._marks.values()
            if isinstance(mark, ChannelMarked) and mark.participant == participant
        ]

    def stretches(self, participant: str) -> list[StretchMarked]:
        """A participant's marked stretches, the earliest first. They may overlap."""
        stretches = [
            mark
            for mark in self._marks.values()
            if isinstance(mark, StretchMarked) and mark.participant == participant
        ]
        return sorted(stretches, key=lambda mark: mark.start_s)


def _key(event: ChannelMarked | StretchMarked) -> tuple[object, ...]:
    if isinstance(event, ChannelMarked):
        return (event.participant, event.channel)
    return (event.participant, event.start_s, event.stop_s)
