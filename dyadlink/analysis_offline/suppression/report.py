"""The suppression report's words, and its tables and maps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dyadlink.analysis_offline.statistics import LEVEL, MIN_OBSERVATIONS, log10_bayes_factor, mean
from dyadlink.analysis_offline.suppression import plots
from dyadlink.analysis_offline.suppression.group_statistics import Contrast, GroupStatistics, Sides
from dyadlink.analysis_offline.suppression.plan import MIN_SECONDS, TESTED_CONDITIONS, delay_s
from dyadlink.analysis_offline.suppression.plots import spoken
from dyadlink.analysis_online.plan import LAGS_S
from dyadlink.html.numbers import fixed
from dyadlink.html.parts import Collapsible, Finding, Image, Part, Section, Table, Text
from dyadlink.html.topomaps import Scalp, scalp_maps
from dyadlink.signals import Floats
from dyadlink.text import counted, join_names

# Kass and Raftery's "substantial", as the paper has it.
EVIDENCE = 0.5


@dataclass(frozen=True)
class SuppressionReport:
    """`tfce` is by condition and band, and `sides` by condition, feature and band."""

    group: GroupStatistics
    contrasts: Mapping[tuple[str, str], Contrast]
    tfce: Mapping[tuple[str, str], Floats]
    sides: Mapping[tuple[str, str, str], Sides]
    scalp: Scalp

    @property
    def _band(self) -> str:
        return self.group.plan.tested_bands[0]

    @property
    def _at(self) -> int:
        return self.group.plan.bands.index(self._band)

    def headline(self) -> str:
        known = [
            c for c in TESTED_CONDITIONS if c in self.group.conditions
        ] or self.group.conditions
        each = (f"{mean(self.group.r(c)[:, 0, self._at], (0, 1)):z.3f} {spoken(c)}" for c in known)
        feature = self.group.plan.features[0]
        return f"In {self._band}, the {feature} predicts with r = {join_names(each)}"

    def sections(self) -> list[Section]:
        parts = (
            self._prediction,
            self._chance,
            self._between,
            self._trfs,
            self._sides,
            self._lagged,
        )
        return [*(part() for part in parts), self._participants()]

    def limits(self) -> list[str]:
        group = self.group
        plan = self.group.plan
        told = []
        n = len(group.people)
        n_channels = len(group.channels)
        for condition in plan.conditions:
            if short := n - len(group.having(condition)):
                told.append(
                    f"{short} of {n} participants have under {MIN_SECONDS} s of "
                    f"{spoken(condition)}, and no model for it."
                )
                if short < n and 2.0 ** (1 - n + short) >= LEVEL:
                    told[-1] += " The rest are too few for Wilcoxon's p to be significant."
        if (floor := 1 / (plan.permutations + 1)) >= LEVEL:
            told.append(
                f"With {plan.permutations} permutations nothing can be significant. Give more."
            )
        elif floor >= LEVEL / n_channels:
            told.append(
                f"With {plan.permutations:,} permutations no channel can pass the paper's "
                f"shuffling test, which needs {math.ceil(n_channels / LEVEL):,} for Bonferroni "
                f"over {n_channels} channels. The circular shifts can."
            )
        if n < MIN_OBSERVATIONS:
            return [
                *told,
                f"A test across participants needs {MIN_OBSERVATIONS}, and there are {n}.",
            ]
        if (floor := 2.0 ** (1 - n)) >= LEVEL:
            told.append(
                f"With {n} participants no Wilcoxon or TFCE p can be under {floor:.2g}, so none "
                "can be significant."
            )
        elif floor >= LEVEL / n_channels:
            told.append(
                f"With {n} participants no single channel can pass Wilcoxon's test after "
                f"Bonferroni, which needs {math.floor(math.log2(n_channels / LEVEL)) + 2}."
            )
        if (most := -float(log10_bayes_factor(np.zeros(()), np.array(n, float)))) < EVIDENCE:
            told.append(
                f"With {n} participants a Bayes factor can favour no difference by {10**most:.1f} "
                "at most, which is not substantial."
            )
        return told

    def _prediction(self) -> Section:
        group = self.group
        rows = [
            {
                f"{f},\n{spoken(c)}": (mean(group.r(c)[:, at, self._at]), None)
                for c in group.conditions
            }
            for at, f in enumerate(group.plan.features)
        ]
        how = "How well each feature predicts unseen data: r, over five folds and all channels. "
        where = f"The same in {self._band}, by channel.{self.scalp.caveat}"
        return Section(
            "Prediction",
            [
                Image(f"{how}A small dot is one participant.", plots.scores(group)),
                Image(where, scalp_maps(self.scalp, rows, "r")),
            ],
        )

    def _chance(self) -> Section:
        group = self.group
        rows = []
        maps = dict[str, dict[str, tuple[Floats, None]]]()
        section = Section("Against chance")
        for key in dict.fromkeys(key for one in group.people.values() for key in one.tests):
            tested = [one for one in group.people.values() if key in one.tests]
            shifted = [one.tests[key].shifted_corrected < LEVEL for one in tested]
            shuffled = [one.tests[key].shuffled < LEVEL / len(one.channels) for one in tested]
            counts = [sum(own.any() for own in each) for each in (shifted, shuffled)]
            rows.append([spoken(key[0]), *key[1:], *map(str, [len(tested), *counts])])
            if LEVEL * (group.plan.permutations + 1) <= min(len(one.channels) for one in tested):
                rows[-1][-1] = "too few draws"
            if key[2] == self._band:
                passed = zip(shifted, tested, strict=True)
                each = [group.channels.arrange(own.astype(float), p.channels) for own, p in passed]
                maps.setdefault(key[0], {})[f"{key[1]}, {key[0]}"] = (np.nansum(each, axis=0), None)
            if key[1:] == (group.plan.features[0], self._band):
                text = f"{counts[0]} of {len(tested)} participants have a significant channel"
                section.findings.append(Finding(f"{key[0].title()}: {text} by circular shifts."))
        if rows:
            heads = ["Condition", "Feature", "Band", "Participants", "By shifts", "By shuffles"]
            caption = (
                f"Participants with a channel at p < {LEVEL}, of {group.plan.permutations:,} "
                "draws. Circular shifts test the folds' mean r against the best channel of each "
                "draw. The paper's shuffles need every fold to pass, with Bonferroni over channels."
            )
            picture = scalp_maps(self.scalp, list(maps.values()), "Participants", is_signed=False)
            where = f"In how many participants each channel passes the shifts, in {self._band}."
            section.parts += [Table(caption, heads, rows, n_labels=3), Image(where, picture)]
        return section

    def _between(self) -> Section:
        section = Section("Between conditions")
        plan = self.group.plan
        if len(self.group.people) < MIN_OBSERVATIONS or not self.contrasts:
            return section
        tables = [self._contrast_table(at) for at in range(len(plan.bands))]
        section.parts += [
            tables.pop(self._at),
            *([Collapsible("The other bands", tables)] if tables else []),
        ]
        for pair, own in list(self.contrasts.items())[:3]:
            if np.isfinite(factor := own.log10_bf10[0, self._at, -1]):
                side = "a difference" if factor > 0 else "no difference"
                weak = "" if abs(factor) >= EVIDENCE else ", which is weak"
                times = f"{10 ** abs(factor):.1f}" if abs(factor) < 3 else "over 1,000"
                text = f"the Bayes factor favours {side} by {times}{weak}"
                section.findings.append(Finding(f"{_against(pair, ' ').capitalize()}: {text}."))
        maps: list[Part] = []
        for at, feature in enumerate(plan.features):
            for field, unit in (("cohens_d", "Cohen's d"), ("log10_bf10", "log₁₀ BF₁₀")):
                each = [
                    (
                        _against(pair),
                        (
                            getattr(own, field)[at, self._at, :-1],
                            own.p_bonferroni[at, self._at, :-1] < LEVEL,
                        ),
                    )
                    for pair, own in self.contrasts.items()
                ]
                caption = (
                    f"{unit} for the {feature} in {self._band}. A ring marks Wilcoxon's p < "
                    f"{LEVEL} after Bonferroni."
                )
                maps.append(Image(caption, scalp_maps(self.scalp, [dict(each)], unit)))
        section.parts += [
            *maps[:2],
            *([Collapsible("The other features", maps[2:])] if maps[2:] else []),
        ]
        return section

    def _contrast_table(self, band: int) -> Table:
        rows = [
            [
                *(_against(pair, " "), feature, fixed(own.n[at, band, -1], 0)),
                *(fixed(own.difference[at, band, -1], 3), _p(own.p[at, band, -1])),
                *(fixed(one[at, band, -1], 2) for one in (own.cohens_d, own.log10_bf10)),
                str((own.p_bonferroni[at, band, :-1] < LEVEL).sum()),
            ]
            for pair, own in self.contrasts.items()
            for at, feature in enumerate(self.group.plan.features)
        ]
        heads = [
            "Conditions",
            "Feature",
            "n",
            "Difference in r",
            "p",
            "d",
            "log₁₀ BF₁₀",
            "Channels",
        ]
        caption = (
            f"In {self.group.plan.bands[band]}, for the mean over channels: Wilcoxon's p, "
            "uncorrected, Cohen's d, and the Bayes factor, which below 0 favours no difference. "
            "Last, the channels that differ after Bonferroni."
        )
        return Table(caption, heads, rows, n_labels=2)

    def _trfs(self) -> Section:
        group = self.group
        shown = list[Part]()
        folded = list[Part]()
        for band in group.plan.bands:
            caption = (
                f"Mean TRFs in {band}: a thin line for each channel, and their mean. The mel TRF "
                "is the mean of its bands. Lags include the causal filter's delay, which is "
                f"{1000 * delay_s(band):.0f} ms in the middle of this band. Weights are for a "
                "feature's whole range in each condition, which in silence is that of noise."
            )
            own = shown if band == self._band else folded
            own.append(Image(caption, plots.trfs(group, band)))
            tested = {
                c: (group.mel(c, b).mean(axis=0), p) for (c, b), p in self.tfce.items() if b == band
            }
            if tested:
                caption = (
                    f"The mel TRF in {band}, over channels and participants. A dot marks p < "
                    f"{LEVEL} by TFCE, with up to {group.plan.tfce_permutations:,} permutations."
                )
                own.append(Image(caption, plots.mel(tested)))
        return Section("TRFs", shown + ([Collapsible("The other bands", folded)] if folded else []))

    def _sides(self) -> Section:
        rows = [
            [
                spoken(c),
                f,
                b,
                str(s.electrodes_a_side),
                fixed(s.left, 3),
                fixed(s.right, 3),
                *map(_p, s[3:]),
            ]
            for (c, f, b), s in self.sides.items()
            if c in TESTED_CONDITIONS and b in self.group.plan.tested_bands
        ]
        heads = ["Condition", "Feature", "Band", "A side", "Left r", "Right r"]
        heads += ["p, participants", "p, electrodes"]
        caption = (
            "Each side's frontal channels with the highest r, by Wilcoxon's test, uncorrected. The "
            "paper tests over electrodes, which are not independent: trust the test over "
            "participants."
        )
        nowhere = Text("This needs frontal channels with positions on both sides.")
        return Section("Left and right", [Table(caption, heads, rows, 3) if rows else nowhere])

    def _lagged(self) -> Section:
        each = {condition: self.group.lagged(condition) for condition in self.group.conditions}
        peaks = {condition: int(mean(plv, 1).argmax()) for condition, plv in each.items()}
        row = {
            f"{spoken(c)},\n{1000 * LAGS_S[at]:.0f} ms": (each[c][at], None)
            for c, at in peaks.items()
        }
        caption = (
            "PLV with the envelope in theta, by channel and as their mean. At a positive lag the "
            "brain follows the sound. A condition with less data has a higher chance level."
        )
        maps = scalp_maps(self.scalp, [row], "PLV", is_signed=False)
        pictures: list[Part] = [Image(caption, plots.lagged(self.group))]
        return Section("Lagged PLV", [*pictures, Image("The same at each peak.", maps)])

    def _participants(self) -> Section:
        people = self.group.people
        conditions = self.group.plan.conditions
        rows = [
            [name, *(f"{one.seconds[c]:.1f}" for c in conditions)] for name, one in people.items()
        ]
        heads = ["Participant", *(spoken(c).capitalize() for c in conditions)]
        channels = counted(len(self.group.channels), "channel")
        finding = f"{counted(len(people), 'participant')}, {channels}."
        return Section(
            "Participants", [Table("Usable seconds.", heads, rows, 1)], [Finding(finding)]
        )


def _against(pair: tuple[str, str], joint: str = "\n") -> str:
    return f"{spoken(pair[0])}{joint}less {spoken(pair[1])}"


def _p(p: float) -> str:
    return f"{p:.2g}" if np.isfinite(p) else fixed(p, 0)
