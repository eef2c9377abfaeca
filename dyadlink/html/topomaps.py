"""Heads, scalp maps and matrices for the reports."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Circle

from dyadlink.html import plots
from dyadlink.html.heads import Head
from dyadlink.signals import Channel, Flags, Floats

DIVERGING = "RdBu_r"
RISING = "viridis"
MAX_TICKS = 32


class Scalp:
    """Sensors of several types would lie on top of each other, so a map has the commonest."""

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        ((kind, _),) = Counter(channel.type for channel in channels).most_common(1)
        self.shown = np.flatnonzero([channel.type == kind for channel in channels])
        self.head = Head(tuple(channels[at] for at in self.shown))
        self.caveat = (
            "" if len(self.shown) == len(channels) else f" Only {kind} channels are drawn."
        )
        self.caveat += (
            "" if self.head.has_positions else " With no positions, they stand in a ring."
        )

    def outline(self, axes: Axes, x: float = 0.0) -> Circle:
        rim = Circle((x, 0), 1, fill=False, linewidth=1)
        axes.add_patch(rim)
        axes.plot(x + np.array([-0.13, 0, 0.13]), [0.99, 1.14, 0.99], "k", linewidth=1)
        axes.set(aspect="equal", ylim=(-1.2, 1.2))
        axes.set_axis_off()
        return rim

    def draw(
        self, axes: Axes, values: Floats, colours: ScalarMappable, marked: Flags | None
    ) -> None:
        rim = self.outline(axes)
        own = values[self.shown]
        (x, y) = self.head.xy.T
        if self.head.has_map:
            image = axes.imshow(
                self.head.interpolate(own),
                colours.cmap,
                cast(Normalize, colours.norm),
                origin="lower",
                extent=(-1, 1, -1, 1),
                interpolation="bilinear",
            )
            image.set_clip_path(rim)
            axes.scatter(x, y, 1.5, "k", linewidths=0)
        else:
            axes.scatter(x, y, 90, colours.to_rgba(own), edgecolors="k", linewidths=0.4)
        if marked is not None:
            at = marked[self.shown]
            axes.scatter(x[at], y[at], min(20, 900 / len(x)), "w", edgecolors="k", linewidths=0.7)
        axes.set(xlim=(-1.1, 1.1), ylim=(-1.2, 1.2))


def colours_for(values: Sequence[Floats], is_signed: bool = True) -> ScalarMappable:
    flat = np.concatenate([one.ravel() for one in values])
    top = float(abs(flat[np.isfinite(flat)]).max(initial=0)) or 1.0
    return ScalarMappable(Normalize(-top * is_signed, top), DIVERGING if is_signed else RISING)


def scalp_maps(
    scalp: Scalp,
    rows: Sequence[Mapping[str, tuple[Floats, Flags | None]]],
    unit: str,
    is_signed: bool = True,
) -> bytes:
    """Each row has values by a title, and which channels to ring. All share one scale."""
    colours = colours_for([values for row in rows for values, _ in row.values()], is_signed)
    with plots.drawing(2.15 * len(rows)) as figure:
        grid = figure.subplots(len(rows), max(4, *map(len, rows)), squeeze=False)
        for line, row in zip(grid, rows, strict=True):
            for axes in line:
                axes.set_axis_off()
            for axes, (title, (values, marked)) in zip(line, row.items(), strict=False):
                scalp.draw(axes, values, colours, marked)
                axes.set_title(title, fontsize=9)
        figure.colorbar(colours, ax=grid, label=unit, shrink=0.9 / len(rows) ** 0.5, aspect=12)
        return plots.png(figure)


def matrices(
    names: list[str], panels: Mapping[str, tuple[Floats, Flags]], unit: str, is_signed: bool
) -> bytes:
    """Listeners' channels by speakers', two to a row, with a dot where they are marked."""
    colours = colours_for([values for values, _ in panels.values()], is_signed)
    ticks = range(0, len(names), -(-len(names) // MAX_TICKS))
    labels = [plots.label(names[at], 9) for at in ticks]
    n_rows = -(-len(panels) // 2)
    with plots.drawing(4.5 * n_rows) as figure:
        grid = figure.subplots(n_rows, 2, squeeze=False)
        for axes, (title, (values, marked)) in zip(grid.flat, panels.items(), strict=False):
            axes.imshow(values, colours.cmap, colours.norm, interpolation="nearest")
            rows, columns = marked.nonzero()
            size = min(20, (90 / len(names)) ** 2)
            axes.scatter(columns, rows, size, "w", edgecolors="k", linewidths=size**0.5 / 7)
            axes.set_xticks(ticks, labels, rotation=90, fontsize=6)
            axes.set_yticks(ticks, labels, fontsize=6)
            axes.set(title=title, xlabel="Speaker's channel", ylabel="Listener's channel")
            axes.grid(False)
        figure.colorbar(colours, ax=grid, label=unit, shrink=0.5)
        return plots.png(figure)
