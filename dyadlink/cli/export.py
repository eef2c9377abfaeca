"""The command that turns a session's recordings into one aligned data set."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.choice import chooser
from dyadlink.cli.interrupt import interruptible
from dyadlink.cli.options import Pick
from dyadlink.cli.terminal import echo, echo_error
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.export.dataset.dataset import AlignedBrain
    from dyadlink.export.formats.bids.labels import RequestedLabels

# The anti-aliasing filter grows with the ratio of the rates: from 20 kHz to this, 40,000 samples.
MIN_SFREQ = 32
FORMATS = ("fif", "bids", "xdf")
FOR_BIDS = "For --format bids"


def export(
    recordings: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDING...", help="The output folders, or .xdf files, of one session."
        ),
    ],
    output: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")],
    file_format: Annotated[
        str,
        typer.Option(
            "--format",
            metavar="|".join(FORMATS),
            help="A FIF file for each participant, a BIDS data set, or one XDF file.",
        ),
    ] = "fif",
    sfreq: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="The sampling rate. By default, the highest recorded."),
    ] = None,
    subject: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LABEL",
            help="A participant's sub- label. Once for each.",
            rich_help_panel=FOR_BIDS,
        ),
    ] = None,
    session: Annotated[
        str | None,
        typer.Option(
            metavar="LABEL",
            help="The ses- label. By default, the session's name.",
            rich_help_panel=FOR_BIDS,
        ),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(
            metavar="LABEL",
            help="The task- label. By default, conversation.",
            rich_help_panel=FOR_BIDS,
        ),
    ] = None,
    line_freq: Annotated[
        float | None,
        typer.Option(
            metavar="HZ",
            help="The mains frequency, where the recording does not say.",
            rich_help_panel=FOR_BIDS,
        ),
    ] = None,
    pick: Pick = None,
) -> None:
    """Put a session's recordings on one clock, as FIF, BIDS or XDF."""
    from dyadlink.export.formats.bids.labels import parse_labels
    from dyadlink.signals import MAX_SFREQ

    kind = file_format.lower()
    if kind not in FORMATS:
        raise DyadlinkError(f"There is no format {file_format}. Give --format fif, bids or xdf.")
    for_bids = {"subject": subject, "session": session, "task": task, "line-freq": line_freq}
    given = [option for option, value in for_bids.items() if value is not None]
    if given and kind != "bids":
        raise DyadlinkError(f"--{given[0]} is only for BIDS. Give --format bids, or leave it out.")
    if kind == "xdf" and sfreq is not None:
        raise DyadlinkError("XDF keeps each amplifier's own sampling rate. Leave out --sfreq.")
    if sfreq is not None and not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise DyadlinkError(f"--sfreq is {sfreq:g}. Give {MIN_SFREQ} to {MAX_SFREQ} Hz.")
    requested = parse_labels(subject or [], session, task, line_freq)
    with interruptible("Stopped. Nothing was exported."):
        _export(recordings, output, kind, sfreq, requested, pick)


def _export(
    paths: list[Path],
    output: Path,
    kind: str,
    sfreq: float | None,
    requested: "RequestedLabels",
    pick: int | None = None,
) -> None:
    from dyadlink.cli.progress import show_progress
    from dyadlink.export.run import export_recordings

    with show_progress() as progress:
        dataset, notes, labels = export_recordings(
            paths, output, kind, sfreq, requested, progress, chooser(pick)
        )
    for note in notes:
        echo_error(note)
    for name, brain in dataset.brains.items():
        label = f" (sub-{labels.subjects[name]}, ses-{labels.session})" if labels else ""
        echo(f"{name}{label}: {_summary(brain)}")
    if dataset.assessment:
        for line in dataset.assessment.lines():
            echo(line)
    timebase = dataset.timebase
    rate = "" if kind == "xdf" else f" at {timebase.sfreq:g} Hz"
    echo(f"Exported {timebase.seconds:g} s{rate} to {output}")


def _summary(brain: "AlignedBrain") -> str:
    missing = f"{brain.track.missing_s:.3f} s annotated BAD_gap" if brain.track.gaps else "no gap"
    return f"{brain.track.n_channels} channels, {missing}. {brain.summary}"
