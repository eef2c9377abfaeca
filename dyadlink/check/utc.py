"""Checks that each of the site's NTP servers answers, and that they agree."""

import time
from collections.abc import Iterator, Sequence
from itertools import combinations

from dyadlink.check.findings import CheckFinding
from dyadlink.config.value_types import Address
from dyadlink.runtime.clock import now
from dyadlink.sync.utc.estimate import MAX_DRIFT
from dyadlink.sync.utc.ntp import NoReadingError, NtpPollInterval, NtpReading, NtpServer


def check_ntp(servers: Sequence[Address]) -> Iterator[CheckFinding]:
    """Queries each server once, and of the public pool only the first."""
    readings: dict[Address, NtpReading] = {}
    pool = [address for address in servers if NtpPollInterval(address.host).is_pool]
    for address in servers:
        if address in pool[1:]:
            yield CheckFinding(
                "skipped", "NTP", f"{address} is of the pool, which is asked only once."
            )
            continue
        try:
            reading = NtpServer(address).query()
        except NoReadingError as failure:
            remedy = f"Check it and UDP port {address.port}, or change ntp in the session file."
            yield CheckFinding("failed", "NTP", f"The server {address} {failure}. {remedy}")
            continue
        readings[address] = reading
        wall_clock_error_s = time.time() - now() - reading.utc_offset_s
        yield CheckFinding(
            "ok",
            "NTP",
            f"{address} gives UTC to within {reading.bound_s * 1000:.2f} ms. This computer's time "
            f"of day is {wall_clock_error_s:+.3f} s from it.",
        )
    for (one, ours), (other, theirs) in combinations(readings.items(), 2):
        apart_s = abs(ours.utc_offset_s - theirs.utc_offset_s)
        drift_s = MAX_DRIFT * (theirs.local_s - ours.local_s)
        if apart_s > ours.bound_s + theirs.bound_s + drift_s:
            yield CheckFinding(
                "failed",
                "NTP",
                f"{one} and {other} differ by {apart_s * 1000:,.1f} ms. Check both, and take the "
                "wrong one out of ntp in the session file.",
            )
