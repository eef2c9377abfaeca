"""Asks this site's NTP servers, in a thread of its own, and records what they say."""

import contextlib
from collections import deque
from collections.abc import Sequence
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

TURN_S = 0.2


class SiteUtc:
    """With no servers it starts no thread and sends nothing."""

    def __init__(self, servers: Sequence[Address], recorder: Recorder, notices: Notices) -> None:
        self._recorder = recorder
        self._notices = notices
        self._servers = [NtpServer(address) for address in servers]
        paces = [NtpPollInterval(address.host) for address in servers]
        pool = next((pace for pace in paces if pace.is_pool), None)
        self._paces = [pool if pool and pace.is_pool else pace for pace in paces]
        self._turns = deque(range(len(servers)))
        self._readings = [deque[NtpReading](maxlen=MAX_READINGS) for _ in servers]
        self._failures = [0] * len(servers)
        # (times, offsets, bounds) by server. It is replaced whole, so any thread may read it.
        self._known: dict[Address, Floats] = {}
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self._servers:
            self._stack.enter_context(Worker("NTP client", self._step, self._notices, TURN_S))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def at(self, local_s: float) -> UtcEstimate | None:
        answers = self._answers(local_s)
        return majority_estimate(list(answers.values())) if answers else None

    def _answers(self, local_s: float) -> dict[Address, UtcEstimate]:
        return {
            address: estimate_from_server(local_s, *known) for address, known in self._known.items()
        }

    def _step(self) -> None:
        number = next((n for n in self._turns if self._paces[n].due_s <= now()), None)
        if number is None:
            return
        self._turns.remove(number)
        self._turns.append(number)
        try:
            reading = self._servers[number].query()
        except NoReadingError as failure:
            self._paces[number].record_request(now(), failure)
            self._report(number, failure)
        else:
            self._paces[number].record_request(now())
            self._keep(number, reading)
            self._compare_servers(reading.local_s)

    def _report(self, number: int, failure: NoReadingError) -> None:
        address = self._servers[number].address
        self._failures[number] += 1
        # One packet can be lost, or cross a step of the wall clock.
        if self._failures[number] > 1 or failure.kiss or not self._readings[number]:
            self._notices.raise_alarm(
                Code.NTP_UNAVAILABLE,
                f"The NTP server {address} {failure}, so it gives no UTC; session time does not "
                "need it.",
                f"Check the server and UDP port {address.port}, or change ntp in the session file.",
                subject=str(address),
            )

    def _keep(self, number: int, reading: NtpReading) -> None:
        address = self._servers[number].address
        self._failures[number] = 0
        self._notices.clear_alarm(
            Code.NTP_UNAVAILABLE, f"The NTP server {address} gives UTC now.", subject=str(address)
        )
        self._readings[number].append(reading)
        self._known = self._known | {address: np.array(self._readings[number]).T[:3]}
        values = np.array([*reading[1:], number + 1])
        self._recorder.add_samples(UTC, Block(values[:, None], np.array([reading.local_s])))

    def _compare_servers(self, local_s: float) -> None:
        for (one, ours), (other, theirs) in combinations(self._answers(local_s).items(), 2):
            if not ours.overlaps(theirs):
                self._notices.raise_alarm(
                    Code.NTP_SERVERS_DISAGREE,
                    f"The NTP servers {one} and {other} differ by "
                    f"{abs(ours.unix_s - theirs.unix_s) * 1000:,.1f} ms, so one of them is wrong.",
                    "Check both, and take that one out of ntp in the session file.",
                    subject=f"{one} {other}",
                )
