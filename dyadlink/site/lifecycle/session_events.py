"""Writes the start and the end of a site's run into its recording."""

from collections.abc import Callable

from dyadlink.config.trf import WITH_WEIGHTS
from dyadlink.notices import Code
from dyadlink.recording.events import Ended, Started
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.site.sharing.policy import why_no_values


class SessionEvents(Service):
    """Records the `started` and `ended` events. `unix_s` converts local time to Unix time."""

    def __init__(self, context: SiteContext, unix_s: Callable[[float], float]) -> None:
        self._context = context
        self._unix_s = unix_s

    def begin(self, start: SessionStart) -> None:
        context = self._context
        span = start.span
        started = Started(
            session_id=start.agreed.session_id,
            name=context.session.session.name,
            site=context.site,
            start_s=span.start_s,
            joined_s=span.joined_s,
            unix_time_s=self._unix_s(context.clock.to_local(span.start_s)),
            analysis=context.session.analysis.model_dump(context=WITH_WEIGHTS),
            signals=list(start.layout.items()),
            session_file=context.options.session_text,
        )
        context.recorder.add_event(started, context.clock.to_local(span.joined_s))
        if context.options.calibrated:
            context.recorder.add_event(context.options.calibrated)
        self._notify_operator(late_s=span.joined_s - span.start_s)

    def end(self) -> None:
        stop_s = self._context.span.stop_s
        self._context.recorder.add_event(Ended(stop_s), self._context.clock.to_local(stop_s))

    def _notify_operator(self, late_s: float) -> None:
        context = self._context
        what = f"Joined the session at {late_s:g} s" if late_s else "The session has started"
        context.notices.info(Code.SESSION_STARTED, f"{what}. Recording to {context.recorder.path}.")
        for name, reason in why_no_values(context.session, context.site).items():
            context.notices.info(Code.PARTICIPANT_NOT_SHARED, reason, participant=name)
