"""The entrainment report's figures and words."""

import math

import numpy as np
from matplotlib.collections import LineCollection

from dyadlink.analysis_offline.entrainment.cases import BANDS
from dyadlink.analysis_offline.entrainment.group_statistics import (
    CaseComparison,
    EntrainmentFindings,
)
from dyadlink.analysis_offline.group import CommonChannels
from dyadlink.analysis_offline.statistics import LEVEL, MIN_OBSERVATIONS
from dyadlink.html import plots
from dyadlink.html.parts import Collapsible, Finding, Image, Section, Table, Text
from dyadlink.html.topomaps import Scalp, matrices, scalp_maps
from dyadlink.signals import Flags
from dyadlink.text import counted, join_names

ROLES = ("listener", "speaker")
MODELS = {
    "full": "both brain-envelope PLVs and their product",
    "listener": "the listener's brain-envelope PLV",
    "speaker": "the speaker's brain-envelope PLV",
}
MAX_LINKS = 100
HEADS_APART = 2.6
# Under this many, a bootstrap knows little of the tails, and a regression has little power.
FEW_UNITS = 10
FULL_MODEL_UNITS = 5


def headline(found: EntrainmentFindings) -> str:
    if found.n_units < MIN_OBSERVATIONS:
        return "Measured, but too few dyads for a test"
    coupled = int(found.interbrain.significant.sum())
    pure = int(found.pure.sum())
    if not coupled:
        return "No channel pair is coupled beyond its surrogates"
    return f"{counted(coupled, 'coupled channel pair')}, of which speech does not explain {pure:,}"


def sections(
    found: EntrainmentFindings, channels: CommonChannels, units: str, draws: int
) -> list[Section]:
    scalp = Scalp(channels.all)
    test = f"a one-sided paired bootstrap t-test over {units}, {draws:,} draws, FDR q < {LEVEL}"
    return [
        _interbrain(found, channels.names, test),
        _envelope(found.envelope, scalp, test),
        _regressions(found, channels.names, units),
        _pure(found, scalp),
    ]


def limits(found: EntrainmentFindings, unit: str, draws: int) -> list[str]:
    n = found.n_units
    told = []
    if n < MIN_OBSERVATIONS:
        return [
            f"A test needs {MIN_OBSERVATIONS} {unit}s, and there are {n}. Only means are given."
        ]
    # So often a draw repeats one unit, and then its t is infinite.
    by_draws = 1 / (draws + 1)
    by_units = 0.5 * float(n) ** (1 - n)
    floor = max(by_draws, by_units)
    cause = f"{draws:,} draws" if by_draws >= by_units else counted(n, unit)
    for what, comparison in (("channel pairs", found.interbrain), ("channels", found.envelope)):
        total = int(np.isfinite(comparison.p).sum())
        least = math.ceil(floor / LEVEL * total)
        if floor >= LEVEL:
            return [f"With {cause} no p can be under {floor:.2g}, so nothing can be significant."]
        if least > max(1, total / 100):
            told.append(
                f"With {cause} no p can be under about {floor:.2g}. FDR then finds nothing unless "
                f"at least {least:,} of the {total:,} tests of {what} have an effect, so a smaller "
                "one cannot be seen."
            )
    if n < FEW_UNITS:
        full = " The full model cannot be fitted." * (n < FULL_MODEL_UNITS)
        told.append(
            f"{counted(n, unit)} are few. The bootstrap's p is rough, and a weak tie to speech is "
            f'easily missed, which makes coupling look "pure".{full}'
        )
    return told


def _by_band(flags: Flags, what: str) -> str:
    counts = flags.reshape(len(BANDS), -1).sum(axis=1)
    found = [f"{count:,} in {band}" for band, count in zip(BANDS, counts, strict=True) if count]
    return f"{what}: {join_names(found) if found else 'none'}."


def _interbrain(found: EntrainmentFindings, names: list[str], test: str) -> Section:
    own = found.interbrain
    panels = dict(
        zip(BANDS, zip(own.real - own.surrogate, own.significant, strict=True), strict=True)
    )
    caption = "Interbrain PLV, real less surrogate. "
    caption += f"A dot marks a pair that passes {test} over all bands."
    finding = _by_band(
        own.significant, f"Pairs above their surrogates, of {len(names) ** 2:,} a band"
    )
    picture = Image(caption, matrices(names, panels, "PLV, real less surrogate", is_signed=True))
    return Section("Between brains", [picture], [Finding(finding)])


def _envelope(own: CaseComparison, scalp: Scalp, test: str) -> Section:
    rises = own.real - own.surrogate
    rows = [
        {f"{role}, {band}": (rises[i, j], own.significant[i, j]) for j, band in enumerate(BANDS)}
        for i, role in enumerate(ROLES)
    ]
    caption = (
        f"PLV between each channel and the speech envelope, real less surrogate. A ring marks a "
        f"channel that passes {test} over both roles and all bands.{scalp.caveat}"
    )
    findings = [
        Finding(_by_band(flags, f"The {role}'s channels that follow speech"))
        for role, flags in zip(ROLES, own.significant, strict=True)
    ]
    picture = Image(caption, scalp_maps(scalp, rows, "PLV, real less surrogate"))
    return Section("Brain and speech", [picture], findings)


def _regressions(found: EntrainmentFindings, names: list[str], units: str) -> Section:
    section = Section("Regressions")
    for name, model in found.models.items():
        if np.isnan(model.p).all():
            section.parts.append(Text(f"There are too few {units} for the {name} model."))
            continue
        is_fit = model.p < LEVEL
        panels = dict(zip(BANDS, zip(model.r_squared, is_fit, strict=True), strict=True))
        df = f"F({3 if name == 'full' else 1}, {np.nanmax(model.df_residual):.0f})"
        caption = (
            f"The share of interbrain PLV's variance over {units} that is explained by "
            f"{MODELS[name]}. A dot marks p < {LEVEL} by {df}, uncorrected as in the paper: "
            f"{is_fit.sum():,} pairs, where chance gives {LEVEL * np.isfinite(model.p).sum():,.0f}."
        )
        picture = Image(caption, matrices(names, panels, "R²", is_signed=False))
        section.parts.append(
            picture if name == "full" else Collapsible(f"The {name} alone", [picture])
        )
    return section


def _pure(found: EntrainmentFindings, scalp: Scalp) -> Section:
    coupled = found.interbrain.significant
    steps = (coupled, coupled & found.follows_speech, coupled & found.explained, found.pure)
    rows = [[band, *(f"{flags[at].sum():,}" for flags in steps)] for at, band in enumerate(BANDS)]
    heads = [
        "Band",
        "Coupled",
        "With a channel that follows speech",
        "Explained by a model",
        "Pure",
    ]
    words = (
        'The paper calls coupling "pure" if no model explains the pair and neither of its channels '
        "follows speech. That rests on tests that found nothing, and so does not prove that speech "
        "plays no part. The three uncorrected models also remove some pairs by chance."
    )
    section = Section(
        "Pure coupling",
        [Text(words), Table("Channel pairs. One can have both reasons.", heads, rows, n_labels=1)],
        [Finding(_by_band(found.pure, "Coupled pairs that speech does not explain"))],
    )
    if found.pure.any():
        caption = f"Pure links: in each band, up to {MAX_LINKS} with the highest t.{scalp.caveat}"
        section.parts.append(Image(caption, _links(found, scalp)))
    return section


def _links(found: EntrainmentFindings, scalp: Scalp) -> bytes:
    bands = [(at, band) for at, band in enumerate(BANDS) if found.pure[at].any()]
    shown = np.ix_(scalp.shown, scalp.shown)
    xy = scalp.head.xy
    with plots.drawing(2.7 * -(-len(bands) // 2)) as figure:
        for place, (at, band) in enumerate(bands, 1):
            axes = figure.add_subplot(-(-len(bands) // 2), min(2, len(bands)), place)
            pairs = np.argwhere(found.pure[at][shown])
            strongest = pairs[np.argsort(-found.interbrain.t[at][shown][*pairs.T])[:MAX_LINKS]]
            ends = [xy[strongest[:, 0]], xy[strongest[:, 1]] + (HEADS_APART, 0)]
            lines = list(np.stack(ends, axis=1))
            axes.add_collection(LineCollection(lines, color=plots.COLOURS[0], lw=0.7, alpha=0.4))
            for x, role, own in zip((0, HEADS_APART), ROLES, ends, strict=True):
                scalp.outline(axes, x)
                axes.scatter(xy[:, 0] + x, xy[:, 1], 4, "k", linewidths=0)
                axes.scatter(own[:, 0], own[:, 1], 22, plots.COLOURS[0], zorder=3)
                axes.text(x, -1.18, role.title(), ha="center", va="center")
            axes.set_title(f"{band}: {counted(int(found.pure[at].sum()), 'pair')}")
        return plots.png(figure)
