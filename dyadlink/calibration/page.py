"""A calibration's report as a page of the `dyadlink.html` kit."""

from collections import Counter

from dyadlink.calibration.catalogue import KINDS, Topic
from dyadlink.calibration.metrics import Plot, Trace
from dyadlink.calibration.plots import draw
from dyadlink.calibration.report import CalibrationReport
from dyadlink.calibration.verdict import MetricRow
from dyadlink.html import render as html
from dyadlink.html.numbers import NONE
from dyadlink.html.parts import (
    Cell,
    Column,
    Finding,
    GroupedTable,
    Image,
    Page,
    Part,
    RowGroup,
    Section,
    Text,
)

PLOTS: dict[Topic, Plot] = {
    Topic.NETWORK: "network",
    Topic.CLOCKS: "clock",
    Topic.MARKERS: "markers",
    Topic.AUDIO: "audio",
    Topic.AMPLIFIERS: "amplifier",
    Topic.TONE_TEST: "evoked",
}
COLUMNS = (
    Column("Measurement", 23),
    Column("Value", 14, is_number=True),
    Column("Limit", 9, is_number=True),
    Column("Verdict", 13),
    Column("Details", 41),
)


def render(report: CalibrationReport, traces: list[Trace]) -> bytes:
    """Returns the report as one HTML file that needs nothing else."""
    when = report.measured_at.replace("T", " ")
    page = Page(
        title=f"Calibration of {report.session}",
        subtitle=f"{when}, written at {report.site} by dyadlink {report.dyadlink_version}",
        generator=f"{report.format}, format_version {report.format_version}",
        verdict=report.verdict.capitalize(),
        tone=report.verdict,
        sections=[
            Section("Measurements", findings=_verdict_findings(report)),
            Section("Simulated", findings=_simulation_findings(report)),
            Section("Problems during the run", [Text(problem) for problem in report.problems]),
            *(_topic_section(topic, report.figures, traces) for topic in Topic),
            Section("For a methods section", [Text(report.methods)]),
        ],
    )
    return html.render(page)


def _verdict_findings(report: CalibrationReport) -> list[Finding]:
    counts = Counter(row.verdict for row in report.figures)
    summary = (
        f"Within their limits: {counts['passed']}. Past them: {counts['failed']}. "
        f"With no limit: {counts['no limit']}. "
        f"Not measured, and so not checked: {counts['not measured']}."
    )
    failures = report.reasons[: counts["failed"]]
    omissions = report.reasons[counts["failed"] :]
    return [
        Finding(summary),
        *(Finding(reason, "failed") for reason in failures),
        *(Finding(reason, "incomplete") for reason in omissions),
    ]


def _simulation_findings(report: CalibrationReport) -> list[Finding]:
    if not report.simulated:
        return []
    parts = "; ".join(report.simulated)
    return [Finding(f"These parts were simulated, and say nothing about real devices: {parts}.")]


def _topic_section(topic: Topic, rows: list[MetricRow], traces: list[Trace]) -> Section:
    groups = []
    for name, kind in KINDS.items():
        if kind.topic is topic:
            cells = [_cells(row) for row in rows if row.name == name]
            groups.append(RowGroup(kind.title, kind.meaning, tooltip=name, rows=cells))
    parts: list[Part] = [GroupedTable(COLUMNS, groups)]
    if png := draw(PLOTS[topic], traces):
        parts.append(Image(f"{topic.value}: the data behind the table above", png))
    return Section(topic.value, parts)


def _cells(row: MetricRow) -> list[Cell]:
    details = [text for text in (_describe_spread(row.details), row.note) if text]
    return [
        Cell(row.subject),
        Cell(NONE if row.value is None else row.shown),
        Cell(NONE if row.limit is None else f"{row.limit:g} {row.unit}"),
        _verdict_cell(row),
        Cell(" ".join(details)),
    ]


def _verdict_cell(row: MetricRow) -> Cell:
    if row.verdict == "passed" or row.verdict == "failed":
        return Cell(row.verdict, style=row.verdict)
    return Cell(row.verdict, style="quiet")


def _describe_spread(details: dict[str, float]) -> str:
    """Describes the range, confidence interval or error bound that a measurement has, if any."""
    if "p99_ms" in details:
        count = f"{details['count']:.0f}"
        if "sent" in details:
            count += f" of {details['sent']:.0f}"
        return f"98 % from {details['p1_ms']:.2f} to {details['p99_ms']:.2f} ms; n = {count}."
    if "low_percent" in details:
        interval = f"{details['low_percent']:.2f} to {details['high_percent']:.2f} %"
        return f"{interval}; {details['lost']:.0f} of {details['count']:.0f}."
    if "low_ms" in details:
        interval = f"{details['low_ms']:.1f} to {details['high_ms']:.1f} ms"
        if "amplitude_ratio" in details:
            return f"{interval}; amplitude ratio {details['amplitude_ratio']:.2f}."
        return f"{interval}; n = {details['count']:.0f}."
    if "bound_ms" in details:
        return f"± {details['bound_ms']:.2f} ms at most."
    return ""
