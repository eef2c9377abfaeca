"""Draws synchrony over time, and its means."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from dyadlink.analysis_online.summary.accumulators import NanMean
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.report.means import WindowMeans
from dyadlink.report.timelines import N_BINS, TimeAxis
from dyadlink.results.reader import Series
from dyadlink.signals import Floats, SessionMarker

Link: TypeAlias = tuple[str, str]

PLAIN = "interbrain"
PARTIAL = "interbrain_partial"
SPEECH = "brain_audio"
MEASURES = {PLAIN: ("PLV", COLOURS[0]), PARTIAL: ("PLV without speech", COLOURS[1])}
SHADES = ("#e4e4e4", "#f1f1f1")
# Of the time axis, what a letter of a block's name takes.
LETTER = 1 / 125
MAX_NAMED_ROWS = 32


class Canvas:
    """`bands` has each band's title by its name."""

    def __init__(
        self,
        sums: WindowMeans,
        bands: Mapping[str, str],
        markers: Sequence[SessionMarker],
        seconds: float,
    ) -> None:
        self._sums = sums
        self._bands = bands
        self._time = TimeAxis(seconds)
        times_s, self._means = sums.over_time()
        self._x = times_s / self._time.unit_s
        bins = [round(2 * N_BINS * marker.time_s / self._time.seconds) for marker in markers]
        self._markers_x = np.unique(bins) / (2 * N_BINS) * self._time.seconds / self._time.unit_s

    def lines(self, pair: Link) -> bytes:
        with drawing(1.3 + 1.35 * len(self._bands)) as figure:
            ratios = [0.4, *[1.0] * len(self._bands)]
            strip, *panels = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
            self._strip(strip)
            for axes, (band, title) in zip(panels, self._bands.items(), strict=True):
                self._shade(axes)
                for measure, (words, colour) in MEASURES.items():
                    if (series := Series(measure, *pair, band)) in self._sums.series:
                        value, chance = self._over_time(series)
                        width = 1.6 if measure == PLAIN else 0.9
                        axes.plot(self._x, value, color=colour, linewidth=width, label=words)
                        shade, dashes = ("k", "--") if measure == PLAIN else (colour, ":")
                        axes.plot(self._x, chance, dashes, color=shade, lw=1, label="its chance")
                axes.set_title(label(title, 60), loc="left", fontsize=9, pad=3)
                axes.set_ylabel("PLV")
                self._time.set(axes, is_labelled=axes is panels[-1])
            top = max(axes.get_ylim()[1] for axes in panels)
            for axes in panels:
                axes.set_ylim(0, min(1, max(0.1, top)))
            keys = panels[0].get_legend_handles_labels()
            figure.legend(*keys, loc="outside upper right", ncols=4, frameon=False)
            return png(figure)

    def rows(self, measure: str, links: list[Link], named: Callable[[Link], str]) -> bytes:
        """A row of colour for each link."""
        series = [[Series(measure, *link, band) for link in links] for band in self._bands]
        excess = np.array([[np.subtract(*self._over_time(s)) for s in own] for own in series])
        height = 0.3 + 0.15 * min(len(links), MAX_NAMED_ROWS)
        half = self._sums.bin_width_s / self._time.unit_s / 2
        extent = (self._x[0] - half, self._x[-1] + half, len(links) - 0.5, -0.5)
        colours = matplotlib.colormaps["PuOr_r"].with_extremes(bad="#bbbbbb")
        scale = CenteredNorm(0, np.fmax.reduce(abs(excess), axis=None, initial=0.05))
        step = -(-len(links) // MAX_NAMED_ROWS)
        with drawing(1.1 + height * len(self._bands)) as figure:
            ratios = [0.55, *[height] * len(self._bands)]
            strip, *panels = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
            self._strip(strip)
            for axes, own, title in zip(panels, excess, self._bands.values(), strict=True):
                image = axes.imshow(
                    own, colours, scale, aspect="auto", interpolation="nearest", extent=extent
                )
                names = [label(named(link), 36) for link in links[::step]]
                axes.set_yticks(range(0, len(links), step), names, fontsize=8)
                axes.set_title(label(title, 60), loc="left", fontsize=9, pad=3)
                axes.set_facecolor("#bbbbbb")
                axes.grid(False)
                self._time.set(axes, is_labelled=axes is panels[-1])
            shrink = min(1, 3 / (height * len(panels)))
            figure.colorbar(image, ax=panels, label="PLV less chance", pad=0.01, shrink=shrink)
            return png(figure)

    def dots(self, pair: Link, groups: Mapping[str, NanMean]) -> bytes:
        places = self._sums.series
        rows = np.arange(len(groups))
        means = np.array([own.mean() for own in groups.values()])
        with drawing(1.3 + 0.34 * len(groups)) as figure:
            panels = np.ravel(figure.subplots(1, len(self._bands), sharex=True, sharey=True))
            for axes, band in zip(panels, self._bands, strict=True):
                for measure, (words, colour) in MEASURES.items():
                    if (at := places.get(Series(measure, *pair, band))) is not None:
                        shape, y = ("o", rows - 0.17) if measure == PLAIN else ("s", rows + 0.17)
                        axes.hlines(y, means[:, 1, at], means[:, 0, at], colour, linewidth=1)
                        axes.plot(means[:, 0, at], y, shape, color=colour, ms=5, label=words)
                        axes.plot(means[:, 1, at], y, "k|", ms=8, label="chance")
                axes.set(title=label(band, 16), xlabel="Mean PLV")
            panels[0].set_yticks(rows, [label(name, 32) for name in groups])
            panels[0].set(ylim=(len(groups) - 0.5, -0.5), xlim=(0, None))
            keys = dict(zip(*panels[0].get_legend_handles_labels()[::-1], strict=True))
            figure.legend(keys.values(), keys, loc="outside upper right", ncols=3, frameon=False)
            return png(figure)

    def _over_time(self, series: Series) -> tuple[Floats, Floats]:
        if (at := self._sums.series.get(series)) is None:
            return np.nan * self._x, np.nan * self._x
        return self._means[:, 0, at], self._means[:, 1, at]

    def _strip(self, axes: Axes) -> None:
        self._shade(axes, (0.5, 1))
        for block in self._sums.blocks:
            letters = int((block.end_s - block.start_s) / self._time.seconds / LETTER)
            if letters >= min(4, len(block.name)):
                x = (block.start_s + block.end_s) / 2 / self._time.unit_s
                text = label(block.name, letters)
                axes.text(x, 1, text, ha="center", va="center", fontsize=8, clip_on=True)
        axes.vlines(self._markers_x, -0.35, 0.35, "k", linewidth=0.8)
        axes.set_yticks([0, 1], ["markers", "blocks"], fontsize=8)
        axes.set_ylim(-0.5, 1.5)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        axes.grid(False)

    def _shade(self, axes: Axes, height: tuple[float, float] = (0, 1)) -> None:
        unit_s = self._time.unit_s
        (low, high) = height
        spans = [
            (start_s / unit_s, (end_s - start_s) / unit_s)
            for block in self._sums.blocks
            for start_s, end_s in block.spans
        ]
        place = axes.get_xaxis_transform()
        axes.broken_barh(spans, (low, high - low), facecolors=SHADES, transform=place, zorder=0)
