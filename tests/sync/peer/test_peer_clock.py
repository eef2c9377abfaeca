import numpy as np
import pytest

from dyadlink.sync.peer.clock import ClockEstimate, ClockProbe, PeerClock
from dyadlink.sync.session_clock import RunInterval, SessionClock


def peer_time(local_s):
    return local_s + 5000 + 80e-6 * local_s


def track(seconds, trips_ms, is_down=lambda now_s: False):
    """Probes ten times a second, and yields (time, estimate) every half second."""
    clock = PeerClock()
    for step in range(seconds * 10):
        now_s = step / 10
        out_s, back_s = np.array(trips_ms(now_s)) / 1000
        if not is_down(now_s):
            there_s = now_s - 0.0002 - back_s
            clock.add(
                ClockProbe(there_s - out_s, peer_time(there_s), peer_time(there_s + 2e-4), now_s)
            )
        if step % 5 == 0 and (estimate := clock.estimate(now_s)):
            yield now_s, estimate


def jittery(seed, extra_ms=lambda now_s: 0):
    rng = np.random.default_rng(seed)
    return lambda now_s: 15 + rng.uniform(-2, 2, 2) + extra_ms(now_s)


def error_s(now_s, estimate):
    return abs(now_s + estimate.offset_s - peer_time(now_s))


@pytest.fixture(scope="module")
def estimates():
    return list(track(200, jittery(1)))


def test_offset_and_rate_are_found_through_2_ms_of_jitter(estimates):
    assert max(error_s(*pair) for pair in estimates) < 0.0005
    assert max(error_s(*pair) for pair in estimates if pair[0] > 60) < 0.0001
    assert estimates[-1][1].drift_ppm == pytest.approx(80, abs=1.5)


def test_the_bound_is_about_half_the_round_trip_and_holds_on_a_one_sided_path():
    for now_s, estimate in track(40, jittery(2, lambda now_s: np.array([13, -13]))):
        assert 0.012 < error_s(now_s, estimate) <= estimate.bound_s < 0.016


def test_an_estimate_ages_and_its_bound_grows_while_no_probe_returns():
    pairs = dict(track(130, jittery(4), is_down=lambda now_s: now_s > 70))
    assert pairs[129.5].age_s == pytest.approx(59.5)
    assert pairs[129.5].bound_s > pairs[70].bound_s + 0.0001
    assert error_s(129.5, pairs[129.5]) < 0.0003


def test_impossible_probes_give_no_estimate():
    clock = PeerClock()
    for at in range(50):
        clock.add(ClockProbe(at, 7, 9, at + 0.01))
        clock.add(ClockProbe(at, np.nan, 9, at + 0.01))
    assert clock.estimate(50) is None


def started(first):
    clock = SessionClock(is_reference=False)
    clock.track(first[1], first[0])
    clock.span = RunInterval(0, 0, np.inf)
    return clock


@pytest.mark.parametrize("late_s", [0, 0.3, 20])
def test_session_time_has_no_step_however_late_samples_are_converted(estimates, late_s):
    clock = started(estimates[0])
    local_s = []
    session_s = []
    for now_s, estimate in estimates[1:120]:
        local_s.append(now_s - late_s - np.arange(500)[::-1] / 1000)
        session_s.append(clock.to_session(local_s[-1]))
        clock.track(estimate, now_s)
    local_s = np.concatenate(local_s)
    session_s = np.concatenate(session_s)
    assert abs(np.diff(session_s) - 0.001).max() < 0.7e-6
    assert abs(session_s - peer_time(local_s))[-10_000:].max() < 0.0003
    assert abs(clock.to_local(session_s) - local_s).max() < 1e-8
    assert clock.to_session(float(local_s[1234])) == pytest.approx(session_s[1234], abs=1e-9)


def test_a_correction_of_50_ms_backwards_is_slewed_at_500_ppm():
    clock = started((0.0, ClockEstimate(5000, 0, 0, 0, 0)))
    clock.track(ClockEstimate(4999.95, 0, 0, 0, 0), 10.0)
    local_s = np.arange(120.0)
    session_s = clock.to_session(local_s)
    assert np.diff(session_s).min() == pytest.approx(1 - 500e-6, abs=1e-9)
    assert (session_s - local_s)[[10, -1]] == pytest.approx([5000, 4999.95], abs=1e-9)


def test_before_the_start_a_better_estimate_is_taken_at_once():
    clock = SessionClock(is_reference=False)
    assert not clock.ready
    for now_s, offset_s in [(0.0, 5000), (1.0, 5003)]:
        clock.track(ClockEstimate(offset_s, 0, 0, 0, 0), now_s)
    assert clock.to_session(1.0) == 5004


def test_one_lucky_trip_at_the_start_does_not_shift_the_clock_permanently():
    trips = jittery(5, lambda now_s: np.array([-5 * (now_s == 1), 0]))
    assert error_s(*list(track(150, trips))[-1]) < 0.0001
