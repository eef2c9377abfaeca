"""Sends the protocol's state and the session's time to the monitor's pages."""

from dyadlink.monitor.messages import PROTOCOL_VIEW, TICK, ProtocolView, Tick
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.site.protocol import ProtocolRunner
from dyadlink.site.service import AtStart, Periodic, Service, SiteContext

# The pages count the time themselves in between.
TICK_EVERY_S = 0.25


class ProtocolForwarder(Service):
    """Sends the state whenever it changes. Before the start, the pages get the protocol alone."""

    def __init__(
        self, context: SiteContext, monitor: SiteMonitor, runner: AtStart[ProtocolRunner]
    ) -> None:
        session = context.session
        assert session.protocol is not None
        participants = [
            name for name, settings in session.participants.items() if settings.site == context.site
        ]
        self._context = context
        self._monitor = monitor
        self._runner = runner
        self._view = ProtocolView(session.protocol, participants)
        self._ticks = Periodic(TICK_EVERY_S)
        monitor.send_retained(PROTOCOL_VIEW, self._view)

    def step(self, now_s: float) -> None:
        if self._runner.service is None:
            return
        state = self._runner.service.state
        if state is not self._view.state:
            self._view = self._view._replace(state=state)
            self._monitor.send_retained(PROTOCOL_VIEW, self._view)
        if self._ticks.is_due(now_s):
            elapsed_s = self._context.clock.to_session(now_s) - self._context.span.start_s
            self._monitor.send_retained(TICK, Tick(now_s, elapsed_s))
