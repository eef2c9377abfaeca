import numpy as np
import pytest

from dyadlink.sync.peer.clock import Interval
from dyadlink.sync.peer.kalman import KalmanFilter


def test_without_process_noise_the_filter_is_a_least_squares_line():
    rng = np.random.default_rng(1)
    times_s = np.arange(1.0, 31.0) / 2
    measured = 3 + 0.7 * times_s + rng.normal(0, 0.2, len(times_s))
    kalman = KalmanFilter(np.zeros(2), 1e6 * np.eye(2))
    for value in measured:
        kalman.predict(np.array([[0, 0.5], [0, 0]]), np.zeros((2, 2)))
        kalman.update(np.array([1.0, 0.0]), value, 0.2**2)
    line, covariance = np.polyfit(times_s - times_s[-1], measured, 1, cov="unscaled")
    np.testing.assert_allclose(kalman.state, line[::-1], rtol=1e-6)
    np.testing.assert_allclose(kalman.covariance, 0.2**2 * covariance[::-1, ::-1], rtol=1e-6)


def test_a_random_walk_in_equal_noise_settles_at_the_golden_ratio():
    """The fixed point of the Riccati equation P = (P + 1) / (P + 2)."""
    kalman = KalmanFilter(np.zeros(1), np.eye(1))
    for _ in range(40):
        kalman.predict(np.zeros((1, 1)), np.eye(1))
        kalman.update(np.ones(1), 0.0, 1.0)
    assert kalman.variance(np.ones(1)) == pytest.approx((5**0.5 - 1) / 2, abs=1e-12)


def test_no_method_changes_an_array_that_the_smoother_may_have_kept():
    kalman = KalmanFilter(np.ones(2), np.eye(2))
    for change in (
        lambda: kalman.disturb(1, 3.0, mean=2.0),
        lambda: kalman.predict(np.eye(2, k=1), np.eye(2)),
        lambda: kalman.update(np.ones(2), 5.0, 1.0),
    ):
        kalman.state.flags.writeable = False
        kalman.covariance.flags.writeable = False
        change()


def test_a_disturbance_moves_one_variable_and_adds_to_its_variance():
    kalman = KalmanFilter(np.ones(2), np.eye(2))
    kalman.disturb(1, 3.0, mean=2.0)
    assert kalman.state.tolist() == [1, 3]
    assert kalman.covariance.tolist() == [[1, 0], [0, 10]]


def test_intervals_widen_and_intersect():
    assert Interval(1, 2).widen(-0.5, 3) == Interval(0.5, 5)
    assert Interval(1, 4).intersect(Interval(2, 9)) == Interval(2, 4)
    assert Interval().widen(-1, 1).intersect(Interval(upper_s=3)) == Interval(-np.inf, 3)
