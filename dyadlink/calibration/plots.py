"""Draws a calibration's traces."""

import math

from matplotlib.axes import Axes

from dyadlink.calibration.metrics import Plot, Trace
from dyadlink.html.plots import COLOURS, DASHES, MARKERS, drawing, png

SESSION_TIME = "Time from the start (s)"
AXIS_LABELS: dict[Plot, tuple[str, str]] = {
    "network": (SESSION_TIME, "One-way delay"),
    "clock": (SESSION_TIME, "Offset minus its first value"),
    "markers": (SESSION_TIME, "Delay"),
    "audio": (SESSION_TIME, "Delay"),
    "amplifier": (SESSION_TIME, "Delay"),
    "evoked": ("Time from the tone's onset (ms)", "Amplitude"),
}
ROW_HEIGHT_IN = 3.2
# So that microseconds of scatter do not fill a panel and look like a fault.
MIN_Y_RANGE_MS = 1.0
MAX_LEGEND_ENTRIES = 8
# A trace with more points gets smaller markers.
MAX_LARGE_POINTS = 200


def draw(plot: Plot, traces: list[Trace]) -> bytes | None:
    """Returns a PNG with a panel for each subject, or None if there is nothing to show."""
    panels: dict[str, list[Trace]] = {}
    for trace in traces:
        if trace.plot == plot and trace.x:
            panels.setdefault(trace.panel, []).append(trace)
    if not panels:
        return None
    n_columns = len(panels) if len(panels) <= 3 else 2
    n_rows = math.ceil(len(panels) / n_columns)
    with drawing(ROW_HEIGHT_IN * n_rows) as figure:
        for number, title in enumerate(sorted(panels), 1):
            _draw_panel(figure.add_subplot(n_rows, n_columns, number), plot, title, panels[title])
        return png(figure)


def _draw_panel(axes: Axes, plot: Plot, title: str, traces: list[Trace]) -> None:
    lines = []
    for index, trace in enumerate(traces):
        colour = COLOURS[index % len(COLOURS)]
        # A clock's first trace has its probes, and the others are curves through them.
        is_curve = plot == "evoked" or (plot == "clock" and index > 0)
        if is_curve:
            dashes = DASHES[index % len(DASHES)]
            lines += axes.plot(trace.x, trace.y, color=colour, linestyle=dashes)
        else:
            marker = MARKERS[index % len(MARKERS)]
            size = 2 if len(trace.x) > MAX_LARGE_POINTS else 5
            lines += axes.plot(trace.x, trace.y, marker, color=colour, markersize=size, alpha=0.7)
    x_label, y_label = AXIS_LABELS[plot]
    axes.set(title=title, xlabel=x_label, ylabel=f"{y_label} ({traces[0].unit})")
    low, high = axes.get_ylim()
    if plot == "evoked":
        axes.axvline(0, color="grey", linewidth=0.8)
    elif high - low < MIN_Y_RANGE_MS:
        axes.set_ylim((low + high - MIN_Y_RANGE_MS) / 2, (low + high + MIN_Y_RANGE_MS) / 2)
    labels = [trace.label for trace in traces]
    axes.legend(lines[:MAX_LEGEND_ENTRIES], labels[:MAX_LEGEND_ENTRIES])
