"""Queries this site's NTP servers, in a thread of its own, and records their readings."""

import contextlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Self

import numpy as np

from dyadlink.config.value_types import Address
from dyadlink.notices import Code, Notices
from dyadlink.recording.clock_streams import UTC
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.signals import Block, Floats
from dyadlink.sync.utc.estimate import (
    MAX_READINGS,
    UtcEstimate,
    estimate_from_server,
    majority_estimate,
)
from dyadlink.sync.utc.ntp import NoReadingError, NtpPollInterval, NtpReading, NtpServer

# How often the thread looks whether a request is due.
STEP_S = 0.2


@dataclass(eq=False)
class _PolledServer:
    """One server of the session file, and the state of the requests to it."""

    number: int  # its place in the session file's list, from 1
    server: NtpServer
    schedule: NtpPollInterval
    readings: deque[NtpReading] = field(default_factory=lambda: deque(maxlen=MAX_READINGS))
    n_failures: int = 0  # in a row


class SiteUtc:
    """UTC at this site, from its NTP servers. With none, it starts no thread and sends nothing.

    While this context is open, the thread "NTP client" makes the requests. Any may call `at`.
    """

    def __init__(self, servers: Sequence[Address], recorder: Recorder, notices: Notices) -> None:
        self._recorder = recorder
        self._notices = notices
        # The one that has waited longest for a request is first.
        self._servers = _with_schedules(servers)
        # (3, readings) The local times, UTC offsets and error bounds of each server that has
        # answered. The dictionary is replaced whole, so that it needs no lock.
        self._readings: dict[Address, Floats] = {}
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self._servers:
            self._stack.enter_context(
                Worker("NTP client", self._step, self._notices, STEP_S, restarts=True)
            )
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def at(self, local_s: float) -> UtcEstimate | None:
        """Returns UTC at a local time, or None if no server has answered yet."""
        estimates = self._estimates(local_s)
        return majority_estimate(list(estimates.values())) if estimates else None

    def _estimates(self, local_s: float) -> dict[Address, UtcEstimate]:
        return {
            address: estimate_from_server(local_s, *readings)
            for address, readings in self._readings.items()
        }

    def _step(self) -> None:
        polled = next((one for one in self._servers if one.schedule.due_s <= now()), None)
        if polled is None:
            return
        self._servers.remove(polled)
        self._servers.append(polled)
        try:
            reading = polled.server.query()
        except NoReadingError as failure:
            polled.schedule.record_request(now(), failure)
            self._handle_failure(polled, failure)
        else:
            polled.schedule.record_request(now())
            self._handle_reading(polled, reading)
            self._compare_servers(reading.local_s)

    def _handle_failure(self, polled: _PolledServer, failure: NoReadingError) -> None:
        address = polled.server.address
        polled.n_failures += 1
        # One packet can be lost, or cross a step of the wall clock.
        if polled.n_failures > 1 or failure.kiss or not polled.readings:
            self._notices.raise_alarm(
                Code.NTP_UNAVAILABLE,
                f"The NTP server {address} {failure}, so it gives no UTC; session time does not "
                "need it.",
                f"Check the server and UDP port {address.port}, or change ntp in the session file.",
                subject=str(address),
            )

    def _handle_reading(self, polled: _PolledServer, reading: NtpReading) -> None:
        address = polled.server.address
        polled.n_failures = 0
        self._notices.clear_alarm(
            Code.NTP_UNAVAILABLE, f"The NTP server {address} gives UTC now.", subject=str(address)
        )
        polled.readings.append(reading)
        rows = [(one.local_s, one.utc_offset_s, one.bound_s) for one in polled.readings]
        self._readings = self._readings | {address: np.array(rows).T}
        local_s, *measured = reading
        values = np.array([*measured, polled.number])
        self._recorder.add_samples(UTC, Block(values[:, None], np.array([local_s])))

    def _compare_servers(self, local_s: float) -> None:
        estimates = self._estimates(local_s)
        for one, other in combinations(estimates, 2):
            if estimates[one].overlaps(estimates[other]):
                continue
            apart_ms = abs(estimates[one].unix_s - estimates[other].unix_s) * 1000
            self._notices.raise_alarm(
                Code.NTP_SERVERS_DISAGREE,
                f"The NTP servers {one} and {other} differ by {apart_ms:,.1f} ms, so one of them "
                "is wrong.",
                "Check both, and take that one out of ntp in the session file.",
                subject=f"{one} {other}",
            )


def _with_schedules(addresses: Sequence[Address]) -> list[_PolledServer]:
    """The names of the NTP pool share one schedule, because its terms hold for all together."""
    servers = []
    pool_schedule = None
    for number, address in enumerate(addresses, start=1):
        schedule = NtpPollInterval(address.host)
        if schedule.is_pool:
            pool_schedule = pool_schedule or schedule
            schedule = pool_schedule
        servers.append(_PolledServer(number, NtpServer(address), schedule))
    return servers
