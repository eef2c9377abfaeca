"""Analyses one participant: their encoding models, the tests against chance, and lagged PLV."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import mne
import numpy as np

from dyadlink.analysis_offline.cleaning import CleaningLog
from dyadlink.analysis_offline.common_channels import Cap
from dyadlink.analysis_offline.jobs import seeded_rng
from dyadlink.analysis_offline.phases import CHANNELS_AT_ONCE, phasors, plv
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.study import Points
from dyadlink.analysis_offline.suppression.conditions import condition_points, describe_shortage
from dyadlink.analysis_offline.suppression.encoding import (
    EncodingDesign,
    cross_validate,
    fit_comparable,
)
from dyadlink.analysis_offline.suppression.permutations import PermutationTest, Significance
from dyadlink.analysis_offline.suppression.plan import (
    BANDS,
    FILTER,
    MIN_SECONDS,
    PREPARATION,
    TESTED_CONDITIONS,
    ZERO_PHASE_FILTER,
    SuppressionPlan,
    TrfKind,
)
from dyadlink.analysis_online.plan import LAGS
from dyadlink.analysis_online.trf.conditions import CONDITIONS, FROM_OWN_VOICE
from dyadlink.errors import DyadlinkError
from dyadlink.signals import GRID_SFREQ, Floats, Phasors

# From the cleaned data's sampling rate to the grid's, once they are band-passed.
DECIMATION = round(PREPARATION.sfreq / GRID_SFREQ)


class TrfMeans(NamedTuple):
    """A TRF, averaged in two ways. A feature has rows, as mel has 16."""

    by_channel: Floats  # (bands, channels, lags), averaged across the feature's rows
    by_row: Floats  # (bands, rows, lags), averaged across the channels

    @classmethod
    def of(cls, weights: Floats) -> Self:
        """`weights` is (bands, channels, rows, lags)."""
        return cls(weights.mean(axis=2).astype(np.float32), weights.mean(axis=1).astype(np.float32))


class EncodingModel(NamedTuple):
    """One model's scores, averaged across the folds, and its TRF of each kind."""

    r: Floats  # (bands, channels)
    alphas: Floats  # (bands, folds)
    trfs: dict[TrfKind, TrfMeans]


class ModelKey(NamedTuple):
    """Names a model that is tested against chance."""

    condition: str
    feature: str
    band: str


@dataclass(frozen=True)
class ParticipantModels:
    """One participant's results. A condition with too little data has only its `seconds`.

    `models` are by condition and feature. `lagged_plv` is by condition, as (lags, channels).
    """

    channels: Cap
    log: CleaningLog
    seconds: dict[str, float]
    models: dict[tuple[str, str], EncodingModel]
    tests: dict[ModelKey, Significance]
    lagged_plv: dict[str, Floats]

    def has(self, condition: str) -> bool:
        return condition in self.lagged_plv


class _ConditionPoints(NamedTuple):
    """The usable points of each condition, with what else is needed of the cleaned data."""

    channels: Cap
    log: CleaningLog
    by_condition: dict[str, Points]


def analyse(session: SessionData, name: str, plan: SuppressionPlan) -> ParticipantModels:
    """Analyses one participant. It runs in a worker, and each step is cached separately."""
    steps = _ParticipantSteps(session, name, plan)
    usable = session.cached(("points", name), _ConditionPoints, steps.find_points)
    seconds = {
        condition: len(usable.by_condition[condition]) / GRID_SFREQ for condition in plan.conditions
    }
    conditions = [condition for condition in plan.conditions if seconds[condition] >= MIN_SECONDS]
    if not conditions:
        is_usable = session.usable(name, session.cleaned(name))
        raise DyadlinkError(describe_shortage(session, name, is_usable, plan))
    models = {}
    tests = {}
    lagged_plv = {}
    for condition in conditions:
        points = usable.by_condition[condition]
        measure = partial(steps.measure_lagged_plv, condition, points)
        lagged_plv[condition] = session.cached(("lagged", name, condition), np.ndarray, measure)
        for feature in plan.features:
            fit = partial(steps.fit, condition, feature, points)
            model = session.cached(
                ("model", name, condition, feature, plan.bands), EncodingModel, fit
            )
            models[condition, feature] = model
            if condition not in TESTED_CONDITIONS:
                continue
            for band in plan.tested_bands:
                tested = ModelKey(condition, feature, band)
                test = partial(steps.test, tested, points, model.alphas[plan.bands.index(band)])
                key = ("test", name, *tested, plan.permutations, session.settings.seed)
                tests[tested] = session.cached(key, Significance, test)
    return ParticipantModels(usable.channels, usable.log, seconds, models, tests, lagged_plv)


class _ParticipantSteps:
    """The steps of one participant's analysis.

    Nothing is loaded or filtered until a step that is not in the cache needs it.
    """

    def __init__(self, session: SessionData, name: str, plan: SuppressionPlan) -> None:
        self._session = session
        self._name = name
        self._plan = plan

    def find_points(self) -> _ConditionPoints:
        cleaned = self._session.cleaned(self._name)
        is_usable = self._session.usable(self._name, cleaned)
        by_condition = {
            condition: condition_points(self._session, self._name, is_usable, condition)
            for condition in CONDITIONS
        }
        return _ConditionPoints(cleaned.channels, cleaned.log, by_condition)

    def fit(self, condition: str, feature: str, points: Points) -> EncodingModel:
        """Fits and cross-validates one model, in every band."""
        design = EncodingDesign(self._stimulus(condition, feature), self._targets, points)
        fit = cross_validate(design)
        trfs = {
            TrfKind.CAUSAL: TrfMeans.of(fit.weights),
            TrfKind.ZERO_PHASE: TrfMeans.of(fit_comparable(design, self._zero_phase_targets)),
        }
        return EncodingModel(fit.r.mean(axis=0), fit.alphas.T, trfs)

    def test(self, model: ModelKey, points: Points, alphas: Floats) -> Significance:
        """Tests one band of a model against chance. `alphas` is (folds,)."""
        targets = self._targets[:, [self._plan.bands.index(model.band)]]
        design = EncodingDesign(self._stimulus(model.condition, model.feature), targets, points)
        rng = seeded_rng(self._session.settings.seed, self._session.source.name, self._name, *model)
        return PermutationTest(design, alphas).significance(self._plan.permutations, rng)

    def measure_lagged_plv(self, condition: str, points: Points) -> Floats:
        """Returns theta PLV with the envelope, as (lags, channels).

        At a positive lag the EEG or MEG follows the audio.
        """
        (envelope,) = phasors(self._stimulus(condition, "envelope"), BANDS["theta"])
        points = points[points - LAGS[0] < len(envelope)]  # negative lags look ahead
        return plv(envelope[points - LAGS[:, None]], self._theta_phasors[:, points])

    def _stimulus(self, condition: str, feature: str) -> Floats:
        """Returns (rows, points), of their own voice or of what they heard."""
        participant = self._session.dyad.participants[self._name]
        if condition in FROM_OWN_VOICE and participant.spoken:
            return self._session.feature([participant.spoken], feature)
        return self._session.feature(participant.heard, feature)

    @cached_property
    def _theta_phasors(self) -> Phasors:
        """(channels, points)."""
        data = self._session.cleaned(self._name).data
        return phasors(data, BANDS["theta"], PREPARATION.sfreq)[:, ::DECIMATION].copy()

    @cached_property
    def _targets(self) -> Floats:
        """(points, bands, channels): the cleaned data through each band's causal filter."""
        return self._band_pass(FILTER)

    @cached_property
    def _zero_phase_targets(self) -> Floats:
        return self._band_pass(ZERO_PHASE_FILTER)

    def _band_pass(self, options: dict[str, Any]) -> Floats:
        """Returns (points, bands, channels). `options` are MNE's arguments for the filters."""
        data = self._session.cleaned(self._name).data
        n_points = self._session.dyad.n_points
        targets = np.empty((n_points, len(self._plan.bands), len(data)), np.float32)
        for first in range(0, len(data), CHANNELS_AT_ONCE):
            picks = slice(first, first + CHANNELS_AT_ONCE)
            for index, band in enumerate(self._plan.bands):
                filtered = mne.filter.filter_data(
                    data[picks].astype(float),
                    PREPARATION.sfreq,
                    *BANDS[band],
                    pad="edge",
                    **options,
                )
                targets[:, index, picks] = filtered[:, ::DECIMATION][:, :n_points].T
        return targets
