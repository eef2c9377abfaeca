"""Plays a lab's own programs: one sends markers on LSL, and one reads every site's from there."""

import contextlib
import re
import socket
from collections import defaultdict
from typing import Self

import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from dyadlink.acquisition.outlets import BUFFER_MARKERS, MarkerOutlet
from dyadlink.calibration.plan import CalibrationPlan
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.lsl.driver import CONNECT_S
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.sync.session_clock import SessionClock

# No multiple of the link's own rhythms, so that markers fall anywhere among its other work.
EVERY_S = 0.107
SEARCH_S = 10.0
WAIT_S = 0.1


class MarkerLoop:
    """Made just after the site's own marker outlet, which it knows from any namesake by its age.

    `delays` has, for each sender, when each marker was stamped and how long it took.
    """

    def __init__(
        self, site: str, stream: str, plan: CalibrationPlan, clock: SessionClock, notices: Notices
    ) -> None:
        self._site = site
        self._plan = plan
        self._clock = clock
        self._notices = notices
        self._made_s = now()
        self._outlet = MarkerOutlet(stream)
        self._resolver = pylsl.ContinuousResolver("type", "Markers")
        self._inlet: pylsl.StreamInlet | None = None
        self._sent = 0
        self.delays: dict[str, list[tuple[float, float]]] = defaultdict(list)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(Worker("marker test's sender", self._send, self._notices, EVERY_S))
            stack.enter_context(Worker("marker test's reader", self._read, self._notices, 0.001))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._inlet = None
        self._resolver = None

    @property
    def ready(self) -> bool:
        return self._inlet is not None

    def _send(self) -> None:
        span = self._clock.span
        if span and self._plan.audio.contains(self._clock.to_session(now()) - span.start_s):
            self._sent += 1
            self._outlet.push(f"calibration marker {self._sent} from {self._site}", now())

    def _read(self) -> None:
        if self._inlet is None:
            with contextlib.suppress(LostError, LslTimeoutError):
                self._connect()
            return
        sample, stamp_s = self._inlet.pull_sample(WAIT_S)
        arrived_s = now()
        if sample and (text := re.fullmatch(r"calibration marker \d+ from (.+)", sample[0])):
            self.delays[text[1]].append((self._clock.to_session(stamp_s), arrived_s - stamp_s))

    def _connect(self) -> None:
        if now() - self._made_s > SEARCH_S:
            raise DyadlinkError(
                "LSL does not find this site's own marker stream. Let this computer reach its own "
                "UDP and TCP ports 16571 to 16603, and check lsl_api.cfg."
            )
        for stream in self._resolver.results():
            is_named = stream.name() == f"{self._site} markers"
            is_here = stream.hostname() == socket.gethostname()
            if is_named and is_here and 0 <= self._made_s - stream.created_at() < 1:
                inlet = pylsl.StreamInlet(stream, BUFFER_MARKERS)
                inlet.info(CONNECT_S)
                inlet.open_stream(CONNECT_S)
                self._inlet = inlet
                self._resolver = None
                return
