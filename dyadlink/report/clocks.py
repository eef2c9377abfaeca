"""How well the sites' clocks and the amplifiers were tied to session time."""

from dataclasses import dataclass

import numpy as np

from dyadlink.export.alignment.amplifier import PLAYED
from dyadlink.html.numbers import duration, fixed
from dyadlink.html.parts import Finding, Image, Section, Table, Text
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.recording.clock_streams import BOUND
from dyadlink.report.inputs import ReportedRun, ReportInputs
from dyadlink.report.recorded import Aligned
from dyadlink.report.timelines import TimeAxis, height_of, panels
from dyadlink.signals import Floats
from dyadlink.text import join_names

FLOOR_MS = 0.001
COLUMNS = ["Site", "Drift (ppm)", "Live error, median (ms)", "Live error, worst (ms)"]
COLUMNS += ["Live bound, worst (ms)", "Export's bound, worst (ms)", "Not checked (s)"]
CAPTION = (
    "Each site's clock against session time. The live error is how far the site's own estimate "
    "lay from a fit to all its probes in hindsight, which is what an export uses. A path that is "
    "slower one way shifts both alike and cannot be seen; the bounds allow for the worst such path."
)


@dataclass(frozen=True)
class _Clock:
    """`errors` and `bounds` are (2, seconds): times from the start, and milliseconds."""

    run: ReportedRun
    errors: Floats
    bounds: Floats
    drift_ppm: float | None
    bound_ms: float | None
    unchecked_s: float


def clocks(inputs: ReportInputs, data: Aligned) -> Section:
    reference = inputs.session.reference
    limit_ms = inputs.session.calibration.limits.clock_bound_ms
    others = [_measure(run) for run in inputs.runs if not _is_session_clock(run)]
    section = Section("Clocks", [Text(f"Session time is the clock of {reference}.")])
    if not others:
        section.findings.append(Finding(f"{reference} keeps session time, and so has no error."))
    elif errors_ms := [float(c.errors[1].max()) for c in others if c.bound_ms is not None]:
        bound_ms = max(clock.bound_ms or 0 for clock in others)
        text = (
            f"The sites' clocks are tied to within {bound_ms:.2f} ms. Live, they were at most "
            f"{max(errors_ms):.2f} ms from the fit in hindsight."
        )
        section.findings.append(Finding(text, "passed"))
    for clock in others:
        if limit_ms is not None and (clock.bound_ms or 0) > limit_ms:
            text = f"The bound at {clock.run.name} is past the lab's limit of {limit_ms:g} ms."
            section.findings.append(Finding(text, "failed"))
        if clock.unchecked_s:
            text = (
                f"The clock at {clock.run.name} went unchecked for {duration(clock.unchecked_s)}."
            )
            section.findings.append(Finding(text, "incomplete"))
    if others:
        section.parts.append(Table(CAPTION, COLUMNS, [_row(clock) for clock in others], 1))
        caption = "The live error against the live bound, on a logarithmic scale."
        section.parts.append(Image(caption, _draw(others, TimeAxis(inputs.seconds))))
    timing = [(name, brain.summary) for name, brain in data.brains.items()]
    section.parts.append(Table("How each brain is timed.", ("Participant", "Timing"), timing))
    if unknown := [name for name, brain in data.brains.items() if _lacks_delay(brain.timing)]:
        names = join_names(unknown)
        text = f"The amplifier's own delay is not known for {names}, and is not taken off."
        section.findings.append(Finding(text))
    return section


def _is_session_clock(run: ReportedRun) -> bool:
    return run.clock.bound_s == 0


def _lacks_delay(timing: list[dict[str, object]]) -> bool:
    return any(
        isinstance(delay := run["delay"], dict)
        and isinstance(clock := run["sample_clock"], dict)
        and not delay["used"]
        and clock["method"] != PLAYED
        for run in timing
    )


def _measure(run: ReportedRun) -> _Clock:
    recording = run.recording
    clock = run.clock
    times_s = np.append(np.arange(*run.span_s, 1.0), run.span_s[1])
    live_s = recording.started.start_s + times_s
    errors_ms = 1000 * abs(clock.to_session(recording.to_local(live_s)) - live_s)
    bounds = np.empty((2, 0))
    if number := recording.find(BOUND.type, BOUND.name):
        stored = recording.samples(number)
        bounds = np.array([run.seconds_of(stored.times_s), 1000 * stored.data[0]])
    drift_ppm = clock.report()["drift_ppm"]
    is_fitted = clock.bound_s is not None
    return _Clock(
        run,
        np.array([times_s, errors_ms]) if is_fitted else np.empty((2, 0)),
        bounds,
        drift_ppm if isinstance(drift_ppm, float) else None,
        None if clock.bound_s is None else 1000 * clock.bound_s,
        sum(until_s - since_s for since_s, until_s in clock.unsynchronised_s),
    )


def _row(clock: _Clock) -> tuple[str, ...]:
    errors_ms = clock.errors[1]
    bounds_ms = clock.bounds[1]
    return (
        clock.run.name,
        fixed(clock.drift_ppm, 1),
        fixed(float(np.median(errors_ms)) if len(errors_ms) else None, 3),
        fixed(max(errors_ms, default=None), 3),
        fixed(max(bounds_ms, default=None), 3),
        fixed(clock.bound_ms, 3),
        fixed(clock.unchecked_s, 1),
    )


def _draw(clocks: list[_Clock], time: TimeAxis) -> bytes:
    sites = list(dict.fromkeys(clock.run.recording.site for clock in clocks))
    top_ms = max(np.max(np.append(c.errors[1], c.bounds[1]), initial=1) for c in clocks)
    with drawing(height_of(len(sites))) as figure:
        for axes, site in zip(panels(figure, len(sites)), sites, strict=True):
            for clock in (clock for clock in clocks if clock.run.recording.site == site):
                lines = []
                for points, style in ((clock.bounds, "k--"), (clock.errors, "-")):
                    x, _, _, worst_ms = time.extremes(points[0], points[1], least_s=2.0)
                    lines += axes.plot(x, np.maximum(worst_ms, FLOOR_MS), style)
                lines[1].set_color(COLOURS[0])
            axes.set(title=label(site), yscale="log", ylabel="Size of the error (ms)")
            axes.set_ylim(0.7 * FLOOR_MS, 3 * top_ms)
            axes.yaxis.set_major_formatter("{x:g}")
            time.set(axes)
        figure.legend(
            lines, ["live bound", "live error"], loc="outside upper right", ncols=2, frameon=False
        )
        return png(figure)
