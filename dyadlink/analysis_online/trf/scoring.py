"""Judges predictions of unseen data. Arrays are (samples, channels), and NaN is left out."""

import math

import numpy as np

from dyadlink.signals import Floats

# Regularisers, as multiples of the mean of the diagonal of XᵀX. Being relative, they suit volts
# and teslas alike, and any microphone's gain.
RELATIVE_ALPHAS = np.logspace(-2, 3, 11)
# Few data need a heavy one.
FIRST_RUNG = 8
# Fewer blocks say too little about their own scatter.
MIN_BLOCKS = 5


class RunningCorrelation:
    """Pearson's r for each channel. Each `add` multiplies all that came before by `keep`."""

    def __init__(self, n_channels: int, keep: float = 1.0) -> None:
        self._sums: Floats = np.zeros((6, n_channels))
        self._keep = keep

    def add(self, predicted: Floats, observed: Floats) -> Floats:
        """Gives this block's own count and sums of x, y, xx, yy and xy."""
        terms = np.empty((6, *observed.shape))
        terms[0] = 1
        terms[1] = predicted
        terms[2] = observed
        np.square(terms[1:3], out=terms[3:5])
        np.multiply(terms[1], terms[2], out=terms[5])
        if (missing := np.isnan(terms[5])).any():
            terms[:, missing] = 0
        block: Floats = terms.sum(axis=1)
        self._sums = self._keep * self._sums + block
        return block

    def power(self) -> Floats:
        """The mean square of what was observed."""
        return np.asarray(self._sums[4] / np.where(self._sums[0] > 0, self._sums[0], np.nan))

    def r(self) -> Floats:
        n, x, y, xx, yy, xy = self._sums
        spread = np.sqrt(np.maximum((n * xx - x * x) * (n * yy - y * y), 0))
        return np.asarray((n * xy - x * y) / np.where(spread > 0, spread, np.nan))


class PredictionScore:
    """r since the start, with a standard error for its mean over channels.

    Neighbouring samples and channels are far from independent, but blocks of seconds nearly are,
    so the error comes from how the blocks scatter.
    """

    def __init__(self, n_channels: int) -> None:
        self.correlation = RunningCorrelation(n_channels)
        self.samples = 0
        self._blocks = 0
        self._totals = np.zeros(3)
        self._products = np.zeros((2, 2))

    def add(self, predicted: Floats, observed: Floats) -> None:
        block = self.correlation.add(predicted, observed)
        self.samples += int((~np.isnan(predicted[:, 0])).sum())
        power = self.correlation.power()
        if (live := power > 0).any():
            self._blocks += 1
            xx, yy, xy = totals = (block[3:, live] / power[live]).mean(axis=1)
            actual_and_most = [xy, math.sqrt(xx * yy)]
            self._totals += totals
            self._products += np.outer(actual_and_most, actual_and_most)

    def standard_error(self) -> float:
        xx, yy, xy = self._totals
        if self._blocks < MIN_BLOCKS or not xx * yy:
            return math.nan
        residual = np.array([1, -xy / math.sqrt(xx * yy)])
        scatter = max(0.0, residual @ self._products @ residual)
        return math.sqrt(scatter / (xx * yy) * self._blocks / (self._blocks - 1))


class AlphaSearch:
    """Finds the rung of `RELATIVE_ALPHAS` that predicts best, by comparing neighbours."""

    def __init__(self, n_channels: int, keep: float = 1.0) -> None:
        self.best = FIRST_RUNG
        self._keep = keep
        self._samples = 0.0
        self._direction = -1
        self._error_steps = np.zeros((len(RELATIVE_ALPHAS) - 1, n_channels))
        self._power = np.zeros(n_channels)

    def rival(self) -> int:
        """The neighbour to try next: onward after a change, and otherwise the other one."""
        if not 0 <= self.best + self._direction < len(RELATIVE_ALPHAS):
            self._direction *= -1
        return self.best + self._direction

    def judge(self, rows: Floats, targets: Floats, weights: dict[int, Floats]) -> None:
        """`weights` has (features, channels) for some adjacent rungs, among them the best."""
        known = ~np.isnan(targets)
        targets = np.where(known, targets, 0)
        old = self._keep ** len(rows)
        self._samples = old * self._samples + len(rows)
        # Later errors count for more: early on, every light regulariser does badly.
        power = np.einsum("sc,sc->c", targets, targets)
        self._power = old * self._power + self._samples * power
        self._error_steps *= old
        if len(rungs := sorted(weights)) < 2 or not (live := self._power > 0).any():
            return
        # In units of each channel's own size, squares fit single precision, in teslas too.
        unit = np.sqrt(np.where(power > 0, power, 1))
        scale = (known / unit).astype(np.float32)
        scaled = (targets / unit).astype(np.float32)
        single = rows.astype(np.float32)
        misses = (single @ weights[rung] * scale - scaled for rung in rungs)
        errors = np.array([np.einsum("sc,sc->c", miss, miss) for miss in misses])
        steps = self._error_steps[rungs[0] : rungs[-1]]
        steps += self._samples * power * np.diff(errors, axis=0)
        climb = (steps[:, live] / self._power[live]).sum(axis=1)
        best = rungs[0] + int(np.cumsum([0, *climb]).argmin())
        self._direction *= -1 if best == self.best else 1
        self.best = best
