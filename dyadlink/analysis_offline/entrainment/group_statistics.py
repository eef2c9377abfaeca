"""The tests across cases: what exceeds its surrogates, and how much of that speech explains."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_offline.common_channels import Cap, CommonChannels
from dyadlink.analysis_offline.entrainment.cases import Case, EnvelopePlv
from dyadlink.analysis_offline.jobs import seeded_rng
from dyadlink.analysis_offline.statistics import (
    LEVEL,
    Regression,
    bootstrap_t,
    count_observations,
    fdr,
    nanmean,
    regress,
)
from dyadlink.signals import Flags, Floats

# In their order along an array's axis of roles.
ROLES = ("listener", "speaker")


@dataclass(frozen=True)
class CaseComparison:
    """Real against surrogate PLV, by a bootstrap-t test. The fields are columns of a table.

    `n` counts the dyads, or the cases, that have a value. `real` and `surrogate` are their means.
    """

    n: Floats
    real: Floats
    surrogate: Floats
    t: Floats
    p: Floats
    p_fdr: Floats

    @property
    def is_tested(self) -> bool:
        """Whether there were enough dyads, or cases, for any test."""
        return bool(np.isfinite(self.p).any())

    @property
    def significant(self) -> Flags:
        return self.p_fdr < LEVEL

    @property
    def excess(self) -> Floats:
        return self.real - self.surrogate


@dataclass(frozen=True)
class EntrainmentFindings:
    """The results of all tests, across `n_units` dyads or cases.

    The arrays of `envelope` are (roles, bands, channels). All others are (bands, listener's
    channels, speaker's channels). `models` are the regressions of interbrain on envelope PLV.
    `interbrain_plv` and `envelope_plv` are the mean real PLVs, with nothing subtracted.
    """

    n_units: int
    has_rest: bool
    interbrain: CaseComparison
    envelope: CaseComparison
    models: dict[str, Regression]
    interbrain_plv: Floats
    envelope_plv: Floats

    @property
    def explained(self) -> Flags:
        """The pairs for which any model is significant."""
        return np.asarray(np.any([model.p < LEVEL for model in self.models.values()], axis=0))

    @property
    def follows_speech(self) -> Flags:
        """The pairs of which either channel is significantly locked to the envelope."""
        listener, speaker = self.envelope.significant
        return np.asarray(listener[:, :, np.newaxis] | speaker[:, np.newaxis, :])

    @property
    def pure(self) -> Flags:
        """The significant pairs that speech does not explain, in either way."""
        return self.interbrain.significant & ~self.explained & ~self.follows_speech


class _RealAndSurrogate(NamedTuple):
    """PLVs on the common channels, with the cases along the first axis."""

    real: Floats
    surrogate: Floats


def run_group_tests(
    dyads: Mapping[str, list[Case]], channels: CommonChannels, unit: str, draws: int, seed: int
) -> EntrainmentFindings:
    """Tests a study's cases. `unit` says what counts as independent: "dyad" or "case"."""
    cases = [case for dyad_cases in dyads.values() for case in dyad_cases]
    n_cases_by_dyad = [len(dyad_cases) for dyad_cases in dyads.values()]
    dyad_of_case = np.repeat(np.arange(len(dyads)), n_cases_by_dyad)

    def by_unit(by_case: Floats) -> Floats:
        """A dyad's cases share both participants, so by default they are averaged."""
        if unit == "case":
            return by_case
        return np.array([nanmean(by_case[dyad_of_case == dyad]) for dyad in range(len(dyads))])

    def compare(plvs: _RealAndSurrogate, name: str) -> CaseComparison:
        real = by_unit(plvs.real)
        surrogate = by_unit(plvs.surrogate)
        t, p = bootstrap_t(real - surrogate, draws, seeded_rng(seed, name))
        n = count_observations(real)
        return CaseComparison(n, nanmean(real), nanmean(surrogate), t, p, fdr(p))

    # If rest were subtracted in only some cases, that would be most of what the regressions see.
    has_rest = all(case.has_rest for case in cases)
    interbrain = _interbrain_plvs(cases, channels, subtract_rest=has_rest)
    envelope = _envelope_plvs(cases, channels, subtract_within=True)
    plain_interbrain = _interbrain_plvs(cases, channels, subtract_rest=False)
    plain_envelope = _envelope_plvs(cases, channels, subtract_within=False)

    def predictor(values: Floats) -> Floats:
        """Spreads values over the channel pairs, of the cases that have an interbrain PLV there."""
        return by_unit(np.where(np.isfinite(interbrain.real), values, np.nan))

    listener_plv = envelope.real[:, 0, :, :, np.newaxis]
    speaker_plv = envelope.real[:, 1, :, np.newaxis, :]
    listener = predictor(listener_plv)
    speaker = predictor(speaker_plv)
    interaction = predictor(listener_plv * speaker_plv)
    response = by_unit(interbrain.real)
    return EntrainmentFindings(
        n_units=len(response),
        has_rest=has_rest,
        interbrain=compare(interbrain, "interbrain"),
        envelope=compare(envelope, "envelope"),
        models={
            "full": regress(response, [listener, speaker, interaction]),
            "listener": regress(response, [listener]),
            "speaker": regress(response, [speaker]),
        },
        interbrain_plv=nanmean(by_unit(plain_interbrain.real)),
        envelope_plv=nanmean(by_unit(plain_envelope.real)),
    )


def _interbrain_plvs(
    cases: list[Case], channels: CommonChannels, subtract_rest: bool
) -> _RealAndSurrogate:
    """Returns (cases, bands, listener's channels, speaker's channels)."""

    def arrange(case: Case, values: Floats) -> Floats:
        if subtract_rest:
            values = values - case.plvs.interbrain.rest
        by_speaker = channels.arrange(values, case.speaker_channels, axis=-1)
        return channels.arrange(by_speaker, case.listener_channels, axis=-2)

    return _RealAndSurrogate(
        real=np.array([arrange(case, case.plvs.interbrain.real) for case in cases]),
        surrogate=np.array([arrange(case, case.plvs.interbrain.surrogate) for case in cases]),
    )


def _envelope_plvs(
    cases: list[Case], channels: CommonChannels, subtract_within: bool
) -> _RealAndSurrogate:
    """Returns (cases, roles, bands, channels). It can subtract the mean PLV within each brain."""

    def arrange(values: Floats, plv: EnvelopePlv, cap: Cap) -> Floats:
        return channels.arrange(values - plv.within_brain if subtract_within else values, cap)

    real = []
    surrogate = []
    for case in cases:
        roles = [
            (case.plvs.listener_envelope, case.listener_channels),
            (case.plvs.speaker_envelope, case.speaker_channels),
        ]
        real.append([arrange(plv.real, plv, cap) for plv, cap in roles])
        surrogate.append([arrange(plv.surrogate, plv, cap) for plv, cap in roles])
    return _RealAndSurrogate(np.array(real), np.array(surrogate))
