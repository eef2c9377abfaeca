"""The command that computes the live analysis's results from files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli import INTERRUPTED
from dyadlink.cli.choice import chooser
from dyadlink.cli.interrupt import interruptible, stop_on_signals
from dyadlink.cli.options import Duration, Pick
from dyadlink.cli.terminal import echo, echo_error, echo_notice
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.assessment.findings import Assessment
    from dyadlink.recording.reader import SiteRecording


def replay(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="SESSION.toml | RECORDING... | FILE...",
            help="A session file that names files, the output folders of one session, or plain "
            "EEG, MEG and audio files.",
        ),
    ],
    output: Annotated[Path, typer.Option(metavar="DIR", help="Where to write results/.")],
    duration: Duration = None,
    pick: Pick = None,
) -> None:
    """Compute synchrony and TRFs from a recording, or from your own EEG, MEG and audio files.

    It runs the live analysis as fast as it goes, and writes the tables of a session.
    """
    stop = stop_on_signals()
    from dyadlink.replaying.plain_files import session_to_replay

    session, assignments = session_to_replay(sources)
    for line in assignments:
        echo(line)

    from dyadlink.cli.progress import show_progress
    from dyadlink.recording.reader import find_recordings
    from dyadlink.replaying import run as replaying
    from dyadlink.replaying.assessing import ReplayAssessors
    from dyadlink.replaying.recordings import from_recordings
    from dyadlink.replaying.session_file import from_session

    if session is not None:
        assessors = ReplayAssessors(session)
        source = from_session(session, duration, assessors)
    else:
        recordings = find_recordings(sources, chooser(pick))
        source = from_recordings(recordings, duration)
    with show_progress() as progress:
        folder, seconds, trfs = replaying.replay(
            source,
            output,
            lambda done_s: progress("Replaying", done_s / source.seconds),
            echo_notice,
            stop,
        )
    if seconds < source.analysis.window_s:
        echo_error(
            f"{seconds:g} s is less than one window of {source.analysis.window_s:g} s, so the "
            "table is empty. Use longer files, or a shorter analysis.window_s."
        )
    for name, by_condition in trfs.items():
        trf = by_condition["always"]
        if trf.r is not None:
            echo(f"The TRF of {name} predicts with r = {trf.r:.3f} over {trf.seconds:.0f} s.")
    if session is not None:
        _keep_verdict(assessors.finish(seconds), folder)
    elif seconds < source.seconds or source.stop < from_recordings(recordings, None).stop:
        echo("A part of a recording gets no verdict. `dyadlink report` gives that of the whole.")
    else:
        _assess_recordings(recordings, folder)
    echo(f"Replayed {seconds:g} s. The results are in {folder}")
    if seconds < source.seconds:
        raise typer.Exit(INTERRUPTED)


def _assess_recordings(recordings: list["SiteRecording"], folder: Path) -> None:
    """The replay has read only their grid, and the verdict needs their raw samples."""
    from dyadlink.cli.progress import show_progress
    from dyadlink.report.aligned import assessment_of

    stopped = f"Stopped before the verdict. The results are in {folder}"
    try:
        with interruptible(stopped), show_progress() as progress:
            assessment = assessment_of(recordings, progress)
    except DyadlinkError as error:  # the results are whole all the same
        echo_error(f"There is no verdict. {error}")
        return
    _keep_verdict(assessment, folder)


def _keep_verdict(assessment: "Assessment", folder: Path) -> None:
    from dyadlink.results.writer import write_assessment

    for line in assessment.lines():
        echo(line)
    write_assessment(folder, assessment)
