"""The report as one HTML file that needs nothing else."""

from dyadlink.calibration.catalogue import KINDS
from dyadlink.calibration.metrics import Plot, Trace
from dyadlink.calibration.plots import draw
from dyadlink.calibration.report import CalibrationReport
from dyadlink.calibration.verdict import MetricRow
from dyadlink.html.render import fill

PACKAGE = "dyadlink.calibration"
PLOTS: dict[str, Plot] = {
    "Network": "network",
    "Clocks": "clock",
    "Markers": "markers",
    "Audio": "audio",
    "Amplifiers": "amplifier",
    "Tone test": "evoked",
}


def render(report: CalibrationReport, traces: list[Trace]) -> bytes:
    sections = []
    for title, plot in PLOTS.items():
        kinds = [
            (kind, name, [row for row in report.figures if row.name == name])
            for name, kind in KINDS.items()
            if kind.section == title
        ]
        sections.append((title, kinds, draw(plot, traces)))
    return fill(PACKAGE, "page.html", report=report, sections=sections, spread=_spread)


def _spread(row: MetricRow) -> str:
    details = row.details
    if "p99_ms" in details:
        count = f"{details['count']:.0f}" + (
            f" of {details['sent']:.0f}" if "sent" in details else ""
        )
        return f"98 % from {details['p1_ms']:.2f} to {details['p99_ms']:.2f} ms; n = {count}."
    if "low_percent" in details:
        between = f"{details['low_percent']:.2f} to {details['high_percent']:.2f} %"
        return f"{between}; {details['lost']:.0f} of {details['count']:.0f}."
    if "low_ms" in details:
        between = f"{details['low_ms']:.1f} to {details['high_ms']:.1f} ms"
        if "amplitude_ratio" in details:
            return f"{between}; amplitude ratio {details['amplitude_ratio']:.2f}."
        return f"{between}; n = {details['count']:.0f}."
    return f"± {details['bound_ms']:.2f} ms at most." if "bound_ms" in details else ""
