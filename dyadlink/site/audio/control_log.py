"""Records each control of the mixer at the moment when it takes effect at this site."""

import threading

from dyadlink.recording.events import ControlApplied
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.streaming.messages import Control


class ControlLog(Service):
    """Writes a `control` event for each, and begins with the added delay and those in force.

    A control's marker has the time at which it was given. With the link down, another site follows
    it later or never, and only these events show that. Any thread may bring a control.
    """

    def __init__(self, context: SiteContext, markers: MarkerBus) -> None:
        self._context = context
        self._markers = markers
        self._has_begun = threading.Event()
        markers.subscribe_to_controls(self._record)

    def begin(self, start: SessionStart) -> None:
        context = self._context
        if not context.session.earphones(context.site):
            return
        self._has_begun.set()
        joined_s = context.clock.to_local(start.span.joined_s)
        added_delay_ms = context.session.audio.added_delay_ms
        context.recorder.add_event(ControlApplied("delay", "", "", added_delay_ms, None), joined_s)
        for control in self._markers.controls:
            context.recorder.add_event(_event(control), joined_s)

    def _record(self, control: Control) -> None:
        if self._has_begun.is_set() and control.action != "play":
            self._context.recorder.add_event(_event(control))


def _event(control: Control) -> ControlApplied:
    return ControlApplied(
        control.action, control.subject, control.target, control.value, control.time_s
    )
