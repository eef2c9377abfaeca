"""The line through a live source's last minute of stamps, against its count of samples."""

import math

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.device.jitter_model import LATE_WEIGHT, on_time_s, one_sidedness, robust_std
from dyadlink.sync.device.plausibility import MAX_RATE_RATIO, MIN_STEP_PERIODS

# The line goes through one level for each of this many stretches.
HISTORY = 240
# The shape of the noise is judged on this many stamps of each stretch. It changes slowly, so once
# it is known it is judged anew only now and then.
SHAPE_STAMPS = 16
SHAPE_EVERY = 16
# Real rates have been found 0.16 % from their label. A label can also be plainly wrong, so it
# never counts for more than a few seconds of stamps, and fades after the first stretches.
TYPICAL_RATE_ERROR = 0.002
MAX_LABEL_WEIGHT_S = 2.0
LABEL_STRETCHES = 8
REWEIGHTINGS = 3
# The newest stretches are on trial, and are left out of the fit. If they all lie to one side of
# it, they follow a step too small to show in single stamps.
TRIAL = 8
# With fewer stretches than this since the last step, the fit cannot spare them.
TRIAL_FROM = 24
NOISY_TRIAL_FROM = 80
STEP_SIGMAS = 8.0
# A break costs the engine a whole window, which a smaller step than this is not worth.
MIN_STEP_S = 0.0005


class LinearClockFit:
    """Sample `n` was taken at `origin_s + n * period_s`. A step moves it but keeps its rate."""

    def __init__(self, nominal_period_s: float) -> None:
        self.origin_s = 0.0
        self.period_s = self._nominal_period_s = nominal_period_s
        self.is_one_sided = False
        # For each stretch, the sample and the time of its median stamp and of its earliest.
        self._levels = np.zeros((0, 2, 2))
        self._parts = np.zeros(0, dtype=int)  # how many steps came before it
        self._stamps = np.zeros((0, 2, SHAPE_STAMPS))
        self._lines_s: Floats = np.zeros(0)  # the origin of the line through its part's levels
        self._part = 0
        self._learned = 0
        self._on_time_s = 0.0  # from the levels' line to the true one

    def times_s(self, samples: Floats) -> Floats:
        return self.origin_s + samples * self.period_s

    def step(self, by_s: float) -> None:
        self.origin_s += by_s
        self._part += 1

    def update(self, samples: Floats, stamps_s: Floats, jitter_s: float) -> float:
        """Takes one stretch of stamps. Gives the small step that they have confirmed, if any."""
        residuals_s = stamps_s - self.times_s(samples)
        centre = samples.mean()
        both = np.array([samples, stamps_s])
        middle = centre, self.origin_s + centre * self.period_s + np.median(residuals_s)
        levels = np.array([[middle, both[:, residuals_s.argmin()]]])
        some = np.full((2, SHAPE_STAMPS), np.nan)
        picked = both[:, :: math.ceil(len(samples) / SHAPE_STAMPS)]
        some[:, : picked.shape[1]] = picked
        self._levels = np.concatenate([self._levels[1 - HISTORY :], levels])
        self._stamps = np.concatenate([self._stamps[1 - HISTORY :], [some]])
        self._parts = np.append(self._parts[1 - HISTORY :], self._part)
        self._learned += 1

        step_s = self._fit(jitter_s)
        if step_s:
            self._part += 1
            self._parts[-TRIAL:] = self._part
            self._fit(jitter_s)
        elif self._learned < 4 * SHAPE_EVERY or not self._learned % SHAPE_EVERY:
            self._judge_shape(jitter_s)
        return step_s

    def _fit(self, jitter_s: float) -> float:
        """Fits the line. Gives how far the stretches on trial lie from it, if that is a step."""
        least_s = max(MIN_STEP_PERIODS * self.period_s, MIN_STEP_S)
        in_part = np.count_nonzero(self._parts == self._part)
        weights = used = np.ones(len(self._parts))
        used[-TRIAL:] = in_part < (TRIAL_FROM if jitter_s < least_s else NOISY_TRIAL_FROM)
        off_s, leverage = self._regress(weights, jitter_s)
        for _ in range(REWEIGHTINGS if self.is_one_sided else 0):
            weights = used * np.where(off_s > 0, LATE_WEIGHT, 1)
            off_s, _ = self._regress(weights, jitter_s)
        self.origin_s = float(self._lines_s[-1]) + self._on_time_s

        trial_s = off_s[-TRIAL:]
        if used[-1] or np.abs(trial_s).min() < least_s / 2:
            return 0.0
        step_s = float(np.median(trial_s) - np.median(off_s[:-TRIAL]))
        error_s = max(robust_std(off_s[:-TRIAL]), robust_std(trial_s)) * math.sqrt(
            1 / TRIAL + leverage
        )
        is_step = abs(step_s) > max(STEP_SIGMAS * error_s, least_s)
        return step_s if is_step and (trial_s / step_s > 0.5).all() else 0.0

    def _regress(self, weights: Floats, jitter_s: float) -> tuple[Floats, float]:
        """One rate, and an origin for each part. Gives each level's distance from its line, and
        the variance of the line at its end as a share of one level's.
        """
        samples, times_s = self._levels[:, int(self.is_one_sided)].T
        parts = self._parts - self._parts[0]
        excess_s = times_s - times_s[-1] - (samples - samples[-1]) * self._nominal_period_s
        totals = np.bincount(parts, weights)[parts]
        away = samples - np.bincount(parts, weights * samples)[parts] / totals
        excess_s -= np.bincount(parts, weights * excess_s)[parts] / totals
        # A few noisy levels say less about the rate than its label does.
        label_s = min(jitter_s / TYPICAL_RATE_ERROR, MAX_LABEL_WEIGHT_S)
        label_s *= min(1, LABEL_STRETCHES / len(samples))
        evidence = float(weights @ away**2) + (label_s / self._nominal_period_s) ** 2 or math.inf
        ratio = 1 + float(weights * away @ excess_s) / evidence / self._nominal_period_s
        self.period_s = min(max(ratio, 1 / MAX_RATE_RATIO), MAX_RATE_RATIO) * self._nominal_period_s
        off_s = excess_s - away * (self.period_s - self._nominal_period_s)
        self._lines_s = times_s - off_s - samples * self.period_s
        return off_s, float(1 / totals[-1] + away[-1] ** 2 / evidence)

    def _judge_shape(self, jitter_s: float) -> None:
        is_one_sided = one_sidedness(self._residuals_s()) > (0.1 if self.is_one_sided else 0.5)
        if is_one_sided != self.is_one_sided:
            self.is_one_sided = is_one_sided
            self._fit(jitter_s)
        self._on_time_s = on_time_s(self._residuals_s()) if is_one_sided else 0.0
        self.origin_s = float(self._lines_s[-1]) + self._on_time_s

    def _residuals_s(self) -> Floats:
        samples = self._stamps[:, 0]
        stamps_s = self._stamps[:, 1]
        residuals_s = stamps_s - self._lines_s[:, None] - samples * self.period_s
        return np.asarray(residuals_s[~np.isnan(residuals_s)])
