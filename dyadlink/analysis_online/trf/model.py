"""One streaming temporal response function (TRF).

A TRF is a linear model from the recent past of some audio features to each EEG or MEG channel
(Crosse et al. 2016, Front Hum Neurosci 10, 604). It is fitted by exponentially weighted ridge
regression: see `ridge`. It is scored prequentially (Dawid 1984, J R Stat Soc A 147, 278): every
sample is predicted before it is learned, so r is always of unseen data, and the same predictions
choose the ridge penalty without any cross-validation.

A sample goes through these stages:

1. `push` predicts it with the current weights, and keeps it as pending.
2. Once enough are pending, `update` scores them as one batch,
3. adds them to the ridge sums,
4. and solves for new weights.
"""

import copy
import math
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from dyadlink.analysis_online.trf.ridge import MIN_COVERAGE, RidgeSums
from dyadlink.analysis_online.trf.scoring import RELATIVE_ALPHAS, AlphaSearch, PredictionScore
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# A model is due for an update after this many new samples: 2 s.
BATCH_SAMPLES = 2 * GRID_SFREQ
# A model that has waited for its turn has more, and learning them at once would hold up a hop.
MAX_SAMPLES_PER_STEP = 288
# Up to this size one eigendecomposition serves every alpha. Above it, that would take many times
# as long as solving for the best alpha and one candidate.
MAX_FEATURES_FOR_ALL_ALPHAS = 256
# The best alpha moves quickly at first, and then slowly. So a large model tries a candidate in each
# of its first batches, and later in only one of so many.
N_EARLY_BATCHES = 30
LATER_CANDIDATE_EVERY = 4
# Weights learned from a pause are far too large for the speech that follows. Their predictions are
# shrunk once the features' energy is more than this many times what they were solved from.
MAX_ENERGY_RATIO = 2.0
# Any two slow signals correlate strongly in less time.
MIN_SCORED_S = 1.0

# (features, channels) for some indices into `RELATIVE_ALPHAS`.
_WeightsByAlpha: TypeAlias = Mapping[int, Floats]


@dataclass(frozen=True)
class FittedTrf:
    """A fitted TRF, and how well it has predicted data that it had not seen.

    Attributes:
        weights: (channels, lags) in the channel's unit per unit of envelope, or (channels, mel
            bands, lags) in the channel's unit per dB. A channel that had no data has zeros.
        lags_s: (lags,). Positive means that the brain follows the sound.
        alpha: the ridge penalty behind `weights`, as scikit-learn counts it.
        r_by_channel: (channels,) correlations of prediction and data; NaN with no data.
        seconds: how much data was predicted.
        r_error: the standard error of `r`.
        too_few_data: (channels,) marks those that had too few data for their weights to be trusted.
        had_start: whether it started from an earlier run's TRF.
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
        """The mean of `r_by_channel`, or None if too little has been scored."""
        scored = self.r_by_channel[np.isfinite(self.r_by_channel)]
        if not len(scored) or self.seconds < MIN_SCORED_S:
            return None
        return float(scored.mean())


class _TrfBatch(NamedTuple):
    """Samples that have been predicted, but not yet scored or learned."""

    features: Floats  # (samples, features)
    observed: Floats  # (samples, channels)
    predicted: Floats  # (samples, channels)
    targets: Floats  # (samples, channels): `observed` minus the starting point's prediction
    shrinkage: Floats  # (samples, 1): the factor that was on the learned part of `predicted`


def _concatenate(batches: list[_TrfBatch]) -> _TrfBatch:
    return _TrfBatch(*(np.concatenate(field) for field in zip(*batches, strict=True)))


class _Statistics:
    """All that a TRF accumulates from its batches: stages 2 and 3."""

    def __init__(self, n_features: int, n_channels: int, forgetting_factor: float) -> None:
        self.sums = RidgeSums(n_features, n_channels, forgetting_factor)
        self.alpha_search = AlphaSearch(n_channels, forgetting_factor)
        self.score = PredictionScore(n_channels)
        self.n_batches = 0
        # (features, targets) that are scored but not yet in `sums`, a step's worth each.
        self.unlearned: deque[tuple[Floats, Floats]] = deque()

    @property
    def alpha(self) -> float:
        """The best ridge penalty so far."""
        return float(RELATIVE_ALPHAS[self.alpha_search.best] * self.sums.mean_diagonal)

    def score_batch(self, batch: _TrfBatch, weights: _WeightsByAlpha) -> None:
        """Scores a batch that none of `weights` has learned, and queues it for learning."""
        self.n_batches += 1
        self.score.add(batch.predicted, batch.observed)
        if weights:
            self.alpha_search.evaluate(batch.features * batch.shrinkage, batch.targets, weights)
        n_steps = math.ceil(len(batch.features) / MAX_SAMPLES_PER_STEP)
        features = np.array_split(batch.features, n_steps)
        targets = np.array_split(batch.targets, n_steps)
        self.unlearned.extend(zip(features, targets, strict=True))

    def learn_one_step(self) -> None:
        features, targets = self.unlearned.popleft()
        self.sums.add(features, targets)


class StreamingTrf:
    """A ridge regression from lagged features to channels that predicts first, and then learns.

    Args:
        shape: That of the weights, with channels first and lags last.
        memory_s: A sample's weight falls to 1/e after this much further data. None never forgets.
        start: Weights to start from. The fit is shrunk towards them instead of towards zero.
        basis: Orthonormal (lags, fewer), which must span each feature's lagged values. The weights
            that predict are then solved within it, which is several times quicker. `result` is
            exact either way.

    `current` is the TRF that is predicting now, as of the last finished `update`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        memory_s: float | None = None,
        start: Floats | None = None,
        basis: Floats | None = None,
    ) -> None:
        n_channels = shape[0]
        n_features = math.prod(shape[1:])
        forgetting_factor = math.exp(-1 / (memory_s * GRID_SFREQ)) if memory_s else 1.0
        self._shape = shape
        self._n_features = n_features
        self._is_large = n_features > MAX_FEATURES_FOR_ALL_ALPHAS
        self._start: Floats | None = None  # (features, channels)
        if start is not None:
            self._start = start.reshape(n_channels, -1).T.astype(float)

        self._statistics = _Statistics(n_features, n_channels, forgetting_factor)
        self._basis = basis
        # The sums that the predicting weights are solved from.
        self._live_sums = self._statistics.sums
        if basis is not None:
            n_lags, n_components = basis.shape
            n_reduced = n_features // n_lags * n_components
            self._live_sums = RidgeSums(n_reduced, n_channels, forgetting_factor)

        self._weights: _WeightsByAlpha = {}  # what was learned, without `_start`
        self._pending: list[_TrfBatch] = []
        self._n_pending = 0  # samples
        # The features' energy that `_weights` were solved from, and what has come since.
        self._solved_energy = 0.0
        self._new_energy = 0.0
        self.current = self._describe(self._statistics, learned=None)

    @property
    def is_due(self) -> bool:
        """Whether enough samples are pending for an `update`."""
        return self._n_pending >= BATCH_SAMPLES

    def push(self, features: Floats, observed: Floats) -> Floats:
        """Returns the prediction of (samples, channels) from (samples, features), and keeps both.

        NaN in `observed` is neither scored nor learned. With no model yet, the prediction is NaN.
        """
        self._new_energy += float(np.vdot(features, features))
        shrinkage = self._shrinkage()
        from_start = np.zeros(observed.shape)
        if self._start is not None:
            from_start += features @ self._start

        if self._weights:
            weights = self._weights[self._statistics.alpha_search.best]
            predicted = from_start + (shrinkage * features).astype(np.float32) @ weights
        elif self._start is not None:
            predicted = from_start
        else:
            predicted = np.full(observed.shape, np.nan)

        shrinkages = np.full((len(features), 1), shrinkage)
        targets = observed - from_start
        self._pending.append(_TrfBatch(features, observed, predicted, targets, shrinkages))
        self._n_pending += len(features)
        return predicted

    def update(self) -> Iterator[None]:
        """Scores and learns the pending samples, and solves for new weights.

        This is a generator. A large model pauses before each slow step, so that the caller can
        spread the work across hops. `push` and `result` may be called during a pause.
        """
        batch_energy = self._new_energy
        batch = self._drain_pending()
        if batch:
            self._statistics.score_batch(batch, self._weights)
        while self._statistics.unlearned:
            if self._is_large:
                yield
            self._statistics.learn_one_step()
        if self._is_large:
            yield
        if batch and self._basis is not None:
            self._live_sums.add(_to_basis(batch.features, self._basis), batch.targets)
        if not self._live_sums.energy:
            return

        self._weights = yield from self._solve()
        self._solved_energy = self._statistics.sums.energy
        self._new_energy -= batch_energy
        best = self._weights[self._statistics.alpha_search.best]
        self.current = self._describe(self._statistics, best)

    def result(self) -> FittedTrf:
        """Returns the exact fit to every sample so far. Asking changes nothing that follows."""
        if not self._statistics.n_batches and not self._n_pending:
            return self.current
        statistics = copy.deepcopy(self._statistics)
        if self._pending:
            statistics.score_batch(_concatenate(self._pending), self._weights)
        while statistics.unlearned:
            statistics.learn_one_step()
        learned = statistics.sums.solve(statistics.alpha) if statistics.sums.energy else None
        return self._describe(statistics, learned)

    def _shrinkage(self) -> float:
        """Returns the factor, 0 to 1, on the learned weights: see `MAX_ENERGY_RATIO`."""
        energy = self._solved_energy + self._new_energy
        if not energy:
            return 0.0
        return min(1.0, MAX_ENERGY_RATIO * self._solved_energy / energy)

    def _drain_pending(self) -> _TrfBatch | None:
        if not self._pending:
            return None
        batch = _concatenate(self._pending)
        self._pending = []
        self._n_pending = 0
        return batch

    def _solve(self) -> Generator[None, None, _WeightsByAlpha]:
        """Returns new weights: for every alpha or, in a large model, for one or two."""
        alphas = RELATIVE_ALPHAS * self._statistics.sums.mean_diagonal
        solved = {}
        if self._is_large:
            for index in self._alphas_to_solve():
                solved[index] = yield from self._live_sums.solve_in_steps(alphas[index])
        else:
            solved = dict(enumerate(self._live_sums.solve_all(alphas)))
        if self._basis is None:
            return solved
        return {index: _from_basis(weights, self._basis) for index, weights in solved.items()}

    def _alphas_to_solve(self) -> list[int]:
        search = self._statistics.alpha_search
        n_batches = self._statistics.n_batches
        if n_batches <= N_EARLY_BATCHES or n_batches % LATER_CANDIDATE_EVERY == 0:
            return [search.best, search.next_candidate()]
        return [search.best]

    def _describe(self, statistics: _Statistics, learned: Floats | None) -> FittedTrf:
        """Returns the TRF of `learned` weights, (features, channels), plus the starting point."""
        weights = np.zeros((self._n_features, self._shape[0])) if learned is None else learned
        too_few_data = statistics.sums.coverage < MIN_COVERAGE
        if self._start is not None:
            weights = weights + self._start
            too_few_data &= ~self._start.any(axis=0)
        return FittedTrf(
            weights=weights.T.reshape(self._shape),
            lags_s=np.arange(1, self._shape[-1] + 1) / GRID_SFREQ,
            alpha=statistics.alpha,
            r_by_channel=statistics.score.correlation.r(),
            seconds=statistics.score.n_samples / GRID_SFREQ,
            r_error=statistics.score.standard_error(),
            too_few_data=too_few_data,
            had_start=self._start is not None,
        )


def _to_basis(features: Floats, basis: Floats) -> Floats:
    """Turns (samples, features * lags) into (samples, features * components)."""
    n_lags, _ = basis.shape
    components = features.reshape(-1, n_lags) @ basis
    return np.asarray(components).reshape(len(features), -1)


def _from_basis(weights: Floats, basis: Floats) -> Floats:
    """Turns (features * components, channels) into (features * lags, channels)."""
    _, n_components = basis.shape
    _, n_channels = weights.shape
    by_lag = basis.astype(np.float32) @ weights.reshape(-1, n_components, n_channels)
    return np.asarray(by_lag).reshape(-1, n_channels)
