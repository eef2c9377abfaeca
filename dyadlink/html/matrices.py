"""Heat maps of a value for each pair of a listener's and a speaker's channel."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from dyadlink.html import plots
from dyadlink.html.parts import Drawing
from dyadlink.signals import Flags, Floats

MAX_TICKS = 32
MAX_TICK_LABEL = 9
N_COLUMNS = 2
ROW_HEIGHT_IN = 4.5


class ChannelMatrix(NamedTuple):
    """Both are (listener's channels, speaker's channels). A pair that `is_marked` gets a dot."""

    values: Floats
    is_marked: Flags


def draw_matrices(
    ch_names: list[str], panels: Mapping[str, ChannelMatrix], unit: str, is_signed: bool
) -> Drawing:
    """Draws the matrices, each under its title. All share one colour scale."""
    colours = plots.colour_scale([matrix.values for matrix in panels.values()], is_signed)
    ticks = range(0, len(ch_names), math.ceil(len(ch_names) / MAX_TICKS))
    labels = [plots.label(ch_names[tick], MAX_TICK_LABEL) for tick in ticks]
    dot_area = min(20, (90 / len(ch_names)) ** 2)  # in points²: a dot stays within its cell
    n_rows = math.ceil(len(panels) / N_COLUMNS)
    with plots.drawing(ROW_HEIGHT_IN * n_rows) as figure:
        grid = figure.subplots(n_rows, N_COLUMNS, squeeze=False)
        for axes, (title, matrix) in zip(grid.flat, panels.items(), strict=False):
            axes.imshow(matrix.values, colours.cmap, colours.norm, interpolation="nearest")
            rows, columns = matrix.is_marked.nonzero()
            axes.scatter(columns, rows, dot_area, "w", edgecolors="k", linewidths=dot_area**0.5 / 7)
            axes.set_xticks(ticks, labels, rotation=90, fontsize=6)
            axes.set_yticks(ticks, labels, fontsize=6)
            axes.set(title=title, xlabel="Speaker's channel", ylabel="Listener's channel")
            axes.grid(False)
        figure.colorbar(colours, ax=grid, label=unit, shrink=0.5)
        return plots.png_and_pdf(figure)
