"""The section on audio: the delay and the dropouts with which each site heard the others."""

from dataclasses import dataclass

import numpy as np
from matplotlib.patches import Patch

from dyadlink.assessment.findings import Assessment, FindingCode
from dyadlink.export.assessing.audio import played_audio
from dyadlink.html.numbers import duration, fixed
from dyadlink.html.parts import Finding, Image, Section, Table
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.recording.events import AudioEvent
from dyadlink.report.inputs import ReportedRun, ReportInputs
from dyadlink.report.timelines import BinnedCurve, TimeAxis, add_panels, panels_height_in
from dyadlink.signals import Floats
from dyadlink.text import counted

MAX_PANELS = 12
# So that microseconds of scatter do not fill a panel and look like a fault.
MIN_Y_RANGE_MS = 1.0
# So that every bin holds a recorded delay, and the curve is not broken.
MIN_BIN_S = 0.25
COLUMNS = (
    "From",
    "Heard at",
    "Delay, median (ms)",
    "1st percentile (ms)",
    "99th percentile (ms)",
    "Dropouts",
    "Concealed (s)",
    "Concealed (%)",
    "Longest (ms)",
    "Adjustments",
)
CAPTION = (
    "The delay is from one audio interface's input to the other's output, as their drivers report "
    "it, without any added delay. A dropout is audio that arrived late or never, and was "
    "concealed. An adjustment is audio that was inserted or dropped to change the delay."
)

# A run, and its audio events with their local times.
_RunEvents = tuple[ReportedRun, list[tuple[float, AudioEvent]]]


@dataclass(frozen=True)
class _AudioPath:
    """One site's audio as played at another. The delays are NaN if none was played."""

    sender: str
    listener: str
    recorded_s: float
    median_ms: float
    p1_ms: float
    p99_ms: float
    curve_ms: BinnedCurve
    dropouts_s: Floats  # (dropouts, 2): start and end, from the session's start
    n_adjustments: int

    @property
    def was_played(self) -> bool:
        return bool(np.isfinite(self.median_ms))

    @property
    def dropout_lengths_s(self) -> Floats:
        return self.dropouts_s[:, 1] - self.dropouts_s[:, 0]

    @property
    def concealed_percent(self) -> float:
        return 100 * float(self.dropout_lengths_s.sum()) / (self.recorded_s or 1)


def audio_section(inputs: ReportInputs, assessment: Assessment) -> Section:
    """Returns the section, with a row and a plot for each direction between two sites."""
    time_axis = TimeAxis(inputs.seconds)
    paths = []
    fault_findings = []
    for site in inputs.sites:
        runs = [(run, run.recording.events(AudioEvent)) for run in inputs.runs_at(site)]
        for sender in inputs.session.peers(site):
            if path := _measure_path(sender, site, runs, time_axis):
                paths.append(path)
        n_faults = sum(event.what in ("fault", "jump") for _, events in runs for _, event in events)
        if n_faults:
            text = f"The audio interface at {site} reported {counted(n_faults, 'fault')}."
            fault_findings.append(Finding(text))
    section = Section("Audio", findings=_findings(paths, assessment) + fault_findings)
    if paths:
        table = Table(CAPTION, COLUMNS, [_row(path) for path in paths], n_labels=2)
        section.parts = [table, _image(paths, time_axis)]
    return section


def _measure_path(
    sender: str, listener: str, runs: list[_RunEvents], time_axis: TimeAxis
) -> _AudioPath | None:
    """Collects what the listener's runs recorded of a sender. None if they recorded nothing."""
    times_s, delays_s, dropouts = played_audio([run.recording for run, _ in runs], sender)
    whats = [event.what for _, events in runs for _, event in events if event.subject == sender]
    if not len(times_s) and "concealed" not in whats:
        return None
    delays_ms = 1000 * delays_s
    median_ms, p1_ms, p99_ms = np.percentile(delays_ms if len(times_s) else [np.nan], [50, 1, 99])
    return _AudioPath(
        sender=sender,
        listener=listener,
        recorded_s=sum(run.stop_s - run.start_s for run, _ in runs),
        median_ms=median_ms,
        p1_ms=p1_ms,
        p99_ms=p99_ms,
        curve_ms=time_axis.bin_curve(times_s, delays_ms, MIN_BIN_S),
        dropouts_s=np.reshape(dropouts, (-1, 2)),
        n_adjustments=whats.count("inserted") + whats.count("dropped"),
    )


def _findings(paths: list[_AudioPath], assessment: Assessment) -> list[Finding]:
    is_played = any(path.was_played for path in paths)
    findings = [_summary(paths) if is_played else Finding("No site played another site's audio.")]
    added = [one for one in assessment.findings if one.code == FindingCode.ADDED_DELAY]
    if added and is_played:
        findings.append(Finding("The added delay, named above, comes on top of that."))
    return findings


def _summary(paths: list[_AudioPath]) -> Finding:
    medians_ms = [path.median_ms for path in paths if path.was_played]
    lowest = f"{min(medians_ms):.1f}"
    highest = f"{max(medians_ms):.1f}"
    delays = lowest if lowest == highest else f"{lowest} to {highest}"
    n_dropouts = sum(len(path.dropouts_s) for path in paths)
    if n_dropouts:
        concealed_s = sum(path.dropout_lengths_s.sum() for path in paths)
        dropouts = f"{counted(n_dropouts, 'dropout')} of {duration(concealed_s)} in all"
    else:
        dropouts = "no dropout"
    return Finding(f"The median delay was {delays} ms, with {dropouts}.", "passed")


def _row(path: _AudioPath) -> tuple[str, ...]:
    lengths_s = path.dropout_lengths_s
    longest_ms = 1000 * lengths_s.max() if len(lengths_s) else None
    return (
        path.sender,
        path.listener,
        fixed(path.median_ms, 1),
        fixed(path.p1_ms, 1),
        fixed(path.p99_ms, 1),
        str(len(lengths_s)),
        fixed(lengths_s.sum(), 3),
        fixed(path.concealed_percent, 2),
        fixed(longest_ms, 0),
        str(path.n_adjustments),
    )


def _image(paths: list[_AudioPath], time_axis: TimeAxis) -> Image:
    """Draws the paths, or those with the most concealed audio if there are too many."""
    title = "The delay over the session, with its range where it varied, and the dropouts"
    if len(paths) <= MAX_PANELS:
        return Image(title, _draw(paths, time_axis))
    worst_first = sorted(range(len(paths)), key=lambda index: -paths[index].concealed_percent)
    shown = [paths[index] for index in sorted(worst_first[:MAX_PANELS])]
    return Image(title, _draw(shown, time_axis), f"These {MAX_PANELS} paths lost most.")


def _draw(paths: list[_AudioPath], time_axis: TimeAxis) -> bytes:
    with drawing(panels_height_in(len(paths))) as figure:
        for axes, path in zip(add_panels(figure, len(paths)), paths, strict=True):
            curve = path.curve_ms
            axes.fill_between(
                curve.x, curve.low, curve.high, color=COLOURS[0], alpha=0.25, linewidth=0
            )
            (line,) = axes.plot(curve.x, curve.mean, color=COLOURS[0])
            top_ms = 1.15 * np.fmax.reduce(curve.high, initial=MIN_Y_RANGE_MS)
            time_axis.draw_spans(axes, path.dropouts_s, 0.04 * top_ms, COLOURS[1], linewidth=9)
            title = f"{label(path.sender)} as heard at {label(path.listener)}"
            axes.set(title=title, ylabel="Delay (ms)", ylim=(0, top_ms))
            time_axis.apply(axes)
        handles = [line, Patch(color=COLOURS[1])]
        labels = ["delay", "dropout (along the bottom)"]
        figure.legend(handles, labels, loc="outside upper right", ncols=2, frameon=False)
        return png(figure)
