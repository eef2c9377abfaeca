"""A calibration's own lines to the other sites: probes of the network, and then the figures."""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from dyadlink.calibration.metrics import Measurements
from dyadlink.calibration.plan import CalibrationPlan
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.runtime.clock import now
from dyadlink.signals import Block, Seconds
from dyadlink.streaming.codec import Codec
from dyadlink.streaming.messages import Count
from dyadlink.sync.session_clock import SessionClock

# Each round of probes goes on all these lines at once, so that a line which waits for a lost
# packet can be told from a slow path or a busy computer.
PROBE_LINES = 4
ROUND_S = 0.02
OFFER_EVERY_S = 2.0
IDLE_S = 0.1
UNITS = {"round": "rounds", "line": "lines", "sent": "seconds", "arrived": "seconds"}


class _NetworkProbe(msgspec.Struct, tag="probe", array_like=True):
    number: Count
    sent_s: Seconds


class _MeasurementsMessage(msgspec.Struct, tag="findings", array_like=True):
    findings: Measurements


class _Thanks(msgspec.Struct, tag="thanks", array_like=True):
    pass


_Message = _NetworkProbe | _MeasurementsMessage | _Thanks
_CODEC: Codec[_Message] = Codec(_Message, is_versioned=False)


def probe_stream(peer: str) -> Stream:
    """Every probe that came from another site, with its times in session time."""
    return numbers_stream(f"network probes from {peer}", "NetworkProbes", UNITS, local=False)


class CalibrationChannels:
    """The link's thread works it. Another may call `offer`, and read `theirs` and `served`."""

    n_lines = PROBE_LINES

    def __init__(
        self, peers: list[str], plan: CalibrationPlan, recorder: Recorder, clock: SessionClock
    ):
        self._plan = plan
        self._recorder = recorder
        self._clock = clock
        self._streams = {peer: probe_stream(peer) for peer in peers}
        self._round = 0
        self._round_s = -math.inf
        self._offered_s = -math.inf
        self._offer: bytes | None = None
        self._owed: set[str] = set()
        self.theirs: dict[str, Measurements] = {}
        self.served: set[str] = set()

    def offer(self, findings: Measurements) -> None:
        self._offer = _CODEC.encode(_MeasurementsMessage(findings))

    def receive(self, site: str, line: int, payload: bytes, now_s: float) -> None:
        match _CODEC.decode(payload):
            case _NetworkProbe(number, sent_s) if self._clock.span:
                arrived_s = self._clock.to_session(now_s)
                row = np.array([[number], [line], [sent_s], [arrived_s]], float)
                self._recorder.add_samples(self._streams[site], Block(row, row[-1]))
            case _MeasurementsMessage(findings):
                if findings.sites() != {site}:
                    raise ValueError("the figures of another site")
                self.theirs[site] = findings
                self._owed.add(site)
            case _Thanks():
                self.served.add(site)

    def step(self, send: Callable[[str, int, bytes], object], now_s: float) -> float:
        while self._owed:
            send(self._owed.pop(), 1, _CODEC.encode(_Thanks()))
        if self._offer and now_s - self._offered_s >= OFFER_EVERY_S:
            self._offered_s = now_s
            for peer in self._streams.keys() - self.served:
                send(peer, 0, self._offer)
        span = self._clock.span
        at_s = self._clock.to_session(now_s) - span.start_s if span else 0.0
        if not self._plan.network.contains(at_s):
            return now_s + IDLE_S
        # A late round is not made up for: the gap between two is what shows a loss.
        if now_s - self._round_s >= ROUND_S:
            self._round_s = now_s
            for peer in self._streams:
                for line in range(PROBE_LINES):
                    probe = _NetworkProbe(self._round, self._clock.to_session(now()))
                    send(peer, line, _CODEC.encode(probe))
            self._round += 1
        return self._round_s + ROUND_S
