"""The time axis and the panels that the plots over a session share."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dyadlink.signals import Floats

# About two pixels each, so that a plot's size does not depend on the session's length.
N_BINS = 600
# A session this long is drawn in minutes.
MINUTES_FROM_S = 600
MAX_COLUMNS = 2
PANEL_HEIGHT_IN = 2.4
LEGEND_HEIGHT_IN = 0.3


class BinnedCurve(NamedTuple):
    """Values reduced to time bins. Each is (bins,), and an empty bin has NaN.

    `x` is each bin's middle, in the unit of the time axis.
    """

    x: Floats
    low: Floats
    mean: Floats
    high: Floats


class TimeAxis:
    """The x axis of a plot over a session. Its coordinates are seconds divided by `unit_s`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = max(seconds, 1.0)
        is_in_minutes = seconds >= MINUTES_FROM_S
        self.unit_s = 60 if is_in_minutes else 1
        self._unit = "min" if is_in_minutes else "s"

    def apply(self, axes: Axes, is_labelled: bool = True) -> None:
        """Sets the limits and the label of a plot's x axis."""
        axes.set_xlim(0, self.seconds / self.unit_s)
        if is_labelled:
            axes.set_xlabel(f"Time from the session's start ({self._unit})")

    def draw_spans(
        self, axes: Axes, spans_s: Floats, y: float, colour: str, linewidth: float
    ) -> None:
        """Draws (spans, 2) as bars at height `y`. Each is at least a bin wide, to be visible."""
        spans_s = np.reshape(spans_s, (-1, 2))
        bin_s = self.seconds / N_BINS
        lengths_s = np.maximum(spans_s[:, 1] - spans_s[:, 0], bin_s)
        starts_s = np.minimum(spans_s[:, 0], self.seconds - bin_s)
        x = np.stack([starts_s, starts_s + lengths_s], axis=1) / self.unit_s
        lines = np.stack([x, np.full_like(x, y)], axis=2)
        axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=linewidth))

    def bin_curve(self, times_s: Floats, values: Floats, min_bin_s: float) -> BinnedCurve:
        """Reduces values to at most `N_BINS` bins, each at least `min_bin_s` wide."""
        bin_s = max(min_bin_s, self.seconds / N_BINS)
        n_bins = math.ceil(self.seconds / bin_s)
        bins = np.clip(times_s // bin_s, 0, n_bins - 1).astype(int)
        low = np.full(n_bins, np.nan)
        np.fmin.at(low, bins, values)
        high = np.full(n_bins, np.nan)
        np.fmax.at(high, bins, values)
        counts = np.bincount(bins, minlength=n_bins)
        mean = np.bincount(bins, values, n_bins) / np.where(counts, counts, np.nan)
        x = (np.arange(n_bins) + 0.5) * bin_s / self.unit_s
        return BinnedCurve(x, low, mean, high)


def add_panels(figure: Figure, count: int) -> list[Axes]:
    """Adds `count` axes to a figure, two to a row."""
    n_columns = min(MAX_COLUMNS, count)
    n_rows = math.ceil(count / n_columns)
    return [figure.add_subplot(n_rows, n_columns, number) for number in range(1, count + 1)]


def panels_height_in(count: int) -> float:
    """Returns the height of a figure with `count` panels and their legend."""
    return LEGEND_HEIGHT_IN + PANEL_HEIGHT_IN * math.ceil(count / MAX_COLUMNS)
