import math
import socket
import time

import numpy as np
import pytest

from dyadlink.config.value_types import Address
from dyadlink.runtime.clock import now
from dyadlink.sync.utc import ntp
from dyadlink.sync.utc.estimate import best_utc
from dyadlink.sync.utc.ntp import NoReadingError, NtpPollInterval, NtpServer
from rig.time_servers import CHRONYD, NEEDS_CHRONYD, ScriptedServer, chronyd

needs_chronyd = pytest.mark.skipif(not CHRONYD, reason=NEEDS_CHRONYD)


def ask(port):
    return NtpServer(Address("127.0.0.1", port)).query()


def true_offset_s():
    """UTC less the monotonic clock, from the closest of several pairs of reads."""
    reads = [(now(), time.time_ns() / 1e9, now()) for _ in range(20)]
    before_s, wall_s, after_s = min(reads, key=lambda read: read[2] - read[0])
    return wall_s - (before_s + after_s) / 2


@needs_chronyd
@pytest.mark.parametrize("wall_ahead_s", [0, -3600, 86_400])
def test_chronyd_gives_utc_to_a_millisecond_whatever_the_wall_clock_says(monkeypatch, wall_ahead_s):
    monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9 + wall_ahead_s)
    with chronyd() as port:
        readings = [ask(port) for _ in range(30)]
    for reading in readings:
        assert reading.stratum == 3
        assert abs(reading.utc_offset_s - true_offset_s()) <= reading.bound_s
    assert min(reading.bound_s for reading in readings) < 0.001


@needs_chronyd
@pytest.mark.parametrize("step_s", [-5, 5])
@pytest.mark.parametrize("at_read", [1, 2, 3])
def test_a_wall_clock_step_during_a_request_gives_the_right_time_or_none(
    monkeypatch, step_s, at_read
):
    reads = iter(range(100))
    with chronyd() as port, monkeypatch.context() as patch:
        patch.setattr(
            time, "time", lambda: time.time_ns() / 1e9 + step_s * (next(reads) >= at_read)
        )
        if step_s < 0:
            with pytest.raises(NoReadingError, match="does not match"):
                ask(port)
        reading = ask(port)
    assert abs(reading.utc_offset_s - true_offset_s()) <= reading.bound_s < 0.5


@needs_chronyd
def test_a_chronyd_that_has_no_time_is_refused():
    with chronyd(False) as port, pytest.raises(NoReadingError, match="not synchronised"):
        ask(port)


@pytest.mark.parametrize(
    ("faults", "said", "kiss"),
    [
        ({"stratum": 0, "code": b"RATE"}, "code RATE", "RATE"),
        ({"stratum": 0, "leap": 3, "code": b"DENY"}, "code DENY", "DENY"),
        ({"stratum": 0, "code": b"DENY", "origin": 7 << 60}, "does not match", ""),
        ({"stratum": 0, "code": b"\xff\x1b[0"}, "not synchronised", ""),
        ({"stratum": 16}, "not synchronised", ""),
        ({"leap": 3}, "not synchronised", ""),
        ({"mode": 3}, "other than a server's reply", ""),
        ({"received": 0}, "no time in it", ""),
        ({"sent": 0}, "no time in it", ""),
        ({"origin": 0}, "does not match", ""),
        ({"held_s": 5}, "round trip of -", ""),
        ({"held_s": -0.01}, "round trip", ""),
        ({"dispersion_s": 3}, "only to 3 s", ""),
        ({"size": 47}, "no NTP reply", ""),
    ],
)
def test_a_reply_that_ntplib_would_pass_is_refused(faults, said, kiss):
    with ScriptedServer(**faults) as server, pytest.raises(NoReadingError, match=said) as refusal:
        ask(server.port)
    assert refusal.value.kiss == kiss


def test_silence_and_an_unknown_name_are_told_apart(monkeypatch):
    monkeypatch.setattr(ntp, "TIMEOUT_S", 0.05)
    with ScriptedServer(size=0) as server, pytest.raises(NoReadingError, match="does not answer"):
        ask(server.port)

    def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(NoReadingError, match="cannot be looked up"):
        ask(server.port)


@pytest.mark.parametrize("ahead_s", [0.25, 20 * 365 * 86_400])
def test_version_4_is_spoken_and_a_planted_offset_found_also_after_2036(ahead_s):
    with ScriptedServer(ahead_s, dispersion_s=0.125) as server:
        reading = ask(server.port)
    assert server.requests[0][0] == 4 << 3 | 3
    assert abs(reading.utc_offset_s - true_offset_s() - ahead_s) <= reading.bound_s - 0.124


def requests_s(host, failure=None):
    pace = NtpPollInterval(host)
    times_s = [0.0]
    while times_s[-1] < 4.5 * 3600:
        pace.record_request(times_s[-1], failure)
        times_s.append(pace.due_s)
    return np.diff(times_s).tolist()


def test_servers_are_asked_politely():
    assert requests_s("time.example.org")[:5] == [16, 16, 16, 64, 64]
    assert requests_s("carpool.ntp.org.example")[0] == 16
    assert requests_s("a", NoReadingError("is silent"))[:6] == [16, 32, 64, 512, 1024, 1024]
    assert requests_s("a", NoReadingError("", "RATE"))[:3] == [128, 256, 512]
    for kiss in ("DENY", "RSTR"):
        assert requests_s("a", NoReadingError("", kiss)) == [math.inf]
    for host in ("pool.ntp.org", "2.Debian.Pool.NTP.org."):
        assert set(requests_s(host) + requests_s(host, NoReadingError("is silent"))) == {1800}


def readings(seed, every_s, ahead_s=0.0):
    """(3, n) of a clock that is 80 ppm off, over a path of 5 ms and 2 ms of queueing each way."""
    timestamps_s = np.arange(0, 4.5 * 3600, every_s)
    out_s, back_s = 0.005 + np.random.default_rng(seed).exponential(0.002, (2, len(timestamps_s)))
    offsets_s = true_utc_s(timestamps_s) - timestamps_s + ahead_s + (out_s - back_s) / 2
    return np.array([timestamps_s, offsets_s, (out_s + back_s) / 2])


def true_utc_s(local_s):
    return 1.8e9 + local_s * (1 + 80e-6)


@pytest.mark.parametrize(("every_s", "limit_s"), [(64, 0.014), (1800, 0.05), (20_000, 9)])
def test_utc_between_readings_is_within_its_bound(every_s, limit_s):
    known = readings(1, every_s)
    for local_s in np.linspace(-10, 4 * 3600, 200):
        unix_s, bound_s = best_utc(local_s, *known)
        assert abs(unix_s - true_utc_s(local_s)) <= bound_s < limit_s


def test_a_suspension_of_ours_does_not_bend_the_rate():
    known = readings(2, 64)
    known[1, known[0] > 1000] += 0.5
    unix_s, bound_s = best_utc(30, *known)
    assert abs(unix_s - true_utc_s(30)) <= bound_s < 0.03


@pytest.mark.parametrize(("aheads_s", "limit_s"), [((1, 0, 0), 0.012), ((1, 0), 1.03)])
def test_a_wrong_server_is_outvoted_or_else_widens_the_bound(aheads_s, limit_s):
    known = [readings(seed, 64, ahead_s) for seed, ahead_s in enumerate(aheads_s)]
    known[0][2] /= 10  # the wrong one has the smallest error bound
    servers = np.repeat(np.arange(len(known)), known[0].shape[1])
    unix_s, bound_s = best_utc(5000, *np.hstack(known), servers)
    assert abs(unix_s - true_utc_s(5000)) <= bound_s < limit_s
