"""The life cycle that every part of a running site has, and what all of them are given."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from dyadlink.config import Session
from dyadlink.notices import Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.signals import GridLayout
from dyadlink.site.options import RunOptions
from dyadlink.streaming.messages import SessionSnapshot, Start
from dyadlink.sync.session_clock import RunInterval, SessionClock


@dataclass(frozen=True)
class SiteContext:
    """What all services of a site share.

    `instance_id` tells this process from an earlier or later one at the same site. `now` reads this
    computer's clock, in seconds of local time, and `clock` converts that to session time.
    """

    options: RunOptions
    instance_id: str
    now: Callable[[], float]
    clock: SessionClock
    notices: Notices
    recorder: Recorder

    @property
    def session(self) -> Session:
        return self.options.session

    @property
    def site(self) -> str:
        return self.options.site

    @property
    def span(self) -> RunInterval:
        """This site's part of the session, once that has started. Its stop can move earlier."""
        span = self.clock.span
        assert span is not None
        return span

    def session_now(self) -> float:
        return self.clock.to_session(self.now())


@dataclass(frozen=True)
class SessionStart:
    """What is settled when a site starts a session, or joins one that is running.

    `agreed` is the session's id and start, which all sites have alike. `layout` has every site's
    signals on the grid. `snapshot` is what a site that joins late was told of the session so far.
    """

    agreed: Start
    span: RunInterval
    layout: GridLayout
    snapshot: SessionSnapshot | None


class Service(Protocol):
    """A part of a running site. The daemon's main thread makes all these calls, in this order:

    1. `open`, right after the constructor;
    2. `step` in every iteration of the loop, until all services of all sites are `ready`;
    3. `begin`, once;
    4. `step` in every iteration, until the stop has passed and all services are `drained`;
    5. `end`, once.

    Services are closed in the reverse order of their opening, however the run ends. A service
    inherits from this class, and overrides what it needs.
    """

    def open(self, stack: ExitStack) -> None:
        """Starts its threads and processes, and leaves it to `stack` to end them."""
        return

    @property
    def ready(self) -> bool:
        """Whether the session may start, as far as this service is concerned."""
        return True

    def begin(self, start: SessionStart) -> None:
        """The start is settled. It is normally a moment ahead."""
        return

    def step(self, now_s: float) -> None:
        """Does the work that has come up, without waiting. `now_s` is local time."""
        return

    @property
    def drained(self) -> bool:
        """After the stop: whether it has passed on all data from before the stop."""
        return True

    def end(self) -> None:
        """The session is over at this site. Every service is still open."""
        return


S = TypeVar("S", bound=Service)


class ServiceList:
    """A site's open services, in the order in which they are stepped. `stack` closes them."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._services: list[Service] = []

    def open(self, service: S) -> S:
        """Opens a service and appends it. Returns it."""
        service.open(self._stack)
        self._services.append(service)
        return service

    def __iter__(self) -> Iterator[Service]:
        return iter(self._services)


class AtStart(Service, Generic[S]):
    """Holds the place in the list of a service that cannot be constructed before the start.

    `service` is None until then.
    """

    def __init__(self, construct: Callable[[SessionStart], S]) -> None:
        self._construct = construct
        self._stack = ExitStack()
        self.service: S | None = None

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self._stack)

    def begin(self, start: SessionStart) -> None:
        service = self._construct(start)
        service.open(self._stack)
        service.begin(start)
        self.service = service

    def step(self, now_s: float) -> None:
        if self.service:
            self.service.step(now_s)

    @property
    def drained(self) -> bool:
        return self.service is None or self.service.drained

    def end(self) -> None:
        if self.service:
            self.service.end()


class Periodic:
    """Paces work that is needed less often than the loop comes round."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._last_s = -math.inf

    def is_due(self, now_s: float) -> bool:
        """True at the first call, and then whenever a period has passed since it last was."""
        if now_s - self._last_s < self._period_s:
            return False
        self._last_s = now_s
        return True
