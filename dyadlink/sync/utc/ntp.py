"""Asks an NTP server for UTC through ntplib, with the checks that ntplib leaves out."""

import math
import socket
import time
from typing import NamedTuple

import ntplib

from dyadlink.config.value_types import Address
from dyadlink.runtime.clock import now

TIMEOUT_S = 2.0
# Beyond a second of round trip, or of the server's own doubt, a reply is of no use (RFC 5905).
MAX_DISTANCE_S = 1.0
# Time stamps pass through floats that count from 1900, and servers blur their lowest bits.
ROUNDING_S = 5e-6
# NTP's seconds start again in 2036. Those in the lower half of the range are after that.
ERA_S = 2**32

# The first few come as quickly as RFC 4330 allows, and the rest at chrony's usual interval.
FIRST_REQUESTS = 4
FIRST_EVERY_S = 16.0
EVERY_S = 64.0
# A server that keeps failing is asked ever less often, down to this.
MAX_EVERY_S = 1024.0
# The pool's terms for a simple client, which hold for all of its names together.
POOL = "pool.ntp.org"
POOL_EVERY_S = 1800.0


class NtpReading(NamedTuple):
    """UTC less this computer's steady clock, at `local_s` on that clock."""

    local_s: float
    utc_offset_s: float
    bound_s: float
    round_trip_s: float
    stratum: int


class NoReadingError(Exception):
    """Its text completes "The NTP server ...". `kiss` is the code with which it turned us away."""

    def __init__(self, reason: str, kiss: str = "") -> None:
        super().__init__(reason)
        self.kiss = kiss


class NtpPollInterval:
    """When a server may next be asked."""

    def __init__(self, host: str) -> None:
        self.is_pool = f".{host.lower().rstrip('.')}".endswith(f".{POOL}")
        self._least_s = POOL_EVERY_S if self.is_pool else FIRST_EVERY_S
        self._requests = 0
        self._failures = 0
        self.due_s = -math.inf

    def record_request(self, now_s: float, failure: NoReadingError | None = None) -> None:
        self._requests += 1
        self._failures = min(self._failures + 1, 10) if failure else 0
        every_s = FIRST_EVERY_S if self._requests < FIRST_REQUESTS else EVERY_S
        if failure and failure.kiss == "RATE":
            self._least_s = 2 * max(self._least_s, EVERY_S)
        elif failure and failure.kiss in ("DENY", "RSTR"):
            self._least_s = math.inf
        every_s = min(MAX_EVERY_S, every_s * 2 ** max(0, self._failures - 1))
        self.due_s = now_s + max(self._least_s, every_s)


class NtpServer:
    """One name can stand for many computers, so it is looked up again only after a failure."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self._found: str | None = None
        self._failures = 0

    def query(self) -> NtpReading:
        """Waits for the answer. Raises NoReadingError."""
        try:
            return self._exchange()
        except NoReadingError:
            self._found, self._failures = None, self._failures + 1
            raise

    def _exchange(self) -> NtpReading:
        host, port = self.address
        try:
            if self._found is None:
                found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
                self._found = str(found[self._failures % len(found)][4][0])
        except (OSError, UnicodeError):
            raise NoReadingError("has a name that cannot be looked up") from None
        try:
            wall_before_s = time.time()
            before_s = now()
            reply = ntplib.NTPClient().request(self._found, 4, port, TIMEOUT_S)
            after_s = now()
            wall_after_s = time.time()
        except ntplib.NTPException as error:
            is_silence = isinstance(error.__context__, TimeoutError)
            raise NoReadingError("does not answer" if is_silence else "sent no NTP reply") from None
        except OSError as error:
            raise NoReadingError(f"cannot be reached ({error.strerror})") from None
        return judge(reply, (before_s, after_s), (wall_before_s, wall_after_s))


def judge(
    reply: ntplib.NTPStats, local_s: tuple[float, float], wall_s: tuple[float, float]
) -> NtpReading:
    """Takes the times before and after the request. The wall clock only identifies the reply."""
    if reply.mode != 4:
        raise NoReadingError("sent something other than a server's reply")
    # First, so that a stale or forged refusal does not silence a good server.
    if not wall_s[0] - ROUNDING_S <= reply.orig_time <= wall_s[1] + ROUNDING_S:
        raise NoReadingError("sent a reply that does not match our request")
    code = reply.ref_id.to_bytes(4, "big")
    if reply.stratum == 0 and code.isalpha():
        raise NoReadingError(f"turned us away with the code {code.decode()}", code.decode())
    if not 0 < reply.stratum < 16 or reply.leap == 3:
        raise NoReadingError("is not synchronised itself")
    if not (reply.recv_timestamp and reply.tx_timestamp):
        raise NoReadingError("sent a reply with no time in it")
    received_s, sent_s = (
        ntplib.ntp_to_system_time(stamp + ERA_S * (stamp < ERA_S / 2))
        for stamp in (reply.recv_timestamp, reply.tx_timestamp)
    )
    tick_s = 2.0**reply.precision + ROUNDING_S
    waited_s = local_s[1] - local_s[0]
    round_trip_s = waited_s - (sent_s - received_s)
    if not -tick_s <= round_trip_s <= min(MAX_DISTANCE_S, waited_s + tick_s):
        raise NoReadingError(f"gave times that make a round trip of {round_trip_s:.3g} s")
    doubt_s = reply.root_delay / 2 + reply.root_dispersion + tick_s
    if doubt_s > MAX_DISTANCE_S:
        raise NoReadingError(f"knows the time only to {doubt_s:.3g} s")
    middle_s = sum(local_s) / 2
    round_trip_s = max(0.0, round_trip_s)
    offset_s = (received_s + sent_s) / 2 - middle_s
    return NtpReading(middle_s, offset_s, round_trip_s / 2 + doubt_s, round_trip_s, reply.stratum)
