"""`dyadlink serve`: simulates acquisition software or a trigger box, for a lab to rehearse."""

import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli import FAILED
from dyadlink.cli.serve_box import serve_box
from dyadlink.cli.terminal import echo, echo_error
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.runtime.threads import STOP_SIGNALS

if TYPE_CHECKING:
    from dyadlink.hardware.simulators.served import ServedRecording

POLL_S = 0.1
ACTIVIEW_PORT = 8888
DEFAULT_CHANNELS = 32
DEFAULT_SFREQ = 500.0
MIN_SFREQ = 64
# Where a client reaches a server that listens on every address.
LOOPBACK_OF = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}
AMPLIFIERS = {
    "rda": "Simulate BrainVision Recorder.",
    "actiview": "Simulate BioSemi's ActiView.",
    "fieldtrip": "Simulate a FieldTrip buffer and the scanner that fills it.",
}
BOXES = {
    "triggerbox": "Simulate a Brain Products TriggerBox.",
    "biosemi": "Simulate BioSemi's USB trigger cable.",
    "mmbt-s": "Simulate a Neurospec MMBT-S.",
    "cedrus": "Simulate a Cedrus c-pod or StimTracker.",
}


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not seconds > 0:
        raise DyadlinkError(f"--duration is {seconds:g}. Give a number of seconds above 0.")
    return seconds


Duration = Annotated[
    float | None, typer.Option(metavar="S", help="By default until Ctrl-C.", callback=_positive)
]

app = typer.Typer(
    name="serve",
    help="Pretend to be one amplifier or trigger box, for `check` and `run` to connect to.",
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
        float | None, typer.Option(metavar="MS", help="By default as the real software.")
    ] = None,
    duration: Duration = None,
) -> None:
    """Serves a recording or a simulation in the protocol that the subcommand names."""
    from threadpoolctl import threadpool_limits

    from dyadlink.config.amplifiers_tcp import FIELDTRIP_PORT, RDA_PORT
    from dyadlink.config.value_types import Address
    from dyadlink.hardware.simulators import actiview, fieldtrip, rda, server
    from dyadlink.text import quote

    if block_ms is not None and not 1 <= block_ms <= 1000:
        raise DyadlinkError(f"--block-ms is {block_ms:g}. Give 1 to 1000.")
    served = _served(recording, person, channels, sfreq)
    driver = str(context.info_name)
    # For each driver: its simulator, the real software's port, and the length of its data chunks.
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
            echo_error(remark)
        address = Address(LOOPBACK_OF.get(host, host), listener.getsockname()[1])
        echo_error("Serving until Ctrl-C. Put these lines into an amplifier's section:")
        settings = {"driver": driver, "address": str(address)} | program.keys
        for key, value in settings.items():
            echo(f"{key} = {quote(value)}")
        until_s = time.monotonic() + (duration or float("inf"))
        while not stop.is_set():
            if notices.failed or time.monotonic() > until_s:
                stop.set()
            for notice in notices.drain():
                echo_error(notice.message)
            time.sleep(POLL_S)
    if notices.failed:
        raise typer.Exit(FAILED)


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
    n_channels = n_channels or DEFAULT_CHANNELS
    sfreq = DEFAULT_SFREQ if sfreq is None else sfreq
    if len(people) * n_channels > MAX_CHANNELS or not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise DyadlinkError(
            f"That is {len(people) * n_channels} channels at {sfreq:g} Hz. Keep to "
            f"{MAX_CHANNELS} channels, and to between {MIN_SFREQ} and {MAX_SFREQ} Hz."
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
    """Simulates the trigger box that the subcommand names."""
    serve_box(str(context.info_name), link, duration)


for _driver, _help in AMPLIFIERS.items():
    app.command(_driver, help=_help)(amplifier)
for _driver, _help in BOXES.items():
    app.command(_driver, help=_help)(box)
