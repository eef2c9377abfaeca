"""An SNTP client (RFC 4330) on top of ntplib, with the checks that ntplib leaves out."""

import math
import socket
import time
from typing import NamedTuple

import ntplib

from dyadlink.config.value_types import Address
from dyadlink.runtime.clock import now

TIMEOUT_S = 2.0
# Beyond a second of round trip, or of the server's own uncertainty, a reply is useless (RFC 5905).
MAX_DISTANCE_S = 1.0
# Timestamps pass through floats that count from 1900, and servers blur their lowest bits.
ROUNDING_S = 5e-6
# NTP's seconds start again in 2036. Those in the lower half of the range are after that.
ERA_S = 2**32

# Values of the packet's fields.
NTP_VERSION = 4
SERVER_MODE = 4
KISS_STRATUM = 0
UNSYNCHRONISED_STRATUM = 16
UNSYNCHRONISED_LEAP = 3

# The first few requests go as quickly as RFC 4330 allows, and the rest at chrony's usual interval.
FIRST_REQUESTS = 4
FIRST_EVERY_S = 16.0
EVERY_S = 64.0
# The interval doubles with each further failure, up to this.
MAX_EVERY_S = 1024.0
# More failures in a row than this cannot lengthen it.
MAX_COUNTED_FAILURES = 10
# The pool's terms for a simple client, which hold for all of its names together.
POOL = "pool.ntp.org"
POOL_EVERY_S = 1800.0


class NtpReading(NamedTuple):
    """UTC less this computer's monotonic clock, at `local_s` on that clock."""

    local_s: float
    utc_offset_s: float
    bound_s: float
    round_trip_s: float
    stratum: int


class NoReadingError(Exception):
    """A request that brought no usable reply. Its text completes "The NTP server ...".

    `kiss` is the server's kiss-o'-death code, if it refused the request.
    """

    def __init__(self, reason: str, kiss: str = "") -> None:
        super().__init__(reason)
        self.kiss = kiss


class NtpPollInterval:
    """The schedule of requests to one server. The next may be sent at `due_s`."""

    def __init__(self, host: str) -> None:
        self.is_pool = f".{host.lower().rstrip('.')}".endswith(f".{POOL}")
        self._min_interval_s = POOL_EVERY_S if self.is_pool else FIRST_EVERY_S
        self._n_requests = 0
        self._n_failures = 0  # in a row
        self.due_s = -math.inf

    def record_request(self, now_s: float, failure: NoReadingError | None = None) -> None:
        """Schedules the next request, after one that has just succeeded or failed."""
        self._n_requests += 1
        if failure is None:
            self._n_failures = 0
        else:
            self._n_failures = min(self._n_failures + 1, MAX_COUNTED_FAILURES)
            if failure.kiss == "RATE":
                self._min_interval_s = 2 * max(self._min_interval_s, EVERY_S)
            elif failure.kiss in ("DENY", "RSTR"):
                self._min_interval_s = math.inf
        usual_s = FIRST_EVERY_S if self._n_requests < FIRST_REQUESTS else EVERY_S
        backed_off_s = min(MAX_EVERY_S, usual_s * 2 ** max(0, self._n_failures - 1))
        self.due_s = now_s + max(self._min_interval_s, backed_off_s)


class NtpServer:
    """One NTP server, by name.

    A name can stand for many computers. The same one is used until it fails, and then the next.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        self._ip_address: str | None = None
        self._n_failures = 0

    def query(self) -> NtpReading:
        """Sends one request, and blocks until its reply. Raises `NoReadingError`."""
        try:
            if self._ip_address is None:
                self._ip_address = self._resolve()
            return self._exchange(self._ip_address)
        except NoReadingError:
            self._ip_address = None
            self._n_failures += 1
            raise

    def _resolve(self) -> str:
        host, port = self.address
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError):
            raise NoReadingError("has a name that cannot be looked up") from None
        *_, socket_address = found[self._n_failures % len(found)]
        return str(socket_address[0])

    def _exchange(self, ip_address: str) -> NtpReading:
        _, port = self.address
        try:
            wall_before_s = time.time()
            before_s = now()
            reply = ntplib.NTPClient().request(ip_address, NTP_VERSION, port, TIMEOUT_S)
            after_s = now()
            wall_after_s = time.time()
        except ntplib.NTPException as error:
            is_silence = isinstance(error.__context__, TimeoutError)
            raise NoReadingError("does not answer" if is_silence else "sent no NTP reply") from None
        except OSError as error:
            raise NoReadingError(f"cannot be reached ({error.strerror})") from None
        return parse_reply(reply, (before_s, after_s), (wall_before_s, wall_after_s))


def parse_reply(
    reply: ntplib.NTPStats, local_s: tuple[float, float], wall_s: tuple[float, float]
) -> NtpReading:
    """Returns the reading in a server's reply, or raises `NoReadingError`.

    `local_s` and `wall_s` are the times before and after the request, on the monotonic clock and
    the wall clock. The wall clock only identifies the reply.
    """
    _check_header(reply, wall_s)
    received_s = _to_unix_s(reply.recv_timestamp)
    sent_s = _to_unix_s(reply.tx_timestamp)
    resolution_s = 2.0**reply.precision + ROUNDING_S
    waited_s = local_s[1] - local_s[0]
    round_trip_s = waited_s - (sent_s - received_s)
    if not -resolution_s <= round_trip_s <= min(MAX_DISTANCE_S, waited_s + resolution_s):
        raise NoReadingError(f"sent times that make a round trip of {round_trip_s:.3g} s")
    uncertainty_s = reply.root_delay / 2 + reply.root_dispersion + resolution_s
    if uncertainty_s > MAX_DISTANCE_S:
        raise NoReadingError(f"knows the time only to {uncertainty_s:.3g} s")
    middle_s = sum(local_s) / 2
    round_trip_s = max(0.0, round_trip_s)
    offset_s = (received_s + sent_s) / 2 - middle_s
    bound_s = round_trip_s / 2 + uncertainty_s
    return NtpReading(middle_s, offset_s, bound_s, round_trip_s, reply.stratum)


def _check_header(reply: ntplib.NTPStats, wall_s: tuple[float, float]) -> None:
    if reply.mode != SERVER_MODE:
        raise NoReadingError("sent something other than a server's reply")
    # This comes first, so that a stale or forged refusal does not silence a good server.
    if not wall_s[0] - ROUNDING_S <= reply.orig_time <= wall_s[1] + ROUNDING_S:
        raise NoReadingError("sent a reply that does not match our request")
    code = reply.ref_id.to_bytes(4, "big")
    if reply.stratum == KISS_STRATUM and code.isalpha():
        raise NoReadingError(f"refused the request with the code {code.decode()}", code.decode())
    has_stratum = KISS_STRATUM < reply.stratum < UNSYNCHRONISED_STRATUM
    if not has_stratum or reply.leap == UNSYNCHRONISED_LEAP:
        raise NoReadingError("is not synchronised itself")
    if not (reply.recv_timestamp and reply.tx_timestamp):
        raise NoReadingError("sent a reply with no time in it")


def _to_unix_s(ntp_s: float) -> float:
    if ntp_s < ERA_S / 2:
        ntp_s += ERA_S
    return float(ntplib.ntp_to_system_time(ntp_s))
