"""What each site ran with: its session file, its software and its calibration."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import msgspec

from dyadlink.calibration.report import CalibrationReport
from dyadlink.html.numbers import NONE
from dyadlink.html.parts import Collapsible, Finding, Listing, Part, Section, Table, Text
from dyadlink.recording.events import Calibrated
from dyadlink.report.inputs import ReportedRun, ReportInputs
from dyadlink.text import join_names

Alike = TypeVar("Alike", bound=Hashable)


def setting(inputs: ReportInputs) -> Section:
    section = Section("Set-up")
    for text, names in _alike(inputs, lambda run: run.recording.started.session_file).items():
        section.parts.append(Collapsible(f"The session file at {names}", [Listing(text)]))
    versions = _alike(inputs, lambda run: tuple(run.recording.versions.items()))
    columns = [dict(own) for own in versions]
    packages = dict.fromkeys(name for column in columns for name in column)
    rows = [(name, *(column.get(name, NONE) for column in columns)) for name in packages]
    table = Table("Versions.", ("Software", *versions.values()), rows)
    section.parts.append(Collapsible("The software's versions", [table]))

    uncalibrated = []
    for run in inputs.runs:
        for _, calibrated in run.recording.events(Calibrated)[:1]:
            section.parts.append(
                Collapsible(f"The calibration at {run.name}", _calibration(calibrated))
            )
            text = f"At {run.name}: {calibrated.text}"
            has_passed = calibrated.verdict == "passed"
            section.findings.append(Finding(text, "passed" if has_passed else "incomplete"))
            break
        else:
            uncalibrated.append(run.name)
    if uncalibrated:
        section.findings.append(
            Finding(f"No calibration was applied at {join_names(uncalibrated)}.")
        )
    return section


def _alike(inputs: ReportInputs, key: Callable[[ReportedRun], Alike]) -> dict[Alike, str]:
    """For each different thing, the runs that have it."""
    names: dict[Alike, list[str]] = {}
    for run in inputs.runs:
        names.setdefault(key(run), []).append(run.name)
    return {thing: join_names(own) for thing, own in names.items()}


def _calibration(calibrated: Calibrated) -> list[Part]:
    parts: list[Part] = [Text(f"{calibrated.file}, with SHA-256 {calibrated.sha256}.")]
    try:
        report = msgspec.json.decode(calibrated.content, type=CalibrationReport)
    except msgspec.DecodeError:  # only its delays are needed to run
        return [*parts, Listing(calibrated.content)]
    rows = [
        (
            row.title,
            row.verdict,
            row.shown,
            NONE if row.limit is None else f"{row.limit:g} {row.unit}",
        )
        for row in report.figures
        if row.value is not None
    ]
    table = Table(
        "What the calibration measured.", ("Figure", "Verdict", "Value", "Limit"), rows, 2
    )
    return [*parts, *map(Text, report.reasons), table, Text(report.methods)]
