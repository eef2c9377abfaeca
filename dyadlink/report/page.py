"""Puts a report's sections together under its verdict, and writes the files."""

import itertools
import os
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import msgspec

from dyadlink.assessment.facts import SessionFacts
from dyadlink.assessment.findings import Assessment
from dyadlink.assessment.verdict import assess
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.clock import start_in_utc
from dyadlink.export.progress import Progress
from dyadlink.html.numbers import duration
from dyadlink.html.parts import Page
from dyadlink.html.render import render
from dyadlink.recording.disk.paths import cannot_write
from dyadlink.report.aligned import align_recordings
from dyadlink.report.audio import audio_section
from dyadlink.report.clocks import clocks_section
from dyadlink.report.gaps import gaps_section
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.problems import problems_section
from dyadlink.report.recorded import recorded_section
from dyadlink.report.set_up import set_up_section
from dyadlink.report.synchrony import synchrony_sections
from dyadlink.report.trfs import trfs_section
from dyadlink.report.verdict import HEADLINES, TONES, lead_findings, usable_table
from dyadlink.runtime.json_text import encode_json

FORMAT_VERSION = 1


class SessionReport(NamedTuple):
    """A session's page, and the assessment that leads it."""

    page: Page
    assessment: Assessment


def make_report(inputs: ReportInputs, progress: Progress = lambda *_: None) -> SessionReport:
    """Returns the whole report. With no recordings, it has only what the results hold."""
    # It is read first, since the section on synchrony tells of any damaged file.
    stored = None if inputs.runs else inputs.results[0].assessment
    result_sections = [*synchrony_sections(inputs, progress), trfs_section(inputs)]
    if inputs.runs:
        data = align_recordings(inputs, progress)
        assessment = data.assessment
        sections = [
            recorded_section(inputs, data),
            gaps_section(inputs, data),
            problems_section(inputs),
            clocks_section(inputs, data),
            audio_section(inputs, assessment),
            *result_sections,
            set_up_section(inputs),
        ]
    else:
        assessment = stored or _no_assessment(inputs)
        sections = [problems_section(inputs), *result_sections]
    page = Page(
        title=f"Session {inputs.name}",
        subtitle=f"{_describe_session(inputs)} Report by dyadlink {version('dyadlink')}.",
        generator=f"dyadlink report, format_version {FORMAT_VERSION}",
        verdict=HEADLINES[assessment.verdict],
        tone=TONES[assessment.verdict],
        sections=sections,
        findings=lead_findings(assessment),
        lead=[usable_table(assessment)],
    )
    return SessionReport(page, assessment)


def _no_assessment(inputs: ReportInputs) -> Assessment:
    text = "These are results alone, so no recording, gap, clock or audio is checked."
    return assess(SessionFacts(inputs.seconds, (), (), (), unchecked=text))


def refuse_existing(output: Path) -> None:
    """Refuses an .html file that exists, or whose .json does. Call it before data are read."""
    if not _is_html_file(output):
        return
    for path in (output, output.with_suffix(".json")):
        if path.exists():
            raise DyadlinkError(
                f"{path} is there already, and nothing is ever overwritten. Choose another "
                "--output."
            )


def write_report(report: SessionReport, output: Path) -> Path:
    """Writes to the .html file `output`, or to a new one in that folder, and returns that file.

    The assessment goes beside it, under the same name with .json.
    """
    html = render(report.page)
    assessment = msgspec.json.format(encode_json(report.assessment.stored())) + b"\n"
    for path in _candidate_paths(output):
        contents = {path: html, path.with_suffix(".json"): assessment}
        if not any(os.path.lexists(file) for file in contents):
            _write_all_or_none(contents)
            return path
    raise DyadlinkError(f"{output} is there already. Choose another --output.")


def _write_all_or_none(contents: dict[Path, bytes]) -> None:
    created = []
    for path, content in contents.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                created.append(path)
                file.write(content)
        except OSError as error:
            for own in created:
                own.unlink()
            raise cannot_write(path.parent, error) from None


def _candidate_paths(output: Path) -> Iterator[Path]:
    if _is_html_file(output):
        yield output
        return
    yield output / "report.html"
    for number in itertools.count(2):
        yield output / f"report-{number}.html"


def _is_html_file(output: Path) -> bool:
    return output.suffix.lower() in (".html", ".htm") and not output.is_dir()


def _describe_session(inputs: ReportInputs) -> str:
    if not inputs.runs:
        return f"Results of {duration(inputs.seconds)}." if inputs.seconds else "Results."
    utc = start_in_utc([run.clock for run in inputs.runs])
    session_id = inputs.runs[0].recording.started.session_id
    return f"Began {utc.start:%Y-%m-%d %H:%M:%S} UTC, by the {utc.source}. Session ID {session_id}."
