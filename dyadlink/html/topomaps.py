"""Scalp maps, drawn by `mne.viz.plot_topomap`. With too few positions, a dot for each channel."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Circle

from dyadlink.html import plots
from dyadlink.html.heads import MIN_MAP_POSITIONS, Head
from dyadlink.html.numbers import NOT_COMPUTED
from dyadlink.html.parts import Drawing
from dyadlink.signals import Channel, Flags, Floats

# As MNE takes a head: x, y, z and radius.
UNIT_SPHERE = (0.0, 0.0, 0.0, 1.0)
# The axes' half width and half height, in head radii. It leaves room for the nose and the ears.
AXES_LIMIT = 1.2
ROW_HEIGHT_IN = 2.15
# So that the maps of a short row are no larger than the others.
MIN_COLUMNS = 4
# Above everything that MNE draws.
SENSOR_ZORDER = 10


class ScalpMap(NamedTuple):
    """What one map shows. Both are (channels,); a channel that `is_marked` gets a ring."""

    values: Floats
    is_marked: Flags | None = None


class Scalp:
    """Draws values by channel on a head.

    Sensors of several types would lie on top of each other, so only the commonest type is drawn.
    """

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        ((ch_type, _),) = Counter(channel.type for channel in channels).most_common(1)
        # The indices of the channels that are drawn. `head` has only those.
        self.picks = np.flatnonzero([channel.type == ch_type for channel in channels])
        self.head = Head(tuple(channels[pick] for pick in self.picks))
        # What to append to a caption. Each sentence begins with a space.
        self.caveat = ""
        if len(self.picks) < len(channels):
            self.caveat += f" Only {ch_type} channels are drawn."
        if not self.head.has_positions:
            self.caveat += " The channels have no positions, so they are drawn in a ring."

    def draw(self, axes: Axes, scalp_map: ScalpMap, colours: ScalarMappable) -> None:
        """Draws an interpolated map if enough positions have a value, and else coloured dots."""
        values = scalp_map.values[self.picks]
        x, y = self.head.xy.T
        positions, position_values = self._by_position(values)
        if self.head.has_map and len(positions) >= MIN_MAP_POSITIONS:
            mne.viz.plot_topomap(
                position_values,
                positions,
                sphere=UNIT_SPHERE,
                cmap=colours.cmap,
                cnorm=colours.norm,
                contours=0,
                sensors=False,
                axes=axes,
                show=False,
            )
            has_value = np.isfinite(values)
            axes.scatter(x[has_value], y[has_value], 1.5, "k", linewidths=0, zorder=SENSOR_ZORDER)
        else:
            draw_outline(axes)
            axes.scatter(x, y, 90, colours.to_rgba(values), edgecolors="k", linewidths=0.4)
        _mark_missing(axes, self.head.xy, ~np.isfinite(values))
        if scalp_map.is_marked is not None:
            _draw_rings(axes, self.head.xy[scalp_map.is_marked[self.picks]], len(self.picks))
        axes.set(xlim=(-AXES_LIMIT, AXES_LIMIT), ylim=(-AXES_LIMIT, AXES_LIMIT))

    def _by_position(self, values: Floats) -> tuple[Floats, Floats]:
        """Returns the distinct positions that have a value, as (positions, 2), and their values.

        MNE's interpolation takes no NaN, and only one value at a position. So channels that share
        one, as a pair of planar gradiometers does, are averaged.
        """
        is_usable = self.head.is_placed & np.isfinite(values)
        xy = self.head.xy[is_usable].round(3)
        positions, position_of = np.unique(xy, axis=0, return_inverse=True)
        position_of = position_of.ravel()
        return positions, np.bincount(position_of, values[is_usable]) / np.bincount(position_of)


def draw_outline(axes: Axes, centre_x: float = 0.0) -> None:
    """Draws an empty head of radius 1, with its nose."""
    axes.add_patch(Circle((centre_x, 0), 1, fill=False, linewidth=1))
    axes.plot(centre_x + np.array([-0.13, 0, 0.13]), [0.99, 1.14, 0.99], "k", linewidth=1)
    axes.set(aspect="equal", ylim=(-AXES_LIMIT, AXES_LIMIT))
    axes.set_axis_off()


def draw_scalp_maps(
    scalp: Scalp, rows: Sequence[Mapping[str, ScalpMap]], unit: str, is_signed: bool = True
) -> Drawing:
    """Draws rows of maps, each under its title. All share one colour scale."""
    all_values = [scalp_map.values for row in rows for scalp_map in row.values()]
    colours = plots.colour_scale(all_values, is_signed)
    n_columns = max(MIN_COLUMNS, *map(len, rows))
    with plots.drawing(ROW_HEIGHT_IN * len(rows)) as figure:
        grid = figure.subplots(len(rows), n_columns, squeeze=False)
        for axes in grid.flat:
            axes.set_axis_off()
        for row_axes, row in zip(grid, rows, strict=True):
            for axes, (title, scalp_map) in zip(row_axes, row.items(), strict=False):
                scalp.draw(axes, scalp_map, colours)
                axes.set_title(title, fontsize=9)
        figure.colorbar(colours, ax=grid, label=unit, shrink=0.9 / math.sqrt(len(rows)), aspect=12)
        return plots.png_and_pdf(figure)


def _mark_missing(axes: Axes, xy: Floats, is_missing: Flags) -> None:
    """Crosses out the channels with no value, over which a map is interpolated."""
    if is_missing.all():
        box = {"facecolor": "white", "edgecolor": "none"}
        axes.text(0, 0, NOT_COMPUTED, ha="center", va="center", bbox=box, zorder=SENSOR_ZORDER)
    elif is_missing.any():
        x, y = xy[is_missing].T
        axes.scatter(x, y, 20, "k", marker="x", linewidths=0.8, zorder=SENSOR_ZORDER)


def _draw_rings(axes: Axes, xy: Floats, n_channels: int) -> None:
    area = min(20, 900 / n_channels)  # in points²: smaller on a dense cap
    x, y = xy.T
    axes.scatter(x, y, area, "w", edgecolors="k", linewidths=0.7, zorder=SENSOR_ZORDER)
