"""The plots of the suppression report."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.collections import LineCollection

from dyadlink.analysis_offline.statistics import LEVEL, nanmean
from dyadlink.analysis_offline.suppression.encoding import LAGS_S as TRF_LAGS_S
from dyadlink.analysis_offline.suppression.group_statistics import GroupModels
from dyadlink.analysis_offline.suppression.plan import TrfKind
from dyadlink.analysis_online.plan import LAGS_S as PLV_LAGS_S
from dyadlink.analysis_online.speech.mel import MEL_BANDS
from dyadlink.html import plots
from dyadlink.html.parts import Drawing
from dyadlink.signals import Floats

# The mel bands' centre frequencies, from their channel names, such as "mel 250 Hz".
MEL_HZ = [int(channel.name.split()[1]) for channel in MEL_BANDS]
LAG_LABEL = "Lag (ms)"
# The conditions of one band are spread over this much of the distance between two bands.
GROUP_WIDTH = 0.8
# The conditions whose names in the tables are not fit for a sentence.
CONDITION_TITLES = {
    "listening_overlap": "listening in overlap",
    "speaking_overlap": "speaking in overlap",
    "always": "the whole session",
}


def condition_title(condition: str) -> str:
    return CONDITION_TITLES.get(condition, condition)


def draw_scores(group: GroupModels) -> Drawing:
    """Draws each participant's r, averaged across channels, by feature, band and condition."""
    plan = group.plan
    conditions = group.conditions
    n_columns = min(2, len(plan.features))
    n_rows = math.ceil(len(plan.features) / n_columns)
    with plots.drawing(2.7 * n_rows + 0.4) as figure:
        for feature_index, feature in enumerate(plan.features):
            first_axes = figure.axes[0] if figure.axes else None
            axes = figure.add_subplot(n_rows, n_columns, feature_index + 1, sharey=first_axes)
            for index, condition in enumerate(conditions):
                r = nanmean(group.r(condition)[:, feature_index], axis=-1)  # (participants, bands)
                offset = GROUP_WIDTH * ((index + 0.5) / len(conditions) - 0.5)
                x = np.arange(len(plan.bands)) + offset
                colour = plots.COLOURS[index]
                axes.plot(np.tile(x, len(r)), r.ravel(), ".", c=colour, ms=3, alpha=0.4)
                label = condition_title(condition)
                axes.plot(x, nanmean(r), plots.MARKERS[index], c=colour, label=label)
            axes.axhline(0, c="k", lw=0.6)
            axes.set_xticks(range(len(plan.bands)), plan.bands)
            axes.set(title=feature, ylabel="r")
        handles, labels = axes.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(conditions))
        return plots.png_and_pdf(figure)


def draw_trfs(group: GroupModels, band: str) -> Drawing:
    """Draws the mean TRFs of one band: a row for each feature, and a column for each condition."""
    index = group.plan.bands.index(band)
    rows = {}
    for feature in group.plan.features:
        rows[f"{feature}\nweight (SD)"] = {
            condition: group.mean_trf(condition, feature, TrfKind.ZERO_PHASE)[index]
            for condition in group.conditions
        }
    return _draw_butterflies(rows, TRF_LAGS_S)


def draw_lagged_plv(group: GroupModels) -> Drawing:
    row = {condition: group.mean_lagged_plv(condition).T for condition in group.conditions}
    return _draw_butterflies({"PLV": row}, PLV_LAGS_S)


def draw_mel_trfs(weights: Mapping[str, Floats], p: Mapping[str, Floats]) -> Drawing:
    """Draws weights with a dot where p is significant. Both are (mel bands, lags), by condition."""
    colours = plots.colour_scale(list(weights.values()))
    lags_ms = 1000 * TRF_LAGS_S
    rows = np.arange(len(MEL_HZ))
    with plots.drawing(3.0) as figure:
        grid = figure.subplots(1, len(weights), sharey=True, squeeze=False)
        for axes, condition in zip(grid[0], weights, strict=True):
            axes.pcolormesh(lags_ms, rows, weights[condition], cmap=colours.cmap, norm=colours.norm)
            marked_rows, marked_lags = (p[condition] < LEVEL).nonzero()
            axes.scatter(lags_ms[marked_lags], marked_rows, 2, "k", linewidths=0)
            axes.set_yticks(rows[::3], MEL_HZ[::3])
            axes.set(title=condition_title(condition), xlabel=LAG_LABEL)
            axes.grid(False)
        grid[0, 0].set_ylabel("Mel band (Hz)")
        figure.colorbar(colours, ax=grid, label="Weight (SD)")
        return plots.png_and_pdf(figure)


def _draw_butterflies(rows: Mapping[str, Mapping[str, Floats]], lags_s: Floats) -> Drawing:
    """Draws a thin line for each channel, and their mean.

    `rows` has (channels, lags), by the row's y label and then by condition. A row shares its scale.
    """
    n_columns = max(map(len, rows.values()))
    lags_ms = 1000 * lags_s
    with plots.drawing(1.9 * len(rows) + 0.6) as figure:
        grid = figure.subplots(len(rows), n_columns, sharex=True, sharey="row", squeeze=False)
        for row_axes, (y_label, row) in zip(grid, rows.items(), strict=True):
            row_axes[0].set_ylabel(y_label, fontsize=9)
            for axes, (condition, values) in zip(row_axes, row.items(), strict=True):
                lines = [np.column_stack([lags_ms, channel]) for channel in values]
                axes.add_collection(
                    LineCollection(lines, color=plots.COLOURS[0], lw=0.4, alpha=0.4)
                )
                axes.plot(lags_ms, nanmean(values), "k", lw=1.2)
                axes.tick_params(labelsize=8)
                if axes in grid[0]:
                    axes.set_title(condition_title(condition), fontsize=9)
        for axes in grid[-1]:
            axes.set_xlabel(LAG_LABEL)
        return plots.png_and_pdf(figure)
