"""The engine's process as a service of the daemon."""

from contextlib import ExitStack
from pathlib import Path

from dyadlink.site.engine.client import EngineClient
from dyadlink.site.engine.process import supervised
from dyadlink.site.service import Service, SessionStart, SiteContext


class EngineService(Service):
    """Starts the engine's process early, and supervises it until a client takes that over."""

    def __init__(self, context: SiteContext, results: Path) -> None:
        self._context = context
        self._results = results
        self._process = supervised(context.session.analysis, context.notices)

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self._process)

    def step(self, now_s: float) -> None:
        if self._context.clock.span is None:
            self._process.receive()  # it has nothing to say yet, but this notices a hang

    def make_client(self, start: SessionStart) -> EngineClient:
        """Returns the client for the session. It writes into the results folder."""
        context = self._context
        return EngineClient(
            context.session,
            context.site,
            start.layout,
            start.span,
            self._process,
            self._results,
            context.clock,
            context.notices,
            start.agreed.session_id,
        )
