"""Runs a calibration at one site, from the order to the files."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from dyadlink.calibration.activity import CalibrationRun
from dyadlink.calibration.page import render
from dyadlink.calibration.report import CalibrationReport, make_report
from dyadlink.monitor.status import View
from dyadlink.recording.disk.paths import cannot_write
from dyadlink.site.daemon import run_site
from dyadlink.site.options import RunOptions


@dataclass(frozen=True)
class CalibrationResult:
    report: CalibrationReport
    figures: Path
    page: Path


def run_calibration(
    order: RunOptions, view: View, stop: threading.Event, on_open: Callable[[], None] = lambda: None
) -> CalibrationResult | None:
    """None if it never started. One that is stopped early reports on what it has."""
    script = CalibrationRun(order)
    outcome = run_site(script.order, view, stop, on_open, script)
    if outcome is None:
        return None
    gaps = []
    if outcome.seconds < script.plan.length_s - 1:
        gaps.append(f"It was stopped after {outcome.seconds:.0f} of {script.plan.length_s} s.")
    if outcome.failed:
        gaps.append(f"A part of {order.site} failed during the run.")
    report = make_report(order.session, order.site, script.findings, script.unix_time_s, gaps)
    figures, page = (outcome.results / f"calibration.{ending}" for ending in ("json", "html"))
    try:
        figures.write_bytes(msgspec.json.format(msgspec.json.encode(report)) + b"\n")
        page.write_bytes(render(report, script.findings.traces))
    except OSError as error:
        raise cannot_write(outcome.results, error) from None
    return CalibrationResult(report, figures, page)
