"""The tests across cases: what is above the surrogates, and how much of that speech explains."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dyadlink.analysis_offline.entrainment.cases import Case
from dyadlink.analysis_offline.group import CommonChannels
from dyadlink.analysis_offline.jobs import generator
from dyadlink.analysis_offline.statistics import LEVEL, Regression, bootstrap_t, fdr, mean, regress
from dyadlink.signals import Flags, Floats


@dataclass(frozen=True)
class CaseComparison:
    """Real against surrogate. `n` counts the dyads, or the cases, that have a value."""

    n: Floats
    real: Floats
    surrogate: Floats
    t: Floats
    p: Floats
    p_fdr: Floats

    @property
    def significant(self) -> Flags:
        return self.p_fdr < LEVEL


@dataclass(frozen=True)
class EntrainmentFindings:
    """Between brains, arrays are (bands, listener's channels, speaker's).

    With the envelope they are (listener | speaker, bands, channels).
    """

    n_units: int
    has_rest: bool
    interbrain: CaseComparison
    envelope: CaseComparison
    models: dict[str, Regression]

    @property
    def explained(self) -> Flags:
        return np.asarray(np.any([model.p < LEVEL for model in self.models.values()], axis=0))

    @property
    def follows_speech(self) -> Flags:
        listener, speaker = self.envelope.significant
        return np.asarray(listener[:, :, None] | speaker[:, None, :])

    @property
    def pure(self) -> Flags:
        return self.interbrain.significant & ~self.explained & ~self.follows_speech


def find(
    dyads: Mapping[str, list[Case]], channels: CommonChannels, unit: str, draws: int, seed: int
) -> EntrainmentFindings:
    cases = [case for own in dyads.values() for case in own]
    owners = np.repeat(np.arange(len(dyads)), [len(own) for own in dyads.values()])

    def units(values: Floats) -> Floats:
        """A dyad's cases share both brains, so by default they count as one."""
        if unit == "case":
            return values
        return np.array([mean(values[owners == owner]) for owner in range(len(dyads))])

    def compare(real: Floats, surrogate: Floats, name: str) -> CaseComparison:
        real = units(real)
        surrogate = units(surrogate)
        t, p = bootstrap_t(real - surrogate, draws, generator(seed, name))
        n = np.isfinite(real).sum(axis=0).astype(float)
        return CaseComparison(n, mean(real), mean(surrogate), t, p, fdr(p))

    real, surrogate, rest = np.stack([_between(case, channels) for case in cases], axis=1)
    # Taken off in some cases only, it would be most of what the regressions see.
    if has_rest := all(case.has_rest for case in cases):
        real = real - rest
        surrogate = surrogate - rest
    own, other, within = np.stack([_with_sound(case, channels) for case in cases], axis=1)
    own = own - within
    other = other - within

    y = real
    x1 = own[:, 0, :, :, None]
    x2 = own[:, 1, :, None, :]
    terms = [units(term + 0 * y) for term in (x1, x2, x1 * x2)]
    chosen = {"full": terms, "listener": terms[:1], "speaker": terms[1:2]}
    return EntrainmentFindings(
        len(cases) if unit == "case" else len(dyads),
        has_rest,
        compare(real, surrogate, "interbrain"),
        compare(own, other, "envelope"),
        {name: regress(units(y), predictors) for name, predictors in chosen.items()},
    )


def _between(case: Case, channels: CommonChannels) -> Floats:
    listener, speaker = case.channels
    return channels.arrange(channels.arrange(case.interbrain, speaker), listener, axis=-2)


def _with_sound(case: Case, channels: CommonChannels) -> Floats:
    return np.stack(list(map(channels.arrange, case.envelope, case.channels)), axis=1)
