"""The command that sums up a session on one page."""

from pathlib import Path
from typing import Annotated

import typer

from dyadlink.cli.choice import chooser
from dyadlink.cli.interrupt import interruptible
from dyadlink.cli.options import Pick
from dyadlink.cli.terminal import echo


def report(
    recordings: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDING...",
            help="The output folders, or .xdf files, of one session, and of any replay of it.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR|FILE.html", help="Where to write. By default, the first folder given."
        ),
    ] = None,
    replay: Annotated[
        bool | None,
        typer.Option(
            help="Compute the results anew. By default, only if none are of the whole session.",
            show_default=False,
        ),
    ] = None,
    pick: Pick = None,
) -> None:
    """Write one HTML page on a session's quality and results."""
    with interruptible("Stopped. No report was written."):
        _report(recordings, output, replay, pick)


def _report(
    paths: list[Path], output: Path | None, replay: bool | None, pick: int | None = None
) -> None:
    from dyadlink.cli.progress import show_progress
    from dyadlink.report.inputs import find_inputs
    from dyadlink.report.page import make_report, refuse_existing, write_report
    from dyadlink.report.replaying import with_replayed_results

    if output is None:
        output = paths[0] if paths[0].is_dir() else paths[0].parent
    refuse_existing(output)
    with show_progress() as progress:
        progress("Reading the recordings", 0)
        with with_replayed_results(find_inputs(paths, chooser(pick)), replay, progress) as inputs:
            made = make_report(inputs, progress)
    path = write_report(made, output)
    for line in made.assessment.lines():
        echo(line)
    for section in made.page.sections:
        for finding in section.findings:
            if finding.tone == "incomplete":
                echo(f"{section.title}: {finding.text}")
    echo(f"The report is {path}")
