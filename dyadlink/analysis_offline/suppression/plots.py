"""The suppression report's plots. Each is of one band."""

from collections.abc import Mapping

import numpy as np
from matplotlib.collections import LineCollection

from dyadlink.analysis_offline.statistics import LEVEL, mean
from dyadlink.analysis_offline.suppression.encoding import LAGS_S
from dyadlink.analysis_offline.suppression.group_statistics import GroupStatistics
from dyadlink.analysis_online import plan as online
from dyadlink.analysis_online.speech.mel import MEL_BANDS
from dyadlink.html import plots
from dyadlink.html.topomaps import colours_for
from dyadlink.signals import Floats

MEL_HZ = [int(channel.name.split()[1]) for channel in MEL_BANDS]
LAG = "Lag (ms)"


def spoken(condition: str) -> str:
    return condition.replace("_overlap", " in overlap")


def scores(group: GroupStatistics) -> bytes:
    """Each participant's mean r, by feature, band and condition."""
    plan = group.plan
    conditions = group.conditions
    n_rows = -(-len(plan.features) // 2)
    with plots.drawing(2.7 * n_rows + 0.4) as figure:
        first = None
        for at, feature in enumerate(plan.features):
            axes = figure.add_subplot(n_rows, min(2, len(plan.features)), at + 1, sharey=first)
            first = first or axes
            for place, condition in enumerate(conditions):
                r = mean(group.r(condition)[:, at], -1)
                x = np.arange(len(plan.bands)) + 0.8 * ((place + 0.5) / len(conditions) - 0.5)
                colour = plots.COLOURS[place]
                marker = plots.MARKERS[place]
                axes.plot(
                    np.broadcast_to(x, r.shape).ravel(), r.ravel(), ".", c=colour, ms=3, alpha=0.4
                )
                axes.plot(x, mean(r), marker, c=colour, label=spoken(condition))
            axes.axhline(0, c="k", lw=0.6)
            axes.set_xticks(range(len(plan.bands)), plan.bands)
            axes.set(title=feature, ylabel="r")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
        return plots.png(figure)


def curves(rows: Mapping[str, Mapping[str, Floats]], lags_s: Floats, unit: str) -> bytes:
    """Takes (channels, lags) by row and by column. A row shares its scale."""
    n_columns = max(map(len, rows.values()))
    with plots.drawing(1.9 * len(rows) + 0.6) as figure:
        grid = figure.subplots(len(rows), n_columns, sharex=True, sharey="row", squeeze=False)
        for line, (name, row) in zip(grid, rows.items(), strict=True):
            line[0].set_ylabel(f"{name}\n{unit}".strip(), fontsize=9)
            for axes, (condition, values) in zip(line, row.items(), strict=True):
                lines = list(np.stack(np.broadcast_arrays(1000 * lags_s, values), axis=-1))
                axes.add_collection(
                    LineCollection(lines, color=plots.COLOURS[0], lw=0.4, alpha=0.4)
                )
                axes.plot(1000 * lags_s, mean(values), "k", lw=1.2)
                axes.set_title(spoken(condition) if axes in grid[0] else "", fontsize=9)
                axes.set_xlabel(LAG if axes in grid[-1] else "")
                axes.tick_params(labelsize=8)
        return plots.png(figure)


def trfs(group: GroupStatistics, band: str) -> bytes:
    at = group.plan.bands.index(band)
    rows = {
        feature: {condition: group.trf(condition, feature)[at] for condition in group.conditions}
        for feature in group.plan.features
    }
    return curves(rows, LAGS_S, "weight (SD)")


def lagged(group: GroupStatistics) -> bytes:
    row = {condition: group.lagged(condition).T for condition in group.conditions}
    return curves({"": row}, online.LAGS_S, "PLV")


def mel(panels: Mapping[str, tuple[Floats, Floats]]) -> bytes:
    """Takes weights and p, each (mel bands, lags), by condition."""
    colours = colours_for([weights for weights, _ in panels.values()])
    lags_ms = 1000 * LAGS_S
    rows = np.arange(len(MEL_HZ))
    with plots.drawing(3.0) as figure:
        grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)
        for axes, (condition, (weights, p)) in zip(grid[0], panels.items(), strict=True):
            axes.pcolormesh(lags_ms, rows, weights, cmap=colours.cmap, norm=colours.norm)
            at, lags = (p < LEVEL).nonzero()
            axes.scatter(lags_ms[lags], at, 2, "k", linewidths=0)
            axes.set_yticks(rows[::3], MEL_HZ[::3])
            axes.set(title=spoken(condition), xlabel=LAG)
            axes.grid(False)
        grid[0, 0].set_ylabel("Mel band (Hz)")
        figure.colorbar(colours, ax=grid, label="Weight (SD)")
        return plots.png(figure)
