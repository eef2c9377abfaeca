"""The tests across participants: between conditions, of the mel TRF, and of left against right."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.analysis_offline import statistics
from dyadlink.analysis_offline.common_channels import CommonChannels
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.statistics import MIN_OBSERVATIONS, nanmean
from dyadlink.analysis_offline.suppression.participant import ModelKey, ParticipantModels
from dyadlink.analysis_offline.suppression.plan import TESTED_CONDITIONS, SuppressionPlan, TrfKind
from dyadlink.html.heads import Head
from dyadlink.html.topomaps import Scalp
from dyadlink.signals import Floats

CONTRASTS = (
    ("listening", "silence"),
    ("speaking", "silence"),
    ("listening", "speaking"),
    ("listening_overlap", "silence"),
    ("speaking_overlap", "silence"),
    ("listening_overlap", "speaking_overlap"),
)
# Along the last axis of a `Contrast`: the single channels, and their mean.
EACH_CHANNEL = slice(None, -1)
CHANNEL_MEAN = -1
TFCE_THRESHOLDS = {"start": 0, "step": 0.2}
# As in the paper.
ELECTRODES_PER_SIDE = 12
# In radii of the head as it is drawn. A channel nearer the midline is on neither side, and one
# further back is not frontal.
MIN_LATERAL_X = 0.05
MIN_FRONTAL_Y = 0.05


class Contrast(NamedTuple):
    """One condition's r against another's. The fields are columns of a table.

    Each is (features, bands, channels + 1): see `CHANNEL_MEAN`.
    """

    n: Floats
    difference: Floats
    wilcoxon_w: Floats
    p: Floats
    p_bonferroni: Floats
    cohens_d: Floats
    log10_bf10: Floats


class Lateralisation(NamedTuple):
    """Mean r on the left and on the right, with Wilcoxon's p. The fields are columns of a table."""

    electrodes_a_side: int
    left: float
    right: float
    p_participants: float
    p_electrodes: float


@dataclass(frozen=True)
class GroupModels:
    """All participants' results, by name, arranged on the common channels."""

    participants: dict[str, ParticipantModels]
    plan: SuppressionPlan
    channels: CommonChannels

    @property
    def conditions(self) -> list[str]:
        """The conditions for which anyone has a model."""
        return [condition for condition in self.plan.conditions if self.having(condition)]

    def having(self, condition: str) -> list[ParticipantModels]:
        return [one for one in self.participants.values() if one.has(condition)]

    def r(self, condition: str) -> Floats:
        """Returns (participants, features, bands, channels), with NaN where there is no model."""
        plan = self.plan
        shape = (len(self.participants), len(plan.features), len(plan.bands), len(self.channels))
        r = np.full(shape, np.nan)
        for index, one in enumerate(self.participants.values()):
            if one.has(condition):
                scores = np.array([one.models[condition, feature].r for feature in plan.features])
                r[index] = self.channels.arrange(scores, one.channels)
        return r

    def mean_trf(self, condition: str, feature: str, kind: TrfKind) -> Floats:
        """Returns the TRF averaged across participants, as (bands, channels, lags)."""
        trfs = []
        for one in self.having(condition):
            trf = one.models[condition, feature].trfs[kind].by_channel
            trfs.append(self.channels.arrange(trf, one.channels, axis=1))
        return nanmean(np.array(trfs))

    def mel_trfs(self, condition: str, band: str, kind: TrfKind) -> Floats:
        """Returns (participants, mel bands, lags), of those who have the condition."""
        index = self.plan.bands.index(band)
        models = [one.models[condition, "mel"] for one in self.having(condition)]
        return np.array([model.trfs[kind].by_row[index] for model in models])

    def mean_lagged_plv(self, condition: str) -> Floats:
        """Returns the PLV averaged across participants, as (lags, channels)."""
        plvs = [
            self.channels.arrange(one.lagged_plv[condition], one.channels)
            for one in self.having(condition)
        ]
        return nanmean(np.array(plvs))


@dataclass(frozen=True)
class SuppressionFindings:
    """The group's models, and the results of all tests across participants.

    `contrasts` are by two conditions. `tfce_p` is by condition and band and then by the kind of
    TRF, as (mel bands, lags).
    """

    group: GroupModels
    scalp: Scalp
    contrasts: dict[tuple[str, str], Contrast]
    tfce_p: dict[tuple[str, str], dict[TrfKind, Floats]]
    lateralisation: dict[ModelKey, Lateralisation]


def run_group_tests(group: GroupModels, seed: int, workers: Workers) -> SuppressionFindings:
    """Makes every test for which the group has models. Only TFCE is slow enough for the workers."""
    scalp = Scalp(group.channels.all)
    contrasts = {
        (one, other): contrast(group.r(one), group.r(other))
        for one, other in CONTRASTS
        if one in group.conditions and other in group.conditions
    }
    tfce_p = _test_mel_trfs(group, seed, workers)
    return SuppressionFindings(group, scalp, contrasts, tfce_p, _test_sides(group, scalp))


def contrast(one: Floats, other: Floats) -> Contrast:
    """Compares two conditions' r, each (participants, ..., channels), pair by pair."""
    n_channels = one.shape[-1]
    one = _append_channel_mean(one)
    other = _append_channel_mean(other)
    differences = one - other
    n = statistics.count_observations(differences)
    w, p = statistics.wilcoxon(differences)
    n_comparisons = np.full(n_channels + 1, n_channels)
    n_comparisons[CHANNEL_MEAN] = 1
    return Contrast(
        n=n,
        difference=nanmean(differences),
        wilcoxon_w=w,
        p=p,
        p_bonferroni=np.minimum(1, p * n_comparisons),
        cohens_d=statistics.cohens_d(one, other),
        log10_bf10=statistics.log10_bayes_factor(statistics.paired_t(differences), n),
    )


def tfce(trfs: Floats, permutations: int, seed: int) -> Floats:
    """Tests (participants, mel bands, lags) against zero, and returns p as (mel bands, lags).

    It is MNE's permutation test with threshold-free cluster enhancement (TFCE).
    """
    if len(trfs) < MIN_OBSERVATIONS:
        return np.full(trfs.shape[1:], np.nan)
    with warnings.catch_warnings(action="ignore"):
        _, _, p, _ = mne.stats.permutation_cluster_1samp_test(
            trfs.astype(float), TFCE_THRESHOLDS, permutations, seed=seed, verbose="error"
        )
    return np.asarray(p).reshape(trfs.shape[1:])


def compare_sides(r: Floats, head: Head) -> Lateralisation | None:
    """Compares each side's frontal channels with the highest mean r. None if a side has none.

    `r` is (participants, channels). For the test across electrodes, they are paired by their rank.
    """
    mean_r = nanmean(r)
    x, y = head.xy.T
    best_first = np.argsort(-mean_r)[: np.isfinite(mean_r).sum()]
    frontal = best_first[y[best_first] > MIN_FRONTAL_Y]
    all_left = frontal[x[frontal] < -MIN_LATERAL_X]
    all_right = frontal[x[frontal] > MIN_LATERAL_X]
    count = min(ELECTRODES_PER_SIDE, len(all_left), len(all_right))
    if not head.has_positions or not count:
        return None
    left = all_left[:count]
    right = all_right[:count]
    by_participant = nanmean(r[:, left], axis=1) - nanmean(r[:, right], axis=1)
    by_electrode = mean_r[left] - mean_r[right]
    return Lateralisation(
        electrodes_a_side=count,
        left=float(mean_r[left].mean()),
        right=float(mean_r[right].mean()),
        p_participants=float(statistics.wilcoxon(by_participant).p),
        p_electrodes=float(statistics.wilcoxon(by_electrode).p),
    )


def _append_channel_mean(r: Floats) -> Floats:
    return np.concatenate([r, nanmean(r, axis=-1)[..., np.newaxis]], axis=-1)


def _test_mel_trfs(
    group: GroupModels, seed: int, workers: Workers
) -> dict[tuple[str, str], dict[TrfKind, Floats]]:
    plan = group.plan
    keys = {
        f"TFCE for {condition} in {band}": (condition, band)
        for condition in group.conditions
        for band in plan.tested_bands
        if condition in TESTED_CONDITIONS and "mel" in plan.features
    }
    jobs = {}
    for name, (condition, band) in keys.items():
        trfs = {kind: group.mel_trfs(condition, band, kind) for kind in TrfKind}
        jobs[name] = partial(_tfce_of_each, trfs, plan.tfce_permutations, seed)
    return {keys[name]: p for name, p in workers.run("Testing", jobs).items()}


def _tfce_of_each(
    trfs: dict[TrfKind, Floats], permutations: int, seed: int
) -> dict[TrfKind, Floats]:
    return {kind: tfce(weights, permutations, seed) for kind, weights in trfs.items()}


def _test_sides(group: GroupModels, scalp: Scalp) -> dict[ModelKey, Lateralisation]:
    results = {}
    for condition in group.conditions:
        r = group.r(condition)[..., scalp.picks]
        for feature_index, feature in enumerate(group.plan.features):
            for band_index, band in enumerate(group.plan.bands):
                if sides := compare_sides(r[:, feature_index, band_index], scalp.head):
                    results[ModelKey(condition, feature, band)] = sides
    return results
