"""The section on the set-up: each site's session file, software versions and calibration."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import msgspec

from dyadlink.calibration.report import CalibrationReport
from dyadlink.html.numbers import NONE
from dyadlink.html.parts import Collapsible, Finding, Listing, Part, Section, Table, Text
from dyadlink.recording.events import Calibrated
from dyadlink.report.inputs import ReportedRun, ReportInputs
from dyadlink.text import join_names

Key = TypeVar("Key", bound=Hashable)


def set_up_section(inputs: ReportInputs) -> Section:
    """Returns the section. What several runs have in common is shown once."""
    section = Section("Set-up")
    session_files = _group_runs(inputs, lambda run: run.recording.started.session_file)
    for text, names in session_files.items():
        section.parts.append(Collapsible(f"The session file at {names}", [Listing(text)]))
    section.parts.append(Collapsible("The software's versions", [_versions_table(inputs)]))

    uncalibrated = []
    for run in inputs.runs:
        events = run.recording.events(Calibrated)
        if not events:
            uncalibrated.append(run.name)
            continue
        _, calibrated = events[0]
        parts = _calibration_parts(calibrated)
        section.parts.append(Collapsible(f"The calibration at {run.name}", parts))
        text = f"At {run.name}: {calibrated.text}"
        has_passed = calibrated.verdict == "passed"
        section.findings.append(Finding(text, "passed" if has_passed else "incomplete"))
    if uncalibrated:
        text = f"No calibration was applied at {join_names(uncalibrated)}."
        section.findings.append(Finding(text))
    return section


def _group_runs(inputs: ReportInputs, key: Callable[[ReportedRun], Key]) -> dict[Key, str]:
    """Returns, for each distinct key, the names of the runs that have it, as "a and b"."""
    groups: dict[Key, list[str]] = {}
    for run in inputs.runs:
        groups.setdefault(key(run), []).append(run.name)
    return {value: join_names(names) for value, names in groups.items()}


def _versions_table(inputs: ReportInputs) -> Table:
    """Returns a row for each package, and a column for each distinct set of versions."""
    groups = _group_runs(inputs, lambda run: tuple(run.recording.versions.items()))
    columns = [dict(versions) for versions in groups]
    packages = dict.fromkeys(package for column in columns for package in column)
    rows = [(package, *(column.get(package, NONE) for column in columns)) for package in packages]
    return Table("Versions.", ("Software", *groups.values()), rows)


def _calibration_parts(calibrated: Calibrated) -> list[Part]:
    source = Text(f"{calibrated.file}, with SHA-256 {calibrated.sha256}.")
    try:
        report = msgspec.json.decode(calibrated.content, type=CalibrationReport)
    except msgspec.DecodeError:  # a site needs only the file's delays to run
        return [source, Listing(calibrated.content)]
    rows = []
    for row in report.figures:
        if row.value is not None:
            limit = NONE if row.limit is None else f"{row.limit:g} {row.unit}"
            rows.append((row.title, row.verdict, row.shown, limit))
    columns = ("Measurement", "Verdict", "Value", "Limit")
    table = Table("What the calibration measured.", columns, rows, n_labels=2)
    reasons = [Text(reason) for reason in report.reasons]
    parts: list[Part] = [source, *reasons, table]
    # Whatever the verdict, the paragraph in a stored file may say that the set-up was calibrated.
    if report.verdict == "passed":
        parts.append(Text(report.methods))
    return parts
