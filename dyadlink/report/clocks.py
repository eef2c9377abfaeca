"""The section on clocks: how well the sites and their amplifiers were tied to session time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dyadlink.export.alignment.amplifier import PLAYED
from dyadlink.export.dataset.dataset import AlignedBrain
from dyadlink.html.numbers import fixed
from dyadlink.html.parts import Finding, Image, Section, Table, Text
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.recording.clock_streams import BOUND
from dyadlink.report.aligned import AlignedData
from dyadlink.report.inputs import ReportedRun, ReportInputs
from dyadlink.report.timelines import TimeAxis, add_panels, panels_height_in
from dyadlink.signals import Floats
from dyadlink.text import join_names

# A logarithmic axis cannot show zero.
MIN_DRAWN_MS = 0.001
# The live error is computed this often. A bin holds at least two values.
ERROR_STEP_S = 1.0
MIN_BIN_S = 2.0
COLUMNS = (
    "Site",
    "Drift (ppm)",
    "Live error, median (ms)",
    "Live error, worst (ms)",
    "Live error bound, worst (ms)",
    "Offline error bound, worst (ms)",
    "Not checked (s)",
)
CAPTION = (
    "Each site's clock against session time. The live error is how far the site's own estimate "
    "lay from an offline fit to all its probes, which is what an export uses. An asymmetric path "
    "shifts both alike and cannot be detected; the error bounds allow for the worst such path."
)


class _ErrorCurve(NamedTuple):
    """Milliseconds at times from the session's start. Each is (points,)."""

    times_s: Floats
    values_ms: Floats


NO_CURVE = _ErrorCurve(np.empty(0), np.empty(0))


@dataclass(frozen=True)
class _ClockQuality:
    """One run's clock. `drift_ppm` and `offline_bound_ms` are None if it could not be fitted."""

    run: ReportedRun
    live_errors: _ErrorCurve
    live_bounds: _ErrorCurve
    drift_ppm: float | None
    offline_bound_ms: float | None
    unchecked_s: float


def clocks_section(inputs: ReportInputs, data: AlignedData) -> Section:
    """Returns the section, with a row for each run that did not itself keep session time."""
    clocks = [_measure(run) for run in inputs.runs if not _keeps_session_time(run)]
    section = Section("Clocks", findings=_findings(inputs, clocks))
    section.parts.append(Text(f"Session time is the clock of {inputs.session.reference}."))
    if clocks:
        section.parts.append(Table(CAPTION, COLUMNS, [_row(clock) for clock in clocks], n_labels=1))
        title = "The live error against the live error bound, on a logarithmic scale"
        section.parts.append(Image(title, _draw(clocks, TimeAxis(inputs.seconds))))
    caption = "How each participant's EEG or MEG is timestamped."
    timing = [(name, brain.summary) for name, brain in data.brains.items()]
    section.parts.append(Table(caption, ("Participant", "Timing"), timing))
    uncorrected = [name for name, brain in data.brains.items() if _lacks_delay(brain)]
    if uncorrected:
        names = join_names(uncorrected)
        text = f"The amplifier's own delay is not known for {names}, and is not subtracted."
        section.findings.append(Finding(text))
    return section


def _findings(inputs: ReportInputs, clocks: list[_ClockQuality]) -> list[Finding]:
    if not clocks:
        reference = inputs.session.reference
        return [Finding(f"The clock of {reference} is session time, and so has no error.")]
    findings = []
    fitted = [clock for clock in clocks if clock.offline_bound_ms is not None]
    if fitted:
        bound_ms = max(clock.offline_bound_ms or 0 for clock in fitted)
        error_ms = max(float(clock.live_errors.values_ms.max()) for clock in fitted)
        text = (
            f"The sites' clocks are synchronised to within {bound_ms:.2f} ms. Live, they were at "
            f"most {error_ms:.2f} ms from the offline fit."
        )
        findings.append(Finding(text, "passed"))
    return findings


def _keeps_session_time(run: ReportedRun) -> bool:
    return run.clock.bound_s == 0


def _lacks_delay(brain: AlignedBrain) -> bool:
    """Whether a run has no delay for this amplifier. A file that was played needs none."""
    for run in brain.timing:
        delay = run["delay"]
        sample_clock = run["sample_clock"]
        if not isinstance(delay, dict) or not isinstance(sample_clock, dict):
            continue
        if not delay["used"] and sample_clock["method"] != PLAYED:
            return True
    return False


def _measure(run: ReportedRun) -> _ClockQuality:
    clock = run.clock
    drift_ppm = clock.report()["drift_ppm"]
    return _ClockQuality(
        run=run,
        live_errors=NO_CURVE if clock.bound_s is None else _live_errors(run),
        live_bounds=_live_bounds(run),
        drift_ppm=drift_ppm if isinstance(drift_ppm, float) else None,
        offline_bound_ms=None if clock.bound_s is None else 1000 * clock.bound_s,
        unchecked_s=sum(until_s - since_s for since_s, until_s in clock.unsynchronised_s),
    )


def _live_errors(run: ReportedRun) -> _ErrorCurve:
    """Returns how far the session time that the site used live was from the offline fit."""
    times_s = np.append(np.arange(run.start_s, run.stop_s, ERROR_STEP_S), run.stop_s)
    live_s = run.recording.started.start_s + times_s
    offline_s = run.clock.to_session(run.recording.to_local(live_s))
    return _ErrorCurve(times_s, 1000 * abs(offline_s - live_s))


def _live_bounds(run: ReportedRun) -> _ErrorCurve:
    stream = run.recording.find(BOUND.type, BOUND.name)
    if not stream:
        return NO_CURVE
    bounds = run.recording.samples(stream)
    return _ErrorCurve(run.since_start_s(bounds.times_s), 1000 * bounds.data[0])


def _row(clock: _ClockQuality) -> tuple[str, ...]:
    errors_ms = clock.live_errors.values_ms
    median_error_ms = float(np.median(errors_ms)) if len(errors_ms) else None
    return (
        clock.run.name,
        fixed(clock.drift_ppm, 1),
        fixed(median_error_ms, 3),
        fixed(max(errors_ms, default=None), 3),
        fixed(max(clock.live_bounds.values_ms, default=None), 3),
        fixed(clock.offline_bound_ms, 3),
        fixed(clock.unchecked_s, 1),
    )


def _draw(clocks: list[_ClockQuality], time_axis: TimeAxis) -> bytes:
    by_site: dict[str, list[_ClockQuality]] = {}
    for clock in clocks:
        by_site.setdefault(clock.run.recording.site, []).append(clock)
    curves = [curve for clock in clocks for curve in (clock.live_errors, clock.live_bounds)]
    top_ms = max(float(np.max(curve.values_ms, initial=1)) for curve in curves)
    with drawing(panels_height_in(len(by_site))) as figure:
        for axes, site in zip(add_panels(figure, len(by_site)), by_site, strict=True):
            for clock in by_site[site]:
                bound_line = _plot_worst(axes, time_axis, clock.live_bounds, "k", "--")
                error_line = _plot_worst(axes, time_axis, clock.live_errors, COLOURS[0], "-")
            axes.set(title=label(site), yscale="log", ylabel="Absolute error (ms)")
            axes.set_ylim(0.7 * MIN_DRAWN_MS, 3 * top_ms)
            axes.yaxis.set_major_formatter("{x:g}")
            time_axis.apply(axes)
        handles = [bound_line, error_line]
        labels = ["live error bound", "live error"]
        figure.legend(handles, labels, loc="outside upper right", ncols=2, frameon=False)
        return png(figure)


def _plot_worst(
    axes: Axes, time_axis: TimeAxis, curve: _ErrorCurve, colour: str, dashes: str
) -> Line2D:
    """Plots the largest value in each time bin."""
    binned = time_axis.bin_curve(curve.times_s, curve.values_ms, MIN_BIN_S)
    worst_ms = np.maximum(binned.high, MIN_DRAWN_MS)
    (line,) = axes.plot(binned.x, worst_ms, color=colour, linestyle=dashes)
    return line
