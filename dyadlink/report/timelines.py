"""What the plots over a session's time share."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dyadlink.signals import Floats

# About two pixels each, so a plot's size does not depend on the session's length.
N_BINS = 600
MINUTES_FROM_S = 600


class TimeAxis:
    """Plots take their times divided by `unit_s`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = max(seconds, 1.0)
        self.unit_s, self._unit = (60, "min") if seconds >= MINUTES_FROM_S else (1, "s")

    def set(self, axes: Axes, is_labelled: bool = True) -> None:
        axes.set_xlim(0, self.seconds / self.unit_s)
        if is_labelled:
            axes.set_xlabel(f"Time from the session's start ({self._unit})")

    def bars(self, axes: Axes, spans_s: Floats, row: float, colour: str, width: float) -> None:
        """Spans as (spans, 2). The shortest is widened until it can be seen."""
        spans_s = np.reshape(spans_s, (-1, 2))
        lengths_s = np.maximum(spans_s[:, 1] - spans_s[:, 0], self.seconds / N_BINS)
        starts_s = np.minimum(spans_s[:, 0], self.seconds - self.seconds / N_BINS)
        ends = np.stack([starts_s, starts_s + lengths_s], axis=1) / self.unit_s
        lines = np.stack([ends, np.full_like(ends, row)], axis=2)
        axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=width))

    def extremes(self, times_s: Floats, values: Floats, least_s: float) -> Floats:
        """(4, bins): each bin's middle, and its lowest, mean and highest value, or NaN."""
        width_s = max(least_s, self.seconds / N_BINS)
        n_bins = math.ceil(self.seconds / width_s)
        bins = np.clip(times_s // width_s, 0, n_bins - 1).astype(int)
        low, high = np.full((2, n_bins), np.nan)
        np.fmin.at(low, bins, values)
        np.fmax.at(high, bins, values)
        counts = np.bincount(bins, minlength=n_bins)
        mean = np.bincount(bins, values, n_bins) / np.where(counts, counts, np.nan)
        return np.array([(np.arange(n_bins) + 0.5) * width_s / self.unit_s, low, mean, high])


def panels(figure: Figure, count: int) -> list[Axes]:
    columns = min(2, count)
    return [figure.add_subplot(math.ceil(count / columns), columns, at + 1) for at in range(count)]


def height_of(count: int) -> float:
    """Of so many `panels` and their legend, in inches."""
    return 0.3 + 2.4 * math.ceil(count / 2)
