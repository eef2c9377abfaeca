"""Puts a report's sections together, decides the verdict, and writes the file."""

import itertools
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.clock import start_in_utc
from dyadlink.export.progress import Progress
from dyadlink.html.numbers import duration
from dyadlink.html.parts import Finding, Page, Section, Tone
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
from dyadlink.text import counted

FORMAT_VERSION = 1


def make_page(inputs: ReportInputs, progress: Progress = lambda *_: None) -> Page:
    """Returns the whole report. With no recordings, it has only the results and the problems."""
    result_sections = [*synchrony_sections(inputs, progress), trfs_section(inputs)]
    if inputs.runs:
        data = align_recordings(inputs, progress)
        sections = [
            recorded_section(inputs, data),
            gaps_section(inputs, data),
            problems_section(inputs),
            clocks_section(inputs, data),
            audio_section(inputs),
            *result_sections,
            set_up_section(inputs),
        ]
    else:
        text = "These are results alone, so no recording, gap, clock or audio is checked."
        recorded = Section("Recorded", findings=[Finding(text, "incomplete")])
        sections = [recorded, problems_section(inputs), *result_sections]
    verdict, tone = _verdict(sections)
    return Page(
        title=f"Session {inputs.name}",
        subtitle=f"{_describe_session(inputs)} Report by dyadlink {version('dyadlink')}.",
        generator=f"dyadlink report, format_version {FORMAT_VERSION}",
        verdict=verdict,
        tone=tone,
        sections=sections,
    )


def refuse_existing(output: Path) -> None:
    """Refuses an .html file that exists. Call it first, before hours of data are read."""
    if _is_html_file(output) and output.exists():
        raise DyadlinkError(
            f"{output} is there already, and nothing is ever overwritten. Choose another --output."
        )


def write_page(page: Page, output: Path) -> Path:
    """Writes to the .html file `output`, or to a new file in that folder. Returns the file."""
    content = render(page)
    for path in _candidate_paths(output):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_symlink() or path.exists():
                continue
            file = path.open("xb")
        except OSError as error:
            raise cannot_write(path.parent, error) from None
        try:
            with file:
                file.write(content)
        except OSError as error:
            path.unlink()
            raise cannot_write(path.parent, error) from None
        return path
    raise DyadlinkError(f"{output} is there already. Choose another --output.")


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


def _verdict(sections: list[Section]) -> tuple[str, Tone]:
    tones = [finding.tone for section in sections for finding in section.findings]
    if n_faults := tones.count("failed"):
        return f"Use with care: {counted(n_faults, 'fault')}", "failed"
    if n_notes := tones.count("incomplete"):
        return f"No fault found, but read {counted(n_notes, 'note')}", "incomplete"
    return "Recorded whole, with no fault found", "passed"
