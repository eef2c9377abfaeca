"""The streaming temporal response function: ridge regression that predicts first, then learns."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dyadlink.signals import GRID_SFREQ, Flags, Floats

# Regularisers that run side by side, as multiples of the mean of the diagonal of XᵀX. Being
# relative, they suit volts and teslas alike.
RELATIVE_ALPHAS = np.logspace(-2, 2, 9)
SOLVE_EVERY_S = 2.0
# Weights learned from a pause are far too large for the speech that follows. A jump in the
# stimulus's energy raises the regulariser at once, before the prediction is made.
SOLVE_ON_ENERGY_RATIO = 1.25


@dataclass(frozen=True)
class Trf:
    """A fitted TRF and how well it has predicted data that it had not seen.

    `weights` is (channels, lags), in the brain's unit per unit of envelope, at `lags_s`. A channel
    that was never usable has zeros there, and NaN in `r_by_channel`.
    `alpha` is the ridge penalty behind them, as scikit-learn counts it.
    """

    weights: Floats
    lags_s: Floats
    alpha: float
    r_by_channel: Floats
    seconds: float

    @property
    def r(self) -> float | None:
        scored = self.r_by_channel[np.isfinite(self.r_by_channel)]
        return float(scored.mean()) if len(scored) else None


class Lagged:
    """Turns a stream of one feature into rows of its past, lag 1 first."""

    def __init__(self, n_lags: int) -> None:
        self._past: Floats = np.zeros(n_lags)

    def push(self, feature: Floats) -> Floats:
        """(samples, lags) for a feature of shape (samples,)."""
        joined = np.concatenate([self._past, feature])
        rows = sliding_window_view(joined[:-1], len(self._past))[:, ::-1]
        self._past = joined[len(feature) :]
        return np.ascontiguousarray(rows)


class StreamingTrf:
    """Ridge regression from lagged features to channels, from running sums."""

    def __init__(self, n_features: int, n_channels: int) -> None:
        self._xx = np.zeros((n_features, n_features))
        self._xy = np.zeros((n_features, n_channels))
        self._energy_missed = np.zeros(n_channels)
        self._learned = self._learned_at_solve = 0
        self._energy_at_solve = 0.0
        self._weights: Floats | None = None  # (alphas, features, channels)
        self._errors = np.zeros((len(RELATIVE_ALPHAS), n_channels))
        self._power = np.zeros(n_channels)
        self._score = RunningCorrelation(n_channels)

    def push(self, rows: Floats, brain: Floats, usable: Flags) -> None:
        """Scores, then learns, features (samples, features) against brain (channels, samples).

        A channel that is not `usable` is neither scored nor learned.
        """
        target = np.where(usable, brain.T, 0)
        xx = self._xx + rows.T @ rows
        energy = float(np.trace(xx))
        if self._learned >= SOLVE_EVERY_S * GRID_SFREQ and (
            self._learned - self._learned_at_solve >= SOLVE_EVERY_S * GRID_SFREQ
            or energy > SOLVE_ON_ENERGY_RATIO * self._energy_at_solve
        ):
            self._weights = self._solve(energy)
            self._learned_at_solve, self._energy_at_solve = self._learned, energy
        if self._weights is not None:
            self._judge((rows @ self._weights) * usable, target, usable)
        self._xx = xx
        self._xy += rows.T @ target
        self._energy_missed[~usable] += np.vdot(rows, rows)
        self._learned += len(rows)

    def result(self) -> Trf:
        """The fit to everything learned so far."""
        energy, best = float(np.trace(self._xx)), self._best()
        weights = self._solve(energy)
        return Trf(
            weights=np.zeros_like(self._xy).T if weights is None else weights[best].T,
            lags_s=np.arange(1, len(self._xx) + 1) / GRID_SFREQ,
            alpha=float(RELATIVE_ALPHAS[best] * energy / len(self._xx)),
            r_by_channel=self._score.r(),
            seconds=self._score.samples / GRID_SFREQ,
        )

    def _judge(self, predictions: Floats, target: Floats, usable: Flags) -> None:
        self._score.add(predictions[self._best()], target, usable)
        # Later errors count for more: early on, every light regulariser does badly.
        self._errors += self._learned * ((predictions - target) ** 2).sum(axis=1)
        self._power += self._learned * (target**2).sum(axis=0)

    def _best(self) -> int:
        scored = self._power > 0
        if not scored.any():
            return len(RELATIVE_ALPHAS) - 1
        return int((self._errors[:, scored] / self._power[scored]).sum(axis=1).argmin())

    def _solve(self, energy: float) -> Floats | None:
        if energy == 0:
            return None
        values, vectors = np.linalg.eigh(self._xx)
        alphas = RELATIVE_ALPHAS * energy / len(self._xx)
        # All channels share one XᵀX. Without this, one that was dead for half of the sound would
        # seem to respond half as strongly.
        learned = np.trace(self._xx)
        seen = learned - self._energy_missed
        xy = self._xy * np.divide(learned, seen, out=np.ones_like(seen), where=seen > 0)
        shrunk = (vectors.T @ xy) / (values + alphas[:, None])[:, :, None]
        return np.asarray(vectors @ shrunk)


class RunningCorrelation:
    """Pearson's r for each channel, over everything added."""

    def __init__(self, n_channels: int) -> None:
        self._sums = np.zeros((6, n_channels))
        self.samples = 0

    def add(self, x: Floats, y: Floats, usable: Flags) -> None:
        """Takes two arrays of (samples, channels)."""
        self._sums += np.sum([np.ones_like(x), x, y, x * x, y * y, x * y], axis=1) * usable
        self.samples += len(x)

    def r(self) -> Floats:
        n, x, y, xx, yy, xy = self._sums
        spread = np.sqrt(np.maximum((n * xx - x * x) * (n * yy - y * y), 0))
        return np.asarray((n * xy - x * y) / np.where(spread > 0, spread, np.nan))
