"""The suppression report's section on the contrasts between conditions."""

import numpy as np

from dyadlink.analysis_offline.statistics import LEVEL, MIN_OBSERVATIONS
from dyadlink.analysis_offline.suppression.group_statistics import (
    CHANNEL_MEAN,
    CONTRASTS,
    EACH_CHANNEL,
    SuppressionFindings,
    contrast,
)
from dyadlink.analysis_offline.suppression.limits import SUBSTANTIAL_EVIDENCE
from dyadlink.analysis_offline.suppression.plots import condition_title
from dyadlink.html.numbers import NONE, NOT_COMPUTED, fixed, p_value
from dyadlink.html.parts import Collapsible, Finding, PaperFigure, Part, Section, Table
from dyadlink.html.topomaps import ScalpMap, draw_scalp_maps

# The verdict quotes these, and names any other that could not be computed.
QUOTED_CONTRASTS = CONTRASTS[:3]
# A larger log₁₀ Bayes factor is quoted as "over 1,000".
MAX_QUOTED_EVIDENCE = 3
# The fields of a `Contrast` that are drawn as scalp maps, and their labels.
MAPPED_FIELDS = {"cohens_d": "Cohen's d", "log10_bf10": "log₁₀ BF₁₀"}
HEADERS = ("Conditions", "Feature", "n", "Difference in r", "p", "d", "log₁₀ BF₁₀", "Channels")


class ContrastReport:
    """Shows every contrast of the conditions that were asked for, also one that nobody has.

    The verdict and the maps are of `band`, and the verdict is of the first feature.
    """

    def __init__(self, findings: SuppressionFindings, band: str) -> None:
        group = findings.group
        self._plan = group.plan
        self._scalp = findings.scalp
        self._band = band
        self._band_index = self._plan.bands.index(band)
        self._contrasts = {}
        for one, other in CONTRASTS:
            if (one, other) in findings.contrasts:
                self._contrasts[one, other] = findings.contrasts[one, other]
            elif {one, other} <= set(self._plan.conditions):
                self._contrasts[one, other] = contrast(group.r(one), group.r(other))

    def section(self) -> Section:
        section = Section("Between conditions", findings=self._verdict())
        if not any(np.isfinite(one.p).any() for one in self._contrasts.values()):
            return section
        section.parts.append(self._table(self._band))
        tables = [self._table(band) for band in self._plan.bands if band != self._band]
        if tables:
            section.parts.append(Collapsible("The other bands", tables))
        first_feature, *other_features = self._plan.features
        section.parts += self._maps(first_feature)
        maps = [figure for feature in other_features for figure in self._maps(feature)]
        if maps:
            section.parts.append(Collapsible("The other features", maps))
        return section

    def _verdict(self) -> list[Finding]:
        findings = []
        mean = (0, self._band_index, CHANNEL_MEAN)
        for pair, compared in self._contrasts.items():
            title = _title(pair).capitalize()
            evidence = float(compared.log10_bf10[mean])
            if np.isnan(evidence):
                cause = _why_not_computed(int(compared.n[mean]))
                findings.append(Finding(f"{title}: {NOT_COMPUTED}. {cause}", "incomplete"))
            elif pair in QUOTED_CONTRASTS:
                findings.append(Finding(f"{title}: {_describe_evidence(evidence)}."))
        return findings

    def _table(self, band: str) -> Table:
        band_index = self._plan.bands.index(band)
        rows = []
        for pair, compared in self._contrasts.items():
            for feature_index, feature in enumerate(self._plan.features):
                mean = (feature_index, band_index, CHANNEL_MEAN)
                p_by_channel = compared.p_bonferroni[feature_index, band_index, EACH_CHANNEL]
                is_tested = np.isfinite(p_by_channel).any()
                row = (
                    _title(pair),
                    feature,
                    fixed(compared.n[mean], 0),
                    fixed(compared.difference[mean], 3),
                    p_value(compared.p[mean]),
                    fixed(compared.cohens_d[mean], 2),
                    fixed(compared.log10_bf10[mean], 2),
                    str((p_by_channel < LEVEL).sum()) if is_tested else NONE,
                )
                rows.append(row)
        caption = (
            f"In {band}, for r averaged across channels: Wilcoxon's p, uncorrected, Cohen's d, and "
            "the Bayes factor's logarithm, which below 0 favours no difference. Last, the channels "
            "that differ after Bonferroni."
        )
        return Table(caption, HEADERS, rows, n_labels=2)

    def _maps(self, feature: str) -> list[Part]:
        channels = (self._plan.features.index(feature), self._band_index, EACH_CHANNEL)
        figures: list[Part] = []
        for field, label in MAPPED_FIELDS.items():
            row = {}
            for pair, compared in self._contrasts.items():
                values = getattr(compared, field)[channels]
                is_significant = compared.p_bonferroni[channels] < LEVEL
                row[_title(pair, "\n")] = ScalpMap(values, is_significant)
            figure = PaperFigure(
                f"contrasts-{feature}-{self._band}-{field}",
                f"{label} for the {feature} in {self._band}",
                draw_scalp_maps(self._scalp, [row], label),
                f"A ring marks Wilcoxon's p < {LEVEL} after Bonferroni, and a cross a channel with "
                "too little data.",
            )
            figures.append(figure)
        return figures


def _title(pair: tuple[str, str], joint: str = " ") -> str:
    one, other = pair
    return f"{condition_title(one)}{joint}minus {condition_title(other)}"


def _why_not_computed(n: int) -> str:
    if n < MIN_OBSERVATIONS:
        return f"It needs {MIN_OBSERVATIONS} participants with both, and this study has {n}."
    return "The scores do not vary."


def _describe_evidence(log10_factor: float) -> str:
    favoured = "a difference" if log10_factor > 0 else "no difference"
    strength = abs(log10_factor)
    factor = f"{10**strength:.1f}" if strength < MAX_QUOTED_EVIDENCE else "over 1,000"
    text = f"the Bayes factor favours {favoured} by {factor}"
    return f"{text}, which is weak" if strength < SUBSTANTIAL_EVIDENCE else text
