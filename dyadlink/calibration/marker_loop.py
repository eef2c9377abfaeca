"""Measures how long markers take from a program at one site to a program at another.

It stands in for a lab's own programs: one that sends markers on LSL, and one that reads every
site's markers from there.
"""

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
from dyadlink.runtime.threads import Worker
from dyadlink.site.markers import marker_stream_name
from dyadlink.site.service import SiteContext

# No multiple of the link's own periods, so that markers fall anywhere among its other work.
SEND_EVERY_S = 0.107
READ_PAUSE_S = 0.001
READ_TIMEOUT_S = 0.1
MAX_SEARCH_S = 10.0
# The site's own outlet was created no longer than this before the time that we are given for it.
MAX_OUTLET_AGE_S = 1.0
MARKER_TEXT = re.compile(r"calibration marker \d+ from (?P<site>.+)")


class MarkerLoop:
    """Sends numbered markers on the LSL stream `stream_name`, and times those that come back.

    They come on the site's own marker stream, which is told from any other of its name by its time
    of creation, `outlet_created_s`. For each sending site, `delays` has every marker's session time
    and its delay, in seconds. One thread sends, and another reads.
    """

    def __init__(
        self, context: SiteContext, plan: CalibrationPlan, stream_name: str, outlet_created_s: float
    ) -> None:
        self._context = context
        self._plan = plan
        self._outlet_created_s = outlet_created_s
        self._outlet = MarkerOutlet(stream_name)
        self._resolver = pylsl.ContinuousResolver("type", "Markers")
        self._search_until_s = context.now() + MAX_SEARCH_S
        self._inlet: pylsl.StreamInlet | None = None
        self._n_sent = 0
        self._stack = contextlib.ExitStack()
        self.delays: dict[str, list[tuple[float, float]]] = defaultdict(list)

    def __enter__(self) -> Self:
        notices = self._context.notices
        with contextlib.ExitStack() as stack:
            stack.enter_context(Worker("marker test's sender", self._send, notices, SEND_EVERY_S))
            stack.enter_context(Worker("marker test's reader", self._read, notices, READ_PAUSE_S))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        # LSL's objects hold sockets until they are destroyed.
        self._inlet = None
        self._resolver = None

    @property
    def ready(self) -> bool:
        return self._inlet is not None

    def _send(self) -> None:
        context = self._context
        span = context.clock.span
        if span and self._plan.audio.contains(context.session_now() - span.start_s):
            self._n_sent += 1
            text = f"calibration marker {self._n_sent} from {context.site}"
            self._outlet.push(text, context.now())

    def _read(self) -> None:
        if self._inlet is None:
            with contextlib.suppress(LostError, LslTimeoutError):
                self._connect()
            return
        sample, timestamp_s = self._inlet.pull_sample(READ_TIMEOUT_S)
        arrived_s = self._context.now()
        if sample and (marker := MARKER_TEXT.fullmatch(sample[0])):
            session_s = self._context.clock.to_session(timestamp_s)
            self.delays[marker["site"]].append((session_s, arrived_s - timestamp_s))

    def _connect(self) -> None:
        if self._context.now() > self._search_until_s:
            raise DyadlinkError(
                "LSL does not find this site's own marker stream. Let this computer reach its own "
                "UDP and TCP ports 16571 to 16603, and check lsl_api.cfg."
            )
        for stream in self._resolver.results():
            if self._is_own_stream(stream):
                inlet = pylsl.StreamInlet(stream, BUFFER_MARKERS)
                inlet.info(CONNECT_S)
                inlet.open_stream(CONNECT_S)
                self._inlet = inlet
                self._resolver = None
                return

    def _is_own_stream(self, stream: pylsl.StreamInfo) -> bool:
        has_name: bool = stream.name() == marker_stream_name(self._context.site)
        is_here: bool = stream.hostname() == socket.gethostname()
        age_s: float = self._outlet_created_s - stream.created_at()
        return has_name and is_here and 0 <= age_s < MAX_OUTLET_AGE_S
