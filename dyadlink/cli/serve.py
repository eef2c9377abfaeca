"""The commands that stand in for a vendor's program, so that a lab can rehearse."""

import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.serve_box import serve_box
from dyadlink.cli.terminal import complain, say
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.runtime.threads import STOP_SIGNALS

if TYPE_CHECKING:
    from dyadlink.hardware.simulators.served import ServedRecording

LOOK_S = 0.1
ACTIVIEW_PORT = 8888
AMPLIFIERS = {
    "rda": "Stand in for BrainVision Recorder.",
    "actiview": "Stand in for BioSemi's ActiView.",
    "fieldtrip": "Stand in for a FieldTrip buffer and the scanner that fills it.",
}
BOXES = {
    "triggerbox": "Stand in for a Brain Products TriggerBox.",
    "biosemi": "Stand in for BioSemi's USB trigger cable.",
    "mmbt-s": "Stand in for a Neurospec MMBT-S.",
    "cedrus": "Stand in for a Cedrus c-pod or StimTracker.",
}


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not seconds > 0:
        raise DyadlinkError(f"--duration is {seconds:g}. Give a number of seconds above 0.")
    return seconds


Duration = Annotated[
    float | None, typer.Option(metavar="S", help="By default until Ctrl-C.", callback=_positive)
]

app = typer.Typer(
    help="Stand in for a device, so as to rehearse without it.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


def amplifier(
    context: typer.Context,
    recording: Annotated[
        Path | None,
        typer.Argument(
            metavar="RECORDING",
            help="Any file that MNE reads; it repeats. With none, a simulated brain.",
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65534, metavar="N", help="By default the usual one; 0 for any."),
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Anyone who reaches it can read the data.")
    ] = "127.0.0.1",
    person: Annotated[
        list[int] | None,
        typer.Option(min=1, max=16, metavar="N", help="Whose simulated brain; twice for two caps."),
    ] = None,
    channels: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Of each simulated cap; 32 by default.")
    ] = None,
    sfreq: Annotated[
        float | None, typer.Option(metavar="HZ", help="Of a simulation; 500 by default.")
    ] = None,
    block_ms: Annotated[
        float | None, typer.Option(metavar="MS", help="By default as the real program.")
    ] = None,
    duration: Duration = None,
) -> None:
    from threadpoolctl import threadpool_limits

    from dyadlink.config.amplifiers_tcp import FIELDTRIP_PORT, RDA_PORT
    from dyadlink.config.value_types import Address
    from dyadlink.hardware.simulators import actiview, fieldtrip, rda, server
    from dyadlink.text import quote

    if block_ms is not None and not 1 <= block_ms <= 1000:
        raise DyadlinkError(f"--block-ms is {block_ms:g}. Give 1 to 1000.")
    served = _served(recording, person, channels, sfreq)
    driver = str(context.info_name)
    programs: dict[str, tuple[Callable[[ServedRecording, float], server.Program], int, float]] = {
        "rda": (rda.RdaSimulator, RDA_PORT, rda.BLOCK_S),
        "actiview": (actiview.ActiviewSimulator, ACTIVIEW_PORT, actiview.BLOCK_S),
        "fieldtrip": (fieldtrip.FieldtripSimulator, FIELDTRIP_PORT, fieldtrip.BLOCK_S),
    }
    make, usual_port, usual_block_s = programs[driver]
    program = make(served, block_ms / 1000 if block_ms else usual_block_s)
    notices = Notices()
    stop = threading.Event()
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: stop.set())
    with (
        server.listen(host, usual_port if port is None else port) as listener,
        server.Simulator(listener, program, notices),
        threadpool_limits(1),
    ):
        for remark in program.remarks:
            complain(remark)
        reached = "127.0.0.1" if host in ("", "0.0.0.0") else "::1" if host == "::" else host
        address = Address(reached, listener.getsockname()[1])
        complain("Serving until Ctrl-C. Put these lines into an amplifier's table:")
        for key, value in ({"driver": driver, "address": str(address)} | program.keys).items():
            say(f"{key} = {quote(value)}")
        until_s = time.monotonic() + (duration or float("inf"))
        while not stop.is_set():
            if notices.failed or time.monotonic() > until_s:
                stop.set()
            for notice in notices.drain():
                complain(notice.message)
            time.sleep(LOOK_S)
    if notices.failed:
        raise typer.Exit(1)


def _served(
    path: Path | None, people: list[int] | None, n_channels: int | None, sfreq: float | None
) -> "ServedRecording":
    from dyadlink.hardware.simulators.served import (
        ServedRecording,
        SimulatedParticipants,
        load_recording,
    )
    from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ

    if path is not None:
        if people or n_channels or sfreq is not None:
            raise DyadlinkError(
                "--person, --channels and --sfreq are for a simulation. Leave them out, or the "
                "recording."
            )
        return load_recording(path)
    people = list(dict.fromkeys(people or [1]))
    n_channels = n_channels or 32
    sfreq = 500.0 if sfreq is None else sfreq
    if len(people) * n_channels > MAX_CHANNELS or not 64 <= sfreq <= MAX_SFREQ:
        raise DyadlinkError(
            f"That is {len(people) * n_channels} channels at {sfreq:g} Hz. Keep to "
            f"{MAX_CHANNELS} channels, and to between 64 and {MAX_SFREQ} Hz."
        )
    return ServedRecording(
        SimulatedParticipants([number - 1 for number in people], sfreq, n_channels)
    )


def box(
    context: typer.Context,
    link: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The name to give its port; by default ./DEVICE.port."),
    ] = None,
    duration: Duration = None,
) -> None:
    serve_box(str(context.info_name), link, duration)


for _driver, _help in (AMPLIFIERS | BOXES).items():
    app.command(_driver, help=_help)(box if _driver in BOXES else amplifier)
