"""The tests across participants."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np

from dyadlink.analysis_offline import statistics
from dyadlink.analysis_offline.group import CommonChannels
from dyadlink.analysis_offline.statistics import MIN_OBSERVATIONS, mean
from dyadlink.analysis_offline.suppression.person import ParticipantModels
from dyadlink.analysis_offline.suppression.plan import SuppressionPlan
from dyadlink.html.heads import Head
from dyadlink.signals import Floats

CONTRASTS = (
    ("listening", "silence"),
    ("speaking", "silence"),
    ("listening", "speaking"),
    ("listening_overlap", "silence"),
    ("speaking_overlap", "silence"),
    ("listening_overlap", "speaking_overlap"),
)
TFCE = {"start": 0, "step": 0.2}
A_SIDE = 12
# In radii of the head as it is drawn: nearer the midline is neither side, and further back is
# not frontal.
MIDLINE = 0.05
FRONT = 0.05


class Contrast(NamedTuple):
    """Each is (features, bands, channels and then their mean)."""

    n: Floats
    difference: Floats
    wilcoxon_w: Floats
    p: Floats
    p_bonferroni: Floats
    cohens_d: Floats
    log10_bf10: Floats


class Sides(NamedTuple):
    electrodes_a_side: int
    left: float
    right: float
    p_participants: float
    p_electrodes: float


@dataclass(frozen=True)
class GroupStatistics:
    people: dict[str, ParticipantModels]
    plan: SuppressionPlan
    channels: CommonChannels

    def having(self, condition: str) -> list[ParticipantModels]:
        return [one for one in self.people.values() if condition in one.lagged]

    @property
    def conditions(self) -> list[str]:
        return [condition for condition in self.plan.conditions if self.having(condition)]

    def r(self, condition: str) -> Floats:
        """(people, features, bands, channels)."""
        plan = self.plan
        shape = (len(self.people), len(plan.features), len(plan.bands), len(self.channels))
        r = np.full(shape, np.nan)
        for own, one in zip(r, self.people.values(), strict=True):
            if condition in one.lagged:
                scores = np.array([one.models[condition, feature].r for feature in plan.features])
                own[:] = self.channels.arrange(scores, one.channels)
        return r

    def trf(self, condition: str, feature: str) -> Floats:
        """The mean over people, (bands, channels, lags)."""
        each = [
            self.channels.arrange(one.models[condition, feature].by_channel, one.channels, axis=1)
            for one in self.having(condition)
        ]
        return mean(np.array(each))

    def mel(self, condition: str, band: str) -> Floats:
        """(people, mel bands, lags)."""
        at = self.plan.bands.index(band)
        return np.array([one.models[condition, "mel"].by_row[at] for one in self.having(condition)])

    def lagged(self, condition: str) -> Floats:
        """The mean over people, (lags, channels)."""
        each = [
            self.channels.arrange(p.lagged[condition], p.channels) for p in self.having(condition)
        ]
        return mean(np.array(each))

    def contrasts(self) -> dict[tuple[str, str], Contrast]:
        known = self.conditions
        return {pair: contrast(*map(self.r, pair)) for pair in CONTRASTS if {*pair} <= {*known}}


def contrast(one: Floats, other: Floats) -> Contrast:
    n_channels = one.shape[-1]
    one, other = (np.concatenate([r, mean(r, -1)[..., None]], axis=-1) for r in (one, other))
    t = statistics.paired_t(one - other)
    n = statistics.count_observations(one - other)
    w, p = statistics.wilcoxon(one - other)
    corrected = np.minimum(1, p * np.append(np.full(n_channels, n_channels), 1))
    d = statistics.cohens_d(one, other)
    factor = statistics.log10_bayes_factor(t, n)
    return Contrast(n, mean(one - other), w, p, corrected, d, factor)


def tfce(trfs: Floats, permutations: int, seed: int) -> Floats:
    """p as (mel bands, lags), for (people, mel bands, lags) against zero."""
    if len(trfs) < MIN_OBSERVATIONS:
        return np.full(trfs.shape[1:], np.nan)
    with warnings.catch_warnings(action="ignore"):
        _, _, p, _ = mne.stats.permutation_cluster_1samp_test(
            trfs.astype(float), TFCE, permutations, seed=seed, verbose="error"
        )
    return np.asarray(p).reshape(trfs.shape[1:])


def sides(r: Floats, head: Head) -> Sides | None:
    """Takes (people, channels). Each side has its frontal channels with the highest mean r."""
    overall = mean(r)
    (x, y) = head.xy.T
    ranked = np.argsort(-overall)[: np.isfinite(overall).sum()]
    frontal = ranked[y[ranked] > FRONT]
    left = frontal[x[frontal] < -MIDLINE]
    right = frontal[x[frontal] > MIDLINE]
    if not head.has_positions or not (count := min(A_SIDE, len(left), len(right))):
        return None
    left = left[:count]
    right = right[:count]
    by_person = mean(r[:, left], 1) - mean(r[:, right], 1)
    by_rank = overall[left] - overall[right]
    means = (float(overall[side].mean()) for side in (left, right))
    p = (float(statistics.wilcoxon(differences).p) for differences in (by_person, by_rank))
    return Sides(count, *means, *p)
