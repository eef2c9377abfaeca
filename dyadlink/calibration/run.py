"""Runs a calibration at one site, and writes its report."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec

from dyadlink.calibration.activity import Calibration, CalibrationSetup
from dyadlink.calibration.page import render
from dyadlink.calibration.report import CalibrationReport, make_report
from dyadlink.monitor.status import View
from dyadlink.recording.disk.paths import cannot_write
from dyadlink.runtime.json_text import encode_json
from dyadlink.site.daemon import run_site
from dyadlink.site.options import RunOptions

# A run that is no more than this shorter than its plan counts as complete.
MAX_SHORTFALL_S = 1


@dataclass(frozen=True)
class CalibrationResult:
    """The report, and the files that hold it as JSON and as an HTML page."""

    report: CalibrationReport
    json_path: Path
    page: Path


def run_calibration(
    options: RunOptions,
    view: View,
    stop: threading.Event,
    on_open: Callable[[], None] = lambda: None,
) -> CalibrationResult | None:
    """Returns None if it never started. One that is stopped early reports what it has."""
    setup = CalibrationSetup.of(options)
    run = run_site(setup.options, partial(Calibration, setup), view, stop, on_open)
    if run is None:
        return None
    gaps = []
    if run.seconds < setup.plan.length_s - MAX_SHORTFALL_S:
        gaps.append(f"It was stopped after {run.seconds:.0f} of {setup.plan.length_s} s.")
    if run.failed:
        gaps.append(f"A part of site {options.site} failed during the run.")
    measurements = run.outcome.measurements
    report = make_report(options.session, options.site, measurements, run.outcome.unix_time_s, gaps)
    json_path = run.results / "calibration.json"
    page_path = run.results / "calibration.html"
    try:
        json_path.write_bytes(msgspec.json.format(encode_json(report)) + b"\n")
        page_path.write_bytes(render(report, measurements.traces))
    except OSError as error:
        raise cannot_write(run.results, error) from None
    return CalibrationResult(report, json_path, page_path)
