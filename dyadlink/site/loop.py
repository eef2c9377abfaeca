"""The loop of the daemon's main thread, which takes every service through its life cycle."""

import enum
import threading
import time
from collections.abc import Callable

from dyadlink.errors import DyadlinkError
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.service import ServiceList, SiteContext

STEP_S = 0.02
# After the stop, the longest wait for data that are still on their way.
MAX_DRAIN_S = 2.5
# After that, the longest wait for the peers to have our markers and data.
MAX_LEAVE_S = 2.5


class Phase(enum.Enum):
    """Where the loop stands. It goes through these in order, or from WAITING to CANCELLED."""

    WAITING = enum.auto()  # for this site's devices, the peers or an operator
    RUNNING = enum.auto()  # to the stop, and on until every service is drained
    LEAVING = enum.auto()  # only the link works, until the peers need nothing more from us
    ENDED = enum.auto()
    CANCELLED = enum.auto()  # stopped before the session started


class DaemonLoop:
    """Steps the services, and starts and ends the session when `lifecycle` says so.

    Setting `stop`, from any thread, ends this site's run. `step` never waits, so a test can run
    several sites in one thread on a simulated clock.
    """

    def __init__(
        self,
        context: SiteContext,
        services: ServiceList,
        lifecycle: SessionLifecycle,
        stop: threading.Event,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._context = context
        self._services = services
        self._lifecycle = lifecycle
        self._stop = stop
        self._sleep = sleep
        self._leave_by_s = 0.0
        self.phase = Phase.WAITING

    def wait_for_start(self) -> bool:
        """Returns whether the session has started. If not, the operator stopped the site."""
        self._run_while(Phase.WAITING)
        return self.phase is Phase.RUNNING

    def run_to_end(self) -> None:
        self._run_while(Phase.RUNNING, Phase.LEAVING)

    def step(self) -> None:
        """Runs one iteration."""
        match self.phase:
            case Phase.WAITING:
                self.phase = self._wait()
            case Phase.RUNNING:
                self.phase = self._run()
            case Phase.LEAVING:
                self.phase = self._leave()

    def _run_while(self, *phases: Phase) -> None:
        self.step()
        while self.phase in phases:
            self._sleep(STEP_S)
            self.step()

    def _wait(self) -> Phase:
        if self._stop.is_set():
            return Phase.CANCELLED
        self._step_services()
        if self._context.notices.failed:
            raise DyadlinkError("The session was not started, and nothing was recorded.")
        services_ready = all(service.ready for service in self._services)
        start = self._lifecycle.try_to_start(self._context.now(), services_ready)
        if start is None:
            return Phase.WAITING
        for service in self._services:
            service.begin(start)
        return Phase.RUNNING

    def _run(self) -> Phase:
        context = self._context
        if self._stop.is_set():
            self._lifecycle.stop_at(context.now())
        # Read before the steps, so that no service leaves without a step at this time or later.
        past_stop_s = context.session_now() - context.span.stop_s
        self._step_services()
        if past_stop_s < 0:
            return Phase.RUNNING
        if past_stop_s < MAX_DRAIN_S and not all(service.drained for service in self._services):
            return Phase.RUNNING
        self._lifecycle.announce_end()
        self._leave_by_s = context.now() + MAX_LEAVE_S
        return self._leave()

    def _leave(self) -> Phase:
        now_s = self._context.now()
        if now_s < self._leave_by_s and not self._lifecycle.may_leave(now_s):
            return Phase.LEAVING
        self._lifecycle.report_undelivered()
        for service in self._services:
            service.end()
        return Phase.ENDED

    def _step_services(self) -> None:
        for service in self._services:
            service.step(self._context.now())
