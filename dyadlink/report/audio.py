"""How late, and how whole, each site heard the others."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from matplotlib.patches import Patch

from dyadlink.html.numbers import duration, fixed
from dyadlink.html.parts import Finding, Image, Section, Table
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.recording.events import AudioEvent
from dyadlink.report.inputs import ReportedRun, ReportInputs
from dyadlink.report.timelines import TimeAxis, height_of, panels
from dyadlink.signals import Floats
from dyadlink.text import counted

MAX_PANELS = 12
# So that microseconds of scatter do not fill a panel and look like a fault.
MIN_TOP_MS = 1.0
COLUMNS = ["From", "Heard at", "Delay, median (ms)", "1st percentile (ms)", "99th percentile (ms)"]
COLUMNS += ["Dropouts", "Concealed (s)", "Concealed (%)", "Longest (ms)", "Adjustments"]
CAPTION = (
    "The delay is from one sound card's input to the other's output, as their drivers report it, "
    "without any added delay. A dropout is sound that came late or never, and was concealed. An "
    "adjustment is sound that was put in or left out to change the delay."
)


@dataclass
class _Path:
    """One site's voices at another. `delays_ms` are the median, and percentiles 1 and 99."""

    sender: str
    listener: str
    seconds: float
    delays_ms: Floats
    curve: Floats
    concealed_s: Floats
    adjustments: int

    lengths_s: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.lengths_s = self.concealed_s[:, 1] - self.concealed_s[:, 0]

    @property
    def percent(self) -> float:
        return 100 * float(self.lengths_s.sum()) / (self.seconds or 1)

    def __str__(self) -> str:
        return f"{self.listener} heard {self.sender}"


def audio(inputs: ReportInputs) -> Section:
    time = TimeAxis(inputs.seconds)
    paths = []
    faults = Counter[str]()
    for site in dict.fromkeys(run.recording.site for run in inputs.runs):
        runs = [run for run in inputs.runs if run.recording.site == site]
        logs = [run.recording.events(AudioEvent) for run in runs]
        faults[site] = sum(e.what in ("fault", "jump") for log in logs for _, e in log)
        found = (_path(sender, runs, logs, time) for sender in inputs.session.peers(site))
        paths += [path for path in found if path]
    section = Section("Audio", findings=_findings(inputs, paths))
    section.findings += [
        Finding(f"The sound card at {site} reported {counted(count, 'fault')}.", "incomplete")
        for site, count in faults.items()
        if count
    ]
    if paths:
        worst = sorted(paths, key=lambda path: -path.percent)[:MAX_PANELS]
        caption = "The delay over the session, with its range where it varied, and the dropouts."
        caption += f" These {MAX_PANELS} paths lost most." if len(paths) > MAX_PANELS else ""
        shown = [path for path in paths if any(path is other for other in worst)]
        section.parts = [
            Table(CAPTION, COLUMNS, [_row(path) for path in paths], 2),
            Image(caption, _draw(shown, time)),
        ]
    return section


def _path(
    sender: str, runs: list[ReportedRun], logs: list[list[tuple[float, AudioEvent]]], time: TimeAxis
) -> _Path | None:
    fixes = [np.empty((2, 0))]
    concealed = [np.empty((0, 2))]
    adjustments = 0
    for run, log in zip(runs, logs, strict=True):
        if number := run.recording.find("Playout", f"playout of {sender}"):
            block = run.recording.samples(number)
            fixes.append(np.array([block.times_s - run.recording.started.start_s, block.data[1]]))
        own = [(local_s, event) for local_s, event in log if event.subject == sender]
        holes = np.reshape([(t, e.value) for t, e in own if e.what == "concealed"], (-1, 2))
        onsets_s = run.seconds_of(holes[:, 0])
        concealed.append(np.stack([onsets_s, onsets_s + holes[:, 1]], axis=1))
        adjustments += sum(event.what in ("inserted", "dropped") for _, event in own)
    (times_s, delays_s) = np.hstack(fixes)
    concealed_s = np.vstack(concealed)
    if not len(times_s) and not len(concealed_s):
        return None
    return _Path(
        sender,
        runs[0].recording.site,
        sum(run.span_s[1] - run.span_s[0] for run in runs),
        np.percentile(1000 * delays_s if len(times_s) else [np.nan], [50, 1, 99]),
        time.extremes(times_s, 1000 * delays_s, least_s=0.25),
        concealed_s,
        adjustments,
    )


def _findings(inputs: ReportInputs, paths: list[_Path]) -> list[Finding]:
    session = inputs.session
    limits = session.calibration.limits
    findings = []
    heard = {(path.sender, path.listener) for path in paths if np.isfinite(path.delays_ms[0])}
    for site in dict.fromkeys(run.recording.site for run in inputs.runs):
        for sender in session.peers(site) if session.earphones(site) else ():
            if session.microphones(sender) and (sender, site) not in heard:
                findings.append(Finding(f"No sound from {sender} was played at {site}.", "failed"))
    if not paths:
        return findings or [Finding("No site played another's sound, so there is no delay.")]
    if medians_ms := [p.delays_ms[0] for p in paths if np.isfinite(p.delays_ms[0])]:
        delays = " to ".join(dict.fromkeys(f"{f(medians_ms):.1f}" for f in (min, max)))
        count = sum(len(p.lengths_s) for p in paths)
        lost_s = sum(p.lengths_s.sum() for p in paths)
        lost = (
            f"{counted(count, 'dropout')} of {duration(lost_s)} in all" if count else "no dropout"
        )
        findings.append(Finding(f"The median delay was {delays} ms, with {lost}.", "passed"))
    for path in paths:
        for value, limit, what, unit in (
            (path.delays_ms[0], limits.audio_delay_ms, "after {:.1f} ms", "ms"),
            (path.percent, limits.audio_dropouts_percent, "with {:.1f} % concealed", "%"),
        ):
            if limit is not None and value > limit:
                text = f"{path} {what.format(value)}, past the lab's limit of {limit:g} {unit}."
                findings.append(Finding(text, "failed"))
    return findings


def _row(path: _Path) -> tuple[str, ...]:
    return (
        path.sender,
        path.listener,
        *(fixed(delay_ms, 1) for delay_ms in path.delays_ms),
        str(len(path.lengths_s)),
        fixed(path.lengths_s.sum(), 3),
        fixed(path.percent, 2),
        fixed(1000 * path.lengths_s.max() if len(path.lengths_s) else None, 0),
        str(path.adjustments),
    )


def _draw(paths: list[_Path], time: TimeAxis) -> bytes:
    with drawing(height_of(len(paths))) as figure:
        for axes, path in zip(panels(figure, len(paths)), paths, strict=True):
            x, low_ms, mean_ms, high_ms = path.curve
            axes.fill_between(x, low_ms, high_ms, color=COLOURS[0], alpha=0.25, linewidth=0)
            (line,) = axes.plot(x, mean_ms, color=COLOURS[0])
            top_ms = 1.15 * np.fmax.reduce(high_ms, initial=MIN_TOP_MS)
            time.bars(axes, path.concealed_s, 0.04 * top_ms, COLOURS[1], 9)
            title = f"{label(path.sender)} as heard at {label(path.listener)}"
            axes.set(title=title, ylabel="Delay (ms)", ylim=(0, top_ms))
            time.set(axes)
        keys = [line, Patch(color=COLOURS[1])], ["delay", "dropout (along the bottom)"]
        figure.legend(*keys, loc="outside upper right", ncols=2, frameon=False)
        return png(figure)
