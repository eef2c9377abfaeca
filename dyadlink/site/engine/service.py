"""The engine's process as a service of the daemon."""

from contextlib import ExitStack
from pathlib import Path

from dyadlink.site.engine.client import EngineClient
from dyadlink.site.engine.process import supervised
from dyadlink.site.lifecycle.start_stop import running_peers
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.streaming.link import Link

# The start waits no longer than this for the engine, without which the recording is still whole.
MAX_START_WAIT_S = 15.0


class EngineService(Service):
    """Starts the engine's process early, and supervises it until a client takes that over."""

    def __init__(self, context: SiteContext, results: Path) -> None:
        self._context = context
        self._results = results
        self._process = supervised(context.session.analysis, context.notices)

    @property
    def is_starting(self) -> bool:
        """Whether its first process is still importing what it needs."""
        process = self._process
        return not (process.is_up or process.is_down or process.restarts)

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


class EngineWait(Service):
    """Holds the start back until the engine runs, so that it does not begin with a backlog.

    A site that joins a running session does not wait, since that would cost it raw data.
    """

    def __init__(self, context: SiteContext, engine: EngineService, link: Link) -> None:
        self._context = context
        self._engine = engine
        self._link = link
        self._until_s = context.now() + MAX_START_WAIT_S

    @property
    def ready(self) -> bool:
        now_s = self._context.now()
        may_wait = now_s < self._until_s and not running_peers(self._link, now_s)
        return not (may_wait and self._engine.is_starting)
