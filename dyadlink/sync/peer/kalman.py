"""A linear Kalman filter with scalar measurements. It knows nothing of clocks or networks."""

from dyadlink.signals import Floats


class KalmanFilter:
    """The estimate of a state x, (n,), and its covariance P, (n, n).

    A measurement is z = h x + noise, for a `row` h of shape (n,). No method changes an array in
    place, so a caller may keep `state` and `covariance`.
    """

    def __init__(self, state: Floats, covariance: Floats) -> None:
        self.state = state
        self.covariance = covariance

    def predict(self, dynamics: Floats, process_noise: Floats) -> None:
        """x <- F x and P <- F P F' + Q, for the transition F = I + `dynamics`."""
        self.state = self.state + dynamics.dot(self.state)
        left = self.covariance + dynamics.dot(self.covariance)  # F P
        self.covariance = left + left.dot(dynamics.T) + process_noise

    def innovation(self, row: Floats, measured: float) -> float:
        """Returns z - h x: the measurement less its prediction."""
        return measured - float(row.dot(self.state))

    def variance(self, row: Floats) -> float:
        """Returns h P h': the variance of that prediction."""
        return float(row.dot(self.covariance).dot(row))

    def update(self, row: Floats, measured: float, noise_variance: float) -> None:
        """x <- x + K (z - h x) and P <- P - K h P, for the gain K = P h' / (h P h' + R)."""
        cross = self.covariance.dot(row)  # P h'
        total = float(row.dot(cross)) + noise_variance
        self.state = self.state + cross * (self.innovation(row, measured) / total)
        self.covariance = self.covariance - cross[:, None] * cross / total

    def disturb(self, index: int, std: float, mean: float = 0.0) -> None:
        """Allows for a change of one state variable, with this mean and standard deviation."""
        self.state = self.state.copy()
        self.state[index] += mean
        self.covariance = self.covariance.copy()
        self.covariance[index, index] += std**2
