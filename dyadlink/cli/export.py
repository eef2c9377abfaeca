"""The command that turns a session's recordings into one aligned data set."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.interrupt import interruptible
from dyadlink.cli.terminal import complain, say
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.export.dataset.dataset import AlignedBrain
    from dyadlink.export.formats.bids.labels import RequestedLabels

# The filter grows with the step down, and from 20 kHz to this it is 40,000 samples long.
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
        typer.Option(metavar="HZ", help="The one rate. By default, the fastest amplifier's."),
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
            help="The mains, where the recording does not say.",
            rich_help_panel=FOR_BIDS,
        ),
    ] = None,
) -> None:
    """Put a session's recordings on one clock, as FIF, BIDS or XDF."""
    from dyadlink.export.formats.bids.labels import wishes
    from dyadlink.signals import MAX_SFREQ

    if (kind := file_format.lower()) not in FORMATS:
        raise DyadlinkError(f"There is no format {file_format}. Give --format fif, bids or xdf.")
    for_bids = {"subject": subject, "session": session, "task": task, "line-freq": line_freq}
    if kind != "bids" and (given := [key for key, value in for_bids.items() if value is not None]):
        raise DyadlinkError(f"--{given[0]} is only for BIDS. Give --format bids, or leave it out.")
    if kind == "xdf" and sfreq is not None:
        raise DyadlinkError("XDF keeps each amplifier's own samples and rate. Leave out --sfreq.")
    if sfreq is not None and not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise DyadlinkError(f"--sfreq is {sfreq:g}. Give {MIN_SFREQ} to {MAX_SFREQ} Hz.")
    wished = wishes(subject or [], session, task, line_freq)
    with interruptible("Stopped. Nothing was exported."):
        _export(recordings, output, kind, sfreq, wished)


def _export(
    paths: list[Path], output: Path, kind: str, sfreq: float | None, wished: "RequestedLabels"
) -> None:
    from threadpoolctl import threadpool_limits

    from dyadlink.cli.progress import show_progress
    from dyadlink.export.alignment.align import align
    from dyadlink.export.formats.bids.export import write_as_bids
    from dyadlink.export.formats.bids.labels import choose_labels
    from dyadlink.export.formats.xdf import write_as_xdf
    from dyadlink.export.manifest import MANIFEST
    from dyadlink.export.run import write_as_fif
    from dyadlink.recording.disk.staging import refuse_taken
    from dyadlink.recording.reader import find_recordings

    if kind != "bids":
        refuse_taken(output, [MANIFEST])  # before hours of data are read
    # The matrix products are too small to gain from threads.
    with show_progress() as progress, threadpool_limits(1):
        progress("Reading the recordings", 0)
        recordings = find_recordings(paths)
        write = write_as_xdf if kind == "xdf" else write_as_fif
        labels = None
        if kind == "bids":
            started = recordings[0].started
            names = list(recordings[0].session.participants)
            labels = choose_labels(output, started.name, started.session_id, names, wished)
            write = partial(write_as_bids, labels=labels, line_freq=wished.line_freq)
        dataset = align(recordings, sfreq, progress, place_codes=kind != "xdf")
        notes = write(dataset, output, progress)
    for note in notes:
        complain(note)
    for name, brain in dataset.brains.items():
        label = f" (sub-{labels.subjects[name]}, ses-{labels.session})" if labels else ""
        say(f"{name}{label}: {_summary(brain)}")
    timebase = dataset.timebase
    rate = "" if kind == "xdf" else f" at {timebase.sfreq:g} Hz"
    say(f"Exported {timebase.seconds:g} s{rate} to {output}")


def _summary(brain: "AlignedBrain") -> str:
    gaps = brain.track.gaps
    missing_s = sum(stop - start for start, stop in gaps) / brain.track.timebase.sfreq
    missing = f"{missing_s:.3f} s annotated BAD_gap" if gaps else "no gap"
    return f"{brain.track.n_channels} channels, {missing}. {brain.summary}"


COMMANDS = (export,)
