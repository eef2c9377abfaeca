"""The text, tables and figures of the entrainment report."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dyadlink.analysis_offline.common_channels import CommonChannels
from dyadlink.analysis_offline.entrainment import summaries
from dyadlink.analysis_offline.entrainment.cases import BANDS, SessionCases
from dyadlink.analysis_offline.entrainment.group_statistics import (
    ROLES,
    CaseComparison,
    EntrainmentFindings,
)
from dyadlink.analysis_offline.statistics import LEVEL, MIN_OBSERVATIONS
from dyadlink.html import plots
from dyadlink.html.matrices import ChannelMatrix, draw_matrices
from dyadlink.html.numbers import NOT_COMPUTED
from dyadlink.html.parts import Collapsible, Drawing, Finding, PaperFigure, Section, Table, Text
from dyadlink.html.topomaps import Scalp, ScalpMap, draw_outline, draw_scalp_maps
from dyadlink.signals import Flags, Floats
from dyadlink.text import counted, join_names

# By model: its predictors in words, and their number.
MODELS = {
    "full": ("both brain-envelope PLVs and their product", 3),
    "listener": ("the listener's brain-envelope PLV", 1),
    "speaker": ("the speaker's brain-envelope PLV", 1),
}
EXCESS_LABEL = "PLV, real minus surrogate"
MAX_DRAWN_LINKS = 100
# From the listener's head to the speaker's, in head radii.
HEADS_APART = 2.6
# With fewer, a bootstrap knows little of the tails, and a regression has little power.
FEW_UNITS = 10
# Three predictors, an intercept and one residual degree of freedom.
MIN_FULL_MODEL_UNITS = 5
# A limit is stated if FDR can find no effect that is confined to this percentage of the tests.
SMALL_EFFECT_PERCENT = 1


def headline(findings: EntrainmentFindings) -> str:
    if not findings.interbrain.is_tested:
        return "Measured, but too few dyads for a test"
    n_coupled = int(findings.interbrain.significant.sum())
    if not n_coupled:
        return "No channel pair is coupled beyond its surrogates"
    coupled = counted(n_coupled, "coupled channel pair")
    return f"{coupled}, of which speech does not explain {findings.pure.sum():,}"


def result_sections(
    findings: EntrainmentFindings, channels: CommonChannels, unit: str, draws: int
) -> list[Section]:
    """Returns a section for each step of the paper's analysis."""
    scalp = Scalp(channels.all)
    units = counted(findings.n_units, unit)
    test = f"a one-sided paired bootstrap t-test across {units}, {draws:,} draws, FDR q < {LEVEL}"
    return [
        _interbrain_section(findings, channels.names, test),
        _envelope_section(findings, channels.names, scalp, test),
        _regressions_section(findings, channels.names, unit),
        _pure_section(findings, scalp),
    ]


def cases_section(sessions: Mapping[str, SessionCases]) -> Section:
    """Returns the section that lists the cases, and notes those that are left out."""
    rows = []
    notes = []
    for name, session in sessions.items():
        notes += [Finding(f"In {name}, {note}", "incomplete") for note in session.notes]
        for case in session.cases:
            has_rest = "yes" if case.has_rest else "no"
            used_percent = 100 * case.n_turns * case.turn_s / case.usable_s
            numbers = (str(case.n_turns), f"{case.turn_s:.1f}", f"{used_percent:.0f}")
            rows.append((name, case.listener, case.speaker, has_rest, *numbers))
    headers = ["Dyad", "Listener", "Speaker", "Rest", "Turns", "Each (s)", "Of the usable time (%)"]
    table = Table("What went into the tests.", headers, rows, n_labels=4)
    summary = Finding(f"{counted(len(rows), 'case')} from {counted(len(sessions), 'dyad')}.")
    return Section("Cases", [table], [summary, *notes])


def limits(findings: EntrainmentFindings, unit: str, draws: int) -> list[str]:
    """Says what cannot be found with so few dyads, cases or draws."""
    n = findings.n_units
    if n < MIN_OBSERVATIONS:
        return [
            f"A test needs {MIN_OBSERVATIONS} {unit}s, and this study has {n}. "
            "Only means are given."
        ]
    min_p_by_draws = 1 / (draws + 1)
    # This often a draw repeats one unit n times, and then its t is infinite.
    min_p_by_units = 0.5 * float(n) ** (1 - n)
    min_p = max(min_p_by_draws, min_p_by_units)
    cause = f"{draws:,} draws" if min_p_by_draws >= min_p_by_units else counted(n, unit)
    if min_p >= LEVEL:
        return [f"With {cause} no p can be under {min_p:.2g}, so nothing can be significant."]
    texts = []
    for tested, comparison in {
        "channel pairs": findings.interbrain,
        "channels": findings.envelope,
    }.items():
        n_tests = int(np.isfinite(comparison.p).sum())
        n_needed = math.ceil(min_p / LEVEL * n_tests)
        if n_needed > max(1, SMALL_EFFECT_PERCENT * n_tests / 100):
            texts.append(
                f"With {cause} no p can be under about {min_p:.2g}. FDR then finds nothing unless "
                f"at least {n_needed:,} of the {n_tests:,} tests of {tested} have an effect, so a "
                "more local one cannot be seen."
            )
    if n < FEW_UNITS:
        text = (
            f"{counted(n, unit)} are few. The bootstrap's p is rough, and a weak dependence on "
            'speech is easily missed, which makes coupling look "pure".'
        )
        if n < MIN_FULL_MODEL_UNITS:
            text += " The full model cannot be fitted."
        texts.append(text)
    return texts


def _count_by_band(what: str, flags: Flags, comparison: CaseComparison) -> Finding:
    """Counts the flags, which come from the tests of `comparison`."""
    if not comparison.is_tested:
        return Finding(f"{what}: {NOT_COMPUTED}.")
    counts = flags.reshape(len(BANDS), -1).sum(axis=1)
    texts = [f"{count:,} in {band}" for band, count in zip(BANDS, counts, strict=True) if count]
    return Finding(f"{what}: {join_names(texts) if texts else 'none'}.")


def _matrices_by_band(values: Floats, is_marked: Flags) -> dict[str, ChannelMatrix]:
    return {
        band: ChannelMatrix(values[index], is_marked[index]) for index, band in enumerate(BANDS)
    }


def _interbrain_section(findings: EntrainmentFindings, ch_names: list[str], test: str) -> Section:
    interbrain = findings.interbrain
    panels = _matrices_by_band(interbrain.excess, interbrain.significant)
    image = PaperFigure(
        "interbrain",
        "Interbrain PLV, real minus surrogate",
        draw_matrices(ch_names, panels, EXCESS_LABEL, is_signed=True),
        f"A dot marks a pair that passes {test} across all bands." if interbrain.is_tested else "",
    )
    what = f"Pairs above their surrogates, of {len(ch_names) ** 2:,} a band"
    means = summaries.interbrain_table(findings, ch_names)
    strongest = summaries.strongest_pairs_table(findings, ch_names)
    count = _count_by_band(what, interbrain.significant, interbrain)
    return Section("Between brains", [means, strongest, image], [count])


def _envelope_section(
    findings: EntrainmentFindings, ch_names: list[str], scalp: Scalp, test: str
) -> Section:
    envelope = findings.envelope
    rows = []
    counts = []
    for role, excess, significant in zip(ROLES, envelope.excess, envelope.significant, strict=True):
        rows.append(
            {
                f"{role}, {band}": ScalpMap(excess[index], significant[index])
                for index, band in enumerate(BANDS)
            }
        )
        what = f"The {role}'s channels that follow speech"
        counts.append(_count_by_band(what, significant, envelope))
    key = f"A ring marks a channel that passes {test} across both roles and all bands."
    image = PaperFigure(
        "brain-envelope",
        "PLV between each channel and the speech envelope, real minus surrogate",
        draw_scalp_maps(scalp, rows, EXCESS_LABEL),
        (key if envelope.is_tested else "") + scalp.caveat,
    )
    return Section(
        "Brain and speech", [summaries.envelope_table(findings, ch_names), image], counts
    )


def _regressions_section(findings: EntrainmentFindings, ch_names: list[str], unit: str) -> Section:
    units = counted(findings.n_units, unit)
    section = Section("Regressions")
    for name, model in findings.models.items():
        predictors, df_model = MODELS[name]
        if np.isnan(model.p).all():
            n_needed = df_model + 2  # an intercept, and one residual degree of freedom
            need = f"The {name} model needs {n_needed} {unit}s"
            section.parts.append(Text(f"{need}, and this study has {findings.n_units}."))
            continue
        is_significant = model.p < LEVEL
        n_by_chance = LEVEL * np.isfinite(model.p).sum()
        panels = _matrices_by_band(model.r_squared, is_significant)
        image = PaperFigure(
            f"regression-{name}",
            f"The fraction of interbrain PLV's variance across {units} that is explained by "
            f"{predictors}",
            draw_matrices(ch_names, panels, "R²", is_signed=False),
            f"A dot marks p < {LEVEL} by F({df_model}, {np.nanmax(model.df_residual):.0f}), "
            f"uncorrected as in the paper: {is_significant.sum():,} pairs, where "
            f"{n_by_chance:,.0f} are expected by chance.",
        )
        if name == "full":
            section.parts.append(image)
        else:
            section.parts.append(Collapsible(f"The {name} alone", [image]))
    return section


def _pure_section(findings: EntrainmentFindings, scalp: Scalp) -> Section:
    what = "Coupled pairs that speech does not explain"
    summary = _count_by_band(what, findings.pure, findings.interbrain)
    if not findings.interbrain.is_tested:
        return Section("Pure coupling", findings=[summary])
    coupled = findings.interbrain.significant
    columns = {
        "Coupled": coupled,
        "With a channel that follows speech": coupled & findings.follows_speech,
        "Explained by a model": coupled & findings.explained,
        "Pure": findings.pure,
    }
    rows = [
        [band, *(f"{flags[index].sum():,}" for flags in columns.values())]
        for index, band in enumerate(BANDS)
    ]
    definition = Text(
        'The paper calls coupling "pure" if no model explains the pair and neither of its channels '
        "follows speech. That rests on tests that found nothing, and so does not prove that speech "
        "plays no part. The three uncorrected models also remove some pairs by chance."
    )
    table = Table("Channel pairs. One can have both reasons.", ["Band", *columns], rows, n_labels=1)
    section = Section("Pure coupling", [definition, table], [summary])
    if findings.pure.any():
        explanation = f"In each band, up to {MAX_DRAWN_LINKS} with the highest t.{scalp.caveat}"
        drawing = _draw_pure_pairs(findings, scalp)
        section.parts.append(PaperFigure("pure-pairs", "Pure pairs", drawing, explanation))
    return section


def _draw_pure_pairs(findings: EntrainmentFindings, scalp: Scalp) -> Drawing:
    """Draws two heads for each band that has pure pairs, with a line for each of the strongest."""
    pure = findings.pure
    bands = {band: index for index, band in enumerate(BANDS) if pure[index].any()}
    n_columns = min(2, len(bands))
    n_rows = math.ceil(len(bands) / n_columns)
    drawn = np.ix_(scalp.picks, scalp.picks)
    with plots.drawing(2.7 * n_rows) as figure:
        for number, (band, index) in enumerate(bands.items(), 1):
            axes = figure.add_subplot(n_rows, n_columns, number)
            is_pure = pure[index][drawn]
            t = findings.interbrain.t[index][drawn][is_pure]
            strongest = np.argwhere(is_pure)[np.argsort(-t)[:MAX_DRAWN_LINKS]]
            _draw_links(axes, scalp.head.xy, strongest)
            axes.set_title(f"{band}: {counted(int(pure[index].sum()), 'pair')}")
        return plots.png_and_pdf(figure)


def _draw_links(axes: Axes, xy: Floats, pairs: np.ndarray) -> None:
    """`xy` is (channels, 2), and `pairs` is (pairs, 2): a listener's and a speaker's channel."""
    ends = []
    for role, centre_x, picks in zip(ROLES, (0, HEADS_APART), pairs.T, strict=True):
        sensors = xy + np.array([centre_x, 0])
        draw_outline(axes, centre_x)
        axes.scatter(sensors[:, 0], sensors[:, 1], 4, "k", linewidths=0)
        axes.scatter(sensors[picks, 0], sensors[picks, 1], 22, plots.COLOURS[0], zorder=3)
        axes.text(centre_x, -1.18, role.title(), ha="center", va="center")
        ends.append(sensors[picks])
    lines = list(np.stack(ends, axis=1))
    axes.add_collection(LineCollection(lines, color=plots.COLOURS[0], lw=0.7, alpha=0.4))
