"""The streaming temporal response function: ridge regression that predicts first, then learns."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.trf.ridge import MIN_SHARE_SEEN, RidgeSums
from dyadlink.analysis_online.trf.scoring import RELATIVE_ALPHAS, AlphaSearch, PredictionScore
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# How much new data a model gathers before it is brought up to date.
BATCH = 2 * GRID_SFREQ
# A model that has waited for its turn has more, which at once would hold up a hop.
MAX_LEARNED_AT_ONCE = 288
# Up to here one eigendecomposition serves every regulariser. Above, it would take many times as
# long as solving for the best one and a rival.
MAX_FEATURES_FOR_ALL = 256
# The best regulariser moves quickly at first, and then slowly.
EARLY_BATCHES = 30
LATER_RIVAL_EVERY = 4
# Weights learned from a pause are far too large for the speech that follows. Once new sound has
# more energy than all that they were learned from, their predictions are scaled down.
TRUSTED_ENERGY_RATIO = 2.0
# Any two slow signals correlate strongly over less.
MIN_SCORED_S = 1.0


@dataclass(frozen=True)
class FittedTrf:
    """A fitted TRF, and how well it has predicted `seconds` of data that it had not seen.

    `weights` is (channels, lags) in the brain's unit per unit of envelope, or (channels, mel bands,
    lags) in the brain's unit per dB. `alpha` is the ridge penalty behind them, as scikit-learn
    counts it. `too_few_data` marks the channels that had too little; one that had none has zeros,
    and NaN in `r_by_channel`. `r_error` is the standard error of `r`.
    """

    weights: Floats
    lags_s: Floats
    alpha: float
    r_by_channel: Floats
    seconds: float
    r_error: float = math.nan
    too_few_data: Flags | None = None
    had_start: bool = False

    @cached_property
    def r(self) -> float | None:
        scored = self.r_by_channel[np.isfinite(self.r_by_channel)]
        return float(scored.mean()) if len(scored) and self.seconds >= MIN_SCORED_S else None


class _Unlearned(NamedTuple):
    """Each is (samples, something). `residual` is what the starting point leaves to be learned."""

    rows: Floats
    observed: Floats
    predicted: Floats
    residual: Floats
    trust: Floats


class StreamingTrf:
    """Ridge regression from lagged features to channels.

    `shape` is that of the weights, with channels first and lags last. They are shrunk towards
    `start`, or zero. What is `memory_s` of learned data ago counts for 1/e.

    With a `basis` of (lags, fewer) that spans the rows, the weights that predict are solved within
    it, which is several times quicker. `result` is exact either way.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        memory_s: float | None = None,
        start: Floats | None = None,
        basis: Floats | None = None,
    ) -> None:
        self._shape = shape
        n_channels = shape[0]
        self._n_features = math.prod(shape[1:])
        keep = math.exp(-1 / (memory_s * GRID_SFREQ)) if memory_s else 1.0
        self._start = None if start is None else start.reshape(n_channels, -1).T.astype(float)
        self._sums = RidgeSums(self._n_features, n_channels, keep)
        self._basis, self._live_sums = basis, self._sums
        if basis is not None:
            self._live_sums = RidgeSums(
                self._n_features // len(basis) * basis.shape[1], n_channels, keep
            )
        self._ladder = AlphaSearch(n_channels, keep)
        self._score = PredictionScore(n_channels)
        self._weights: dict[int, Floats] = {}
        self._unlearned: list[_Unlearned] = []
        self._judged: list[tuple[Floats, Floats]] = []
        self._waiting = 0
        self._batches = 0
        self._energy_solved = 0.0
        self._energy_since = 0.0
        self.current = self._describe(None)

    @property
    def is_due(self) -> bool:
        return self._waiting >= BATCH

    def push(self, rows: Floats, observed: Floats) -> Floats:
        """Predicts (samples, channels) from (samples, features), and keeps both to learn from.

        NaN in `observed` is neither scored nor learned. With no model yet, the prediction is NaN.
        """
        self._energy_since += float(np.vdot(rows, rows))
        energy = self._energy_solved + self._energy_since
        trust = min(1.0, TRUSTED_ENERGY_RATIO * self._energy_solved / energy) if energy else 0.0
        given = 0.0 if self._start is None else rows @ self._start
        predicted = np.zeros(observed.shape) + given
        if self._weights:
            predicted += (trust * rows).astype(np.float32) @ self._weights[self._ladder.best]
        elif self._start is None:
            predicted[:] = np.nan
        trusts = np.full((len(rows), 1), trust)
        self._unlearned.append(_Unlearned(rows, observed, predicted, observed - given, trusts))
        self._waiting += len(rows)
        return predicted

    def update(self) -> Iterator[None]:
        """Learns and solves, pausing between the slow steps. `push` may be called meanwhile."""
        energy = self._energy_since
        batch = self._judge()
        is_large = self._n_features > MAX_FEATURES_FOR_ALL
        while self._judged:
            if is_large:
                yield
            self._sums.add(*self._judged.pop(0))
        if is_large:
            yield
        if batch and self._basis is not None:
            rows = batch.rows.reshape(-1, len(self._basis)) @ self._basis
            self._live_sums.add(rows.reshape(len(batch.rows), -1), batch.residual)
        if not self._live_sums.energy:
            return
        alphas = RELATIVE_ALPHAS * self._sums.mean_diagonal
        if not is_large:
            weights = dict(enumerate(self._live_sums.solve_all(alphas)))
        else:
            rungs = [self._ladder.best]
            weights = {}
            if self._batches <= EARLY_BATCHES or not self._batches % LATER_RIVAL_EVERY:
                rungs.append(self._ladder.rival())
            for rung in rungs:
                weights[rung] = yield from self._live_sums.solve_in_steps(alphas[rung])
        self._weights = {rung: self._by_lag(solved) for rung, solved in weights.items()}
        self._energy_solved, self._energy_since = self._sums.energy, self._energy_since - energy
        self.current = self._describe(self._weights[self._ladder.best])

    def result(self) -> FittedTrf:
        """The exact fit to everything so far. Asking changes nothing that follows."""
        if not self._batches and not self._waiting:
            return self.current
        model = copy.copy(self)
        model._sums, model._ladder, model._score = copy.deepcopy(
            (self._sums, self._ladder, self._score)
        )
        model._judged = list(self._judged)
        model._judge()
        for piece in model._judged:
            model._sums.add(*piece)
        return model._describe(model._sums.solve(model._alpha()) if model._sums.energy else None)

    def _judge(self) -> _Unlearned | None:
        """Scores what has come since the last time, after which it may be learned."""
        if not self._unlearned:
            return None
        batch = _Unlearned(*map(np.concatenate, zip(*self._unlearned, strict=True)))
        self._unlearned = []
        self._waiting = 0
        self._batches += 1
        self._score.add(batch.predicted, batch.observed)
        if self._weights:
            self._ladder.judge(batch.rows * batch.trust, batch.residual, self._weights)
        n = math.ceil(len(batch.rows) / MAX_LEARNED_AT_ONCE)
        self._judged += zip(
            np.array_split(batch.rows, n), np.array_split(batch.residual, n), strict=True
        )
        return batch

    def _by_lag(self, weights: Floats) -> Floats:
        if self._basis is None:
            return weights
        by_feature = weights.reshape(-1, self._basis.shape[1], weights.shape[1])
        return np.asarray(self._basis.astype(np.float32) @ by_feature).reshape(self._n_features, -1)

    def _alpha(self) -> float:
        return float(RELATIVE_ALPHAS[self._ladder.best] * self._sums.mean_diagonal)

    def _describe(self, learned: Floats | None) -> FittedTrf:
        weights = np.zeros((self._n_features, self._shape[0])) if learned is None else learned
        too_few_data = self._sums.share_seen < MIN_SHARE_SEEN
        if self._start is not None:
            weights = weights + self._start
            too_few_data = too_few_data & ~self._start.any(axis=0)
        return FittedTrf(
            weights=weights.T.reshape(self._shape),
            lags_s=np.arange(1, self._shape[-1] + 1) / GRID_SFREQ,
            alpha=self._alpha(),
            r_by_channel=self._score.correlation.r(),
            seconds=self._score.samples / GRID_SFREQ,
            r_error=self._score.standard_error(),
            too_few_data=too_few_data,
            had_start=self._start is not None,
        )
