"""Puts a report's sections together, gives the verdict, and writes the file."""

import itertools
from importlib.metadata import version
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.clock import start_in_utc
from dyadlink.export.progress import Progress
from dyadlink.html.numbers import duration
from dyadlink.html.parts import Finding, Page, Section, Tone
from dyadlink.html.render import render
from dyadlink.recording.disk.paths import cannot_write
from dyadlink.report.audio import audio
from dyadlink.report.clocks import clocks
from dyadlink.report.gaps import gaps
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.problems import problems
from dyadlink.report.recorded import aligned, recorded
from dyadlink.report.setting import setting
from dyadlink.report.synchrony import synchrony
from dyadlink.report.trfs import trfs
from dyadlink.text import counted

FORMAT_VERSION = 1


def make_page(inputs: ReportInputs, progress: Progress = lambda *_: None) -> Page:
    results = [*synchrony(inputs, progress), trfs(inputs)]
    if inputs.runs:
        data = aligned(inputs, progress)
        sections = [recorded(inputs, data), gaps(inputs, data), problems(inputs)]
        sections += [clocks(inputs, data), audio(inputs), *results, setting(inputs)]
        utc = start_in_utc([run.clock for run in inputs.runs])
        started = inputs.runs[0].recording.started
        about = f"Began {utc.start:%Y-%m-%d %H:%M:%S} UTC, by the {utc.source}. "
        about += f"Session ID {started.session_id}."
    else:
        text = "These are results alone, so no recording, gap, clock or audio is judged."
        sections = [
            Section("Recorded", [], [Finding(text, "incomplete")]),
            problems(inputs),
            *results,
        ]
        about = f"Results of {duration(inputs.seconds)}." if inputs.seconds else "Results."
    return Page(
        f"Session {inputs.name}",
        f"{about} Report by dyadlink {version('dyadlink')}.",
        f"dyadlink report, format_version {FORMAT_VERSION}",
        *_verdict([finding.tone for section in sections for finding in section.findings]),
        sections,
    )


def refuse_existing(output: Path) -> None:
    """Before hours of data are read."""
    if _is_page(output) and output.exists():
        raise DyadlinkError(
            f"{output} is there already, and nothing is ever overwritten. Choose another --output."
        )


def write_page(page: Page, output: Path) -> Path:
    """To the .html file `output`, or to a new `report.html` in that folder."""
    numbered = (output / f"report-{number}.html" for number in itertools.count(2))
    paths = [output] if _is_page(output) else itertools.chain([output / "report.html"], numbered)
    content = render(page)
    for path in paths:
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


def _is_page(output: Path) -> bool:
    return output.suffix.lower() in (".html", ".htm") and not output.is_dir()


def _verdict(tones: list[Tone | None]) -> tuple[str, Tone]:
    if faults := tones.count("failed"):
        return f"Use with care: {counted(faults, 'fault')}", "failed"
    if notes := tones.count("incomplete"):
        return f"No fault found, but read {counted(notes, 'note')}", "incomplete"
    return "Recorded whole, with no fault found", "passed"
