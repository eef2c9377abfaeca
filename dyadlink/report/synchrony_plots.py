"""Draws synchrony over time, and its means. Each plot has a panel for each band."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from dyadlink.analysis_online.summary.accumulators import NanMean
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.report.means import CHANCE, VALUE, WindowMeans
from dyadlink.report.series import INTERBRAIN, PARTIAL, SignalPair
from dyadlink.report.timelines import N_BINS, TimeAxis
from dyadlink.results.reader import Series
from dyadlink.signals import Floats, SessionMarker


class _MeasureStyle(NamedTuple):
    """How a measure is drawn. `row_offset` keeps its mean apart from the other measure's."""

    label: str
    colour: str
    linewidth: float
    chance_colour: str
    chance_dashes: str
    marker: str
    row_offset: float


STYLES = {
    INTERBRAIN: _MeasureStyle("PLV", COLOURS[0], 1.6, "k", "--", "o", -0.17),
    PARTIAL: _MeasureStyle(
        "PLV, speech regressed out", COLOURS[1], 0.9, COLOURS[1], ":", "s", 0.17
    ),
}
# Experimental blocks take these in turn.
BLOCK_SHADES = ("#e4e4e4", "#f1f1f1")
NO_VALUE_COLOUR = "#bbbbbb"
# The width of one letter of a block's name, as a fraction of the time axis.
LETTER_WIDTH = 1 / 125
MIN_NAME_LETTERS = 4
# Markers are rounded to this many positions, about a pixel each, and each position is drawn once.
MARKER_POSITIONS = 2 * N_BINS
MAX_NAMED_ROWS = 32
# So that noise does not fill a scale and look like an effect.
MIN_PLV_RANGE = 0.1
MIN_EXCESS_RANGE = 0.05


class SynchronyPlots:
    """Draws one session's plots, each as a PNG. `band_titles` are by the bands' names."""

    def __init__(
        self,
        means: WindowMeans,
        band_titles: Mapping[str, str],
        markers: Sequence[SessionMarker],
        seconds: float,
    ) -> None:
        self._means = means
        self._band_titles = band_titles
        self._time_axis = TimeAxis(seconds)
        times_s, binned = means.over_time()
        self._binned = binned  # (bins, value | chance, series)
        self._x = times_s / self._time_axis.unit_s  # (bins,), in the time axis' unit
        step_s = self._time_axis.seconds / MARKER_POSITIONS
        positions = np.unique([round(marker.time_s / step_s) for marker in markers])
        self._markers_x = positions * step_s / self._time_axis.unit_s

    def draw_time_courses(self, pair: SignalPair) -> bytes:
        """Draws a pair's PLV and chance level over time, as lines."""
        n_bands = len(self._band_titles)
        with drawing(1.3 + 1.35 * n_bands) as figure:
            heights = [0.4, *np.ones(n_bands)]
            strip, *panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
            self._draw_blocks_and_markers(strip)
            for axes, (band, title) in zip(panels, self._band_titles.items(), strict=True):
                self._shade_blocks(axes)
                self._plot_measures(axes, pair, band)
                axes.set_title(label(title, 60), loc="left", fontsize=9, pad=3)
                axes.set_ylabel("PLV")
                self._time_axis.apply(axes, is_labelled=axes is panels[-1])
            top = max(axes.get_ylim()[1] for axes in panels)
            for axes in panels:
                axes.set_ylim(0, min(1, max(MIN_PLV_RANGE, top)))
            handles, labels = panels[0].get_legend_handles_labels()
            figure.legend(handles, labels, loc="outside upper right", ncols=4, frameon=False)
            return png(figure)

    def draw_heat_map(self, measure: str, row_titles: Mapping[SignalPair, str]) -> bytes:
        """Draws PLV minus chance over time, with a row for each pair."""
        excess = np.array(  # (bands, pairs, bins)
            [
                [self._excess(pair.series(measure, band)) for pair in row_titles]
                for band in self._band_titles
            ]
        )
        n_bands, n_rows, _ = excess.shape
        panel_height_in = 0.3 + 0.15 * min(n_rows, MAX_NAMED_ROWS)
        half_bin = self._means.bin_width_s / self._time_axis.unit_s / 2
        extent = (self._x[0] - half_bin, self._x[-1] + half_bin, n_rows - 0.5, -0.5)
        colours = matplotlib.colormaps["PuOr_r"].with_extremes(bad=NO_VALUE_COLOUR)
        scale = CenteredNorm(0, np.fmax.reduce(abs(excess), axis=None, initial=MIN_EXCESS_RANGE))
        named_every = math.ceil(n_rows / MAX_NAMED_ROWS)
        row_labels = [label(title, 36) for title in row_titles.values()][::named_every]
        with drawing(1.1 + panel_height_in * n_bands) as figure:
            heights = [0.55, *np.full(n_bands, panel_height_in)]
            strip, *panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
            self._draw_blocks_and_markers(strip)
            for axes, rows, title in zip(panels, excess, self._band_titles.values(), strict=True):
                image = axes.imshow(
                    rows, colours, scale, aspect="auto", interpolation="nearest", extent=extent
                )
                axes.set_yticks(range(0, n_rows, named_every), row_labels, fontsize=8)
                axes.set_title(label(title, 60), loc="left", fontsize=9, pad=3)
                axes.set_facecolor(NO_VALUE_COLOUR)
                axes.grid(False)
                self._time_axis.apply(axes, is_labelled=axes is panels[-1])
            shrink = min(1, 3 / (panel_height_in * n_bands))  # to at most 3 inches
            figure.colorbar(image, ax=panels, label="PLV minus chance", pad=0.01, shrink=shrink)
            return png(figure)

    def draw_means(self, pair: SignalPair, groups: Mapping[str, NanMean]) -> bytes:
        """Draws a pair's mean PLV and chance level, with a row for each group of windows."""
        rows = np.arange(len(groups))
        means = np.array([group.mean() for group in groups.values()])
        with drawing(1.3 + 0.34 * len(groups)) as figure:
            panels = np.ravel(figure.subplots(1, len(self._band_titles), sharex=True, sharey=True))
            for axes, band in zip(panels, self._band_titles, strict=True):
                for measure, style in STYLES.items():
                    column = self._means.series.get(pair.series(measure, band))
                    if column is None:
                        continue
                    y = rows + style.row_offset
                    values = means[:, VALUE, column]
                    chances = means[:, CHANCE, column]
                    axes.hlines(y, chances, values, style.colour, linewidth=1)
                    axes.plot(values, y, style.marker, color=style.colour, ms=5, label=style.label)
                    axes.plot(chances, y, "k|", ms=8, label="chance")
                axes.set(title=label(band, 16), xlabel="Mean PLV")
            panels[0].set_yticks(rows, [label(title, 32) for title in groups])
            panels[0].set(ylim=(len(groups) - 0.5, -0.5), xlim=(0, None))
            handles, labels = panels[0].get_legend_handles_labels()
            by_label = dict(zip(labels, handles, strict=True))  # "chance" only once
            figure.legend(
                by_label.values(), by_label, loc="outside upper right", ncols=3, frameon=False
            )
            return png(figure)

    def _plot_measures(self, axes: Axes, pair: SignalPair, band: str) -> None:
        for measure, style in STYLES.items():
            column = self._means.series.get(pair.series(measure, band))
            if column is None:
                continue
            values = self._binned[:, VALUE, column]
            axes.plot(self._x, values, color=style.colour, lw=style.linewidth, label=style.label)
            axes.plot(
                self._x,
                self._binned[:, CHANCE, column],
                style.chance_dashes,
                color=style.chance_colour,
                lw=1,
                label="its chance level",
            )

    def _excess(self, series: Series) -> Floats:
        """Returns a series' PLV minus its chance level, as (bins,)."""
        column = self._means.series.get(series)
        if column is None:
            return np.full(len(self._x), np.nan)
        return self._binned[:, VALUE, column] - self._binned[:, CHANCE, column]

    def _draw_blocks_and_markers(self, axes: Axes) -> None:
        """Draws the strip above the panels: the blocks with their names, and below the markers."""
        self._shade_blocks(axes, bottom=0.5)
        for block in self._means.blocks:
            n_letters = int((block.end_s - block.start_s) / self._time_axis.seconds / LETTER_WIDTH)
            if n_letters >= min(MIN_NAME_LETTERS, len(block.name)):
                x = (block.start_s + block.end_s) / 2 / self._time_axis.unit_s
                text = label(block.name, n_letters)
                axes.text(x, 1, text, ha="center", va="center", fontsize=8, clip_on=True)
        axes.vlines(self._markers_x, -0.35, 0.35, "k", linewidth=0.8)
        axes.set_yticks([0, 1], ["markers", "blocks"], fontsize=8)
        axes.set_ylim(-0.5, 1.5)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        axes.grid(False)

    def _shade_blocks(self, axes: Axes, bottom: float = 0.0) -> None:
        """Shades each block from `bottom`, a fraction of the axes' height, to the top."""
        unit_s = self._time_axis.unit_s
        starts_and_widths = [
            (start_s / unit_s, (end_s - start_s) / unit_s)
            for block in self._means.blocks
            for start_s, end_s in block.spans
        ]
        axes.broken_barh(
            starts_and_widths,
            (bottom, 1 - bottom),
            facecolors=BLOCK_SHADES,
            transform=axes.get_xaxis_transform(),
            zorder=0,
        )
