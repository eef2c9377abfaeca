"""The commands that act on a running session, from any of its sites."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from dyadlink.cli.options import SessionFile
from dyadlink.cli.terminal import echo
from dyadlink.errors import DyadlinkError
from dyadlink.text import encodable

# The gain that stands for "off".
OFF_DB = -1e3

Site = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which site, if several run on this computer.")
]
Source = Annotated[str, typer.Argument(help='A participant, experimenter or input, or "stimuli".')]


class Switch(StrEnum):
    """The argument of `mute` and `talkback`."""

    ON = "on"
    OFF = "off"


class ProtocolCommand(StrEnum):
    """The argument of `protocol`."""

    START = "start"
    PAUSE = "pause"
    RESUME = "resume"
    SKIP = "skip"
    REPEAT = "repeat"
    GOTO = "goto"
    STATUS = "status"


def start(site: Site = None) -> None:
    """Start a session whose file asks for a manual start."""
    _send(site, "start")


def stop(site: Site = None) -> None:
    """End the session at every site, at one time."""
    _send(site, "stop")


def protocol(
    action: Annotated[
        ProtocolCommand, typer.Argument(case_sensitive=False)
    ] = ProtocolCommand.STATUS,
    block: Annotated[
        int | None,
        typer.Argument(metavar="[N]", min=1, max=10**6, help="With goto: the block's number."),
    ] = None,
    first: Annotated[
        int | None,
        typer.Option("--from", metavar="N", min=1, max=10**6, help="With start: the first block."),
    ] = None,
    site: Site = None,
) -> None:
    """Control the protocol at every site, or show where it is."""
    if first is not None and action is not ProtocolCommand.START:
        raise DyadlinkError("--from goes only with start. Later, use goto N.")
    if (block is None) == (action is ProtocolCommand.GOTO):
        raise DyadlinkError("Only goto takes a block's number, and it needs one, as in goto 3.")
    _send(site, "protocol", action.value, value=first or block or 0)


def timetable(
    session: SessionFile,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Instead of the file's.")
    ] = None,
) -> None:
    """List a protocol's blocks in their order, with their times and roles."""
    from dyadlink.config import load_session
    from dyadlink.protocol import describe

    for line in describe.timetable(load_session(session), seed):
        echo(line)


def mark(text: Annotated[str, typer.Argument(help="The marker.")], site: Site = None) -> None:
    """Send a marker to every site."""
    from dyadlink.signals import check_marker

    # A shell can pass bytes that are not text in its own encoding.
    text = encodable(text)
    check_marker(text)
    _send(site, "mark", text)


def mute(
    source: Source,
    state: Annotated[Switch, typer.Argument(case_sensitive=False)] = Switch.ON,
    site: Site = None,
) -> None:
    """Silence a microphone for everyone; "off" brings it back."""
    _send(site, "mute", source, value=float(state is Switch.ON))


def talkback(
    state: Annotated[Switch, typer.Argument(case_sensitive=False)],
    experimenter: Annotated[
        str, typer.Option("--from", metavar="NAME", help="By default, those at this site.")
    ] = "",
    site: Site = None,
) -> None:
    """Let all participants hear an experimenter."""
    _send(site, "talkback", experimenter, value=float(state is Switch.ON))


def gain(
    source: Source,
    decibels: Annotated[str, typer.Argument(metavar="DB", help='Decibels, or "off".')],
    to: Annotated[
        str, typer.Option(metavar="NAME", help="Set this one route, instead of trimming all.")
    ] = "",
    site: Site = None,
) -> None:
    """Change how loud a source is heard."""
    try:
        value = OFF_DB if decibels.lower() == "off" else _finite(float(decibels))
    except ValueError:
        raise DyadlinkError(f'The gain is "{decibels}". Give decibels, as in -6, or off.') from None
    _send(site, "gain", source, target=to, value=value)


def delay(
    milliseconds: Annotated[float, typer.Argument(metavar="MS", help="0 adds none.")],
    site: Site = None,
) -> None:
    """Set the delay that is added between participants."""
    _send(site, "delay", value=_finite(milliseconds))


def play(
    stimulus: Annotated[str, typer.Argument(help="Its name in the session file.")],
    at: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds from the start. By default, now.")
    ] = None,
    site: Site = None,
) -> None:
    """Play one of the session's stimulus sounds to the participants, at all sites at once."""
    _send(site, "play", stimulus, at_s=None if at is None else _finite(at))


def save(
    folder: Annotated[Path | None, typer.Argument(help="A folder on another disk.")] = None,
    discard: Annotated[
        bool, typer.Option("--discard", help="After the session: give up what is not saved.")
    ] = False,
    site: Site = None,
) -> None:
    """Record the rest of the session into another folder, when the disk is full or fails."""
    from dyadlink.site.control.server import save_request, send_command

    if (folder is not None) == discard:
        raise DyadlinkError("Give either a folder on another disk, or --discard.")
    if folder is None:
        _send(site, "discard")
    else:
        echo(send_command(site, save_request(folder)))


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise DyadlinkError(f"{value} cannot be used. Give an ordinary number.")
    return value


def _send(site: str | None, *fields: Any, **named_fields: Any) -> None:
    """Sends a `ControlRequest` to the site that runs on this computer, and prints its answer."""
    from dyadlink.site.control.server import ControlRequest, send_command

    echo(send_command(site, ControlRequest(*fields, **named_fields)))
