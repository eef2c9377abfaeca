"""Draws a calibration's traces."""

import itertools
import math

from matplotlib.axes import Axes

from dyadlink.calibration.metrics import Plot, Trace
from dyadlink.html.plots import COLOURS, DASHES, MARKERS, drawing, png

SESSION_TIME = "Time from the start (s)"
AXES: dict[Plot, tuple[str, str]] = {
    "network": (SESSION_TIME, "One-way delay"),
    "clock": (SESSION_TIME, "Offset less its first value"),
    "markers": (SESSION_TIME, "Delay"),
    "audio": (SESSION_TIME, "Delay"),
    "amplifier": (SESSION_TIME, "Delay"),
    "evoked": ("Time from the tone's onset (ms)", "Amplitude"),
}
# So that microseconds of scatter do not fill a panel and look like a fault.
MIN_SPAN_MS = 1.0
MAX_LEGEND = 8


def draw(plot: Plot, traces: list[Trace]) -> bytes | None:
    """A PNG with a panel for each subject, or None if there is nothing to show."""
    panels: dict[str, list[Trace]] = {}
    for trace in traces:
        if trace.plot == plot and trace.x:
            panels.setdefault(trace.panel, []).append(trace)
    if not panels:
        return None
    columns = 3 if len(panels) == 3 else min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    with drawing(3.2 * rows) as figure:
        for number, title in enumerate(sorted(panels), 1):
            _draw_panel(figure.add_subplot(rows, columns, number), plot, title, panels[title])
        return png(figure)


def _draw_panel(axes: Axes, plot: Plot, title: str, traces: list[Trace]) -> None:
    styles = zip(*map(itertools.cycle, (COLOURS, MARKERS, DASHES)), strict=False)
    lines = []
    for at, (trace, (colour, marker, dashes)) in enumerate(zip(traces, styles, strict=False)):
        if plot == "evoked" or (plot == "clock" and at):
            lines += axes.plot(trace.x, trace.y, color=colour, linestyle=dashes)
        else:
            size = 2 if len(trace.x) > 200 else 5
            lines += axes.plot(trace.x, trace.y, marker, color=colour, markersize=size, alpha=0.7)
    x_label, y_label = AXES[plot]
    axes.set(title=title, xlabel=x_label, ylabel=f"{y_label} ({traces[0].unit})")
    low, high = axes.get_ylim()
    if plot == "evoked":
        axes.axvline(0, color="grey", linewidth=0.8)
    elif high - low < MIN_SPAN_MS:
        axes.set_ylim((low + high - MIN_SPAN_MS) / 2, (low + high + MIN_SPAN_MS) / 2)
    axes.legend(lines[:MAX_LEGEND], [trace.label for trace in traces[:MAX_LEGEND]])
