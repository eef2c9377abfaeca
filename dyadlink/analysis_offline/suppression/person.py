"""All that is worked out for one participant."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.analysis_offline.cleaning import CleaningLog
from dyadlink.analysis_offline.jobs import generator
from dyadlink.analysis_offline.phases import CHANNELS_AT_ONCE, phasors, plv
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.suppression import plan as paper
from dyadlink.analysis_offline.suppression.encoding import (
    N_LAGS,
    EncodingDesign,
    Points,
    cross_validate,
)
from dyadlink.analysis_offline.suppression.nulls import Nulls, Significance
from dyadlink.analysis_online.plan import LAGS
from dyadlink.analysis_online.speech.dialogue import UNKNOWN, DialogueStateTracker
from dyadlink.analysis_online.trf.conditions import FROM_OWN_VOICE, STATE_OF
from dyadlink.errors import DyadlinkError
from dyadlink.signals import GRID_SFREQ, Channel, Floats, Phasors

STEP = round(paper.PREPARATION.sfreq / GRID_SFREQ)


class EncodingModel(NamedTuple):
    """Each has the bands first. The TRF is by channel, and by the feature's rows; then lags."""

    r: Floats
    alphas: Floats
    by_channel: Floats
    by_row: Floats


@dataclass(frozen=True)
class ParticipantModels:
    """`models` are by condition and feature, and `tests` by those and band.

    `lagged` is PLV as (lags, channels). A condition with too little data has only its `seconds`.
    """

    channels: tuple[Channel, ...]
    log: CleaningLog
    seconds: dict[str, float]
    models: dict[tuple[str, str], EncodingModel]
    tests: dict[tuple[str, str, str], Significance]
    lagged: dict[str, Floats]


def analyse(material: SessionData, name: str, plan: paper.SuppressionPlan) -> ParticipantModels:
    work = _ParticipantAnalysis(material, name, plan)
    settings = material.settings
    channels, log, points = material.step(("points", name), work.points)
    seconds = {condition: len(points[condition]) / GRID_SFREQ for condition in plan.conditions}
    enough = [condition for condition in seconds if seconds[condition] >= paper.MIN_SECONDS]
    if not enough:
        raise DyadlinkError(
            f"No condition has {paper.MIN_SECONDS} s of usable data. Check the sounds and the "
            "turns, or give --conditions always."
        )
    found = ParticipantModels(channels, log, seconds, {}, {}, {})
    for condition in enough:
        own = points[condition]
        lagged = partial(work.lagged, condition, own)
        found.lagged[condition] = material.step(("lagged", name, condition), lagged)
        for feature in plan.features:
            fit = partial(work.fit, condition, feature, own)
            model = material.step(("model", name, condition, feature, plan.bands), fit)
            found.models[condition, feature] = model
            for band in plan.tested_bands if condition in paper.TESTED_CONDITIONS else ():
                key = (condition, feature, band)
                test = partial(work.test, *key, own, model.alphas[plan.bands.index(band)])
                draws = (plan.permutations, settings.seed)
                found.tests[key] = material.step(("test", name, *key, *draws), test)
    return found


class _ParticipantAnalysis:
    """Loads and filters nothing until a step that is not in the cache needs it."""

    def __init__(self, material: SessionData, name: str, plan: paper.SuppressionPlan) -> None:
        self._material = material
        self._name = name
        self._plan = plan

    def points(self) -> tuple[tuple[Channel, ...], CleaningLog, dict[str, Points]]:
        """Those in each condition, which must have held for all of the lags before."""
        material = self._material
        name = self._name
        cleaned = material.cleaned(name)
        speaking = material.speaking(name)
        usable = material.usable(name, cleaned)
        known = np.broadcast_to(usable, speaking.shape)
        is_own = np.array([True, False])
        states = DialogueStateTracker(is_own, N_LAGS).push(speaking & known, known)
        ever = DialogueStateTracker(is_own, N_LAGS).push(np.zeros(known.shape, bool), known)
        flags = {condition: states == state for condition, state in STATE_OF.items()}
        if material.dyad.people[name].spoken is None:
            flags |= dict.fromkeys(FROM_OWN_VOICE, np.zeros(len(states), bool))
        flags["always"] = ever != UNKNOWN
        return cleaned.channels, cleaned.log, {c: np.flatnonzero(f) for c, f in flags.items()}

    def fit(self, condition: str, feature: str, points: Points) -> EncodingModel:
        fit = cross_validate(
            EncodingDesign(self._stimulus(condition, feature), self._targets, points)
        )
        trfs = (fit.weights.mean(axis=axis).astype(np.float32) for axis in (2, 1))
        return EncodingModel(fit.r.mean(axis=0), fit.alphas.T, *trfs)

    def test(
        self, condition: str, feature: str, band: str, points: Points, alphas: Floats
    ) -> Significance:
        targets = self._targets[:, [self._plan.bands.index(band)]]
        design = EncodingDesign(self._stimulus(condition, feature), targets, points)
        address = (self._material.source.name, self._name, condition, feature, band)
        rng = generator(self._material.settings.seed, *address)
        return Nulls(design, alphas).significance(self._plan.permutations, rng)

    def lagged(self, condition: str, points: Points) -> Floats:
        """At a positive lag the brain follows the sound."""
        (sound,) = phasors(self._stimulus(condition, "envelope"), paper.BANDS["theta"])
        points = points[points - LAGS[0] < len(sound)]
        return plv(sound[points - LAGS[:, None]], self._theta[:, points])

    def _stimulus(self, condition: str, feature: str) -> Floats:
        person = self._material.dyad.people[self._name]
        voices = [person.spoken] if condition in FROM_OWN_VOICE and person.spoken else person.heard
        return self._material.feature(voices, feature)

    @cached_property
    def _theta(self) -> Phasors:
        data = self._material.cleaned(self._name).data
        return phasors(data, paper.BANDS["theta"], paper.PREPARATION.sfreq)[:, ::STEP].copy()

    @cached_property
    def _targets(self) -> Floats:
        data = self._material.cleaned(self._name).data
        n_points = self._material.dyad.n_points
        targets = np.empty((n_points, len(self._plan.bands), len(data)), np.float32)
        for first in range(0, len(data), CHANNELS_AT_ONCE):
            rows = slice(first, first + CHANNELS_AT_ONCE)
            for at, band in enumerate(self._plan.bands):
                edges = (paper.PREPARATION.sfreq, *paper.BANDS[band])
                own = mne.filter.filter_data(
                    data[rows].astype(float), *edges, pad="edge", **paper.FILTER
                )
                targets[:, at, rows] = own[:, ::STEP][:, :n_points].T
        return targets
