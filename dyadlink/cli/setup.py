"""The commands that set up a lab: `devices`, `init`, `keygen` and `check`."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli import INTERRUPTED
from dyadlink.cli.interrupt import stop_on_signals
from dyadlink.cli.options import SessionFile, checked_duration
from dyadlink.cli.terminal import echo, echo_error
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.check.findings import CheckFinding
    from dyadlink.hardware.discovery import DiscoveredDevice

SEARCH_S = 3.0
PLANNED_S = 7200.0
WAIT_S = 10.0
MAX_WAIT_S = 3600.0


class Template(StrEnum):
    """The session files that `init` can start from."""

    PLAIN = "plain"
    PEREZ = "perez"
    GONZALEZ = "gonzalez"
    BAESS = "baess"


def devices() -> None:
    """List LSL streams, audio interfaces and ports."""
    from dyadlink.hardware import discovery
    from dyadlink.hardware.audio.sound_card import sound_cards

    _print_devices(
        "LSL streams",
        lambda: discovery.stream_entries(discovery.StreamSearch(SEARCH_S).streams()),
        "None. Start the amplifier's LSL app, and let UDP port 16571 through the firewall.",
    )
    _print_devices("Audio interfaces", lambda: discovery.card_entries(sound_cards()), "None.")
    _print_devices("Serial and parallel ports", discovery.port_entries, "None.")
    echo("Put the indented text under [sites.NAME]. BrainVision Recorder, ActiView and FieldTrip")
    echo("buffers cannot be searched for: `dyadlink init --help` has a starting point for each.")


def _print_devices(title: str, find: Callable[[], list["DiscoveredDevice"]], if_none: str) -> None:
    echo(title)
    try:
        entries = find()
    except DyadlinkError as error:
        entries = []
        if_none = str(error)
    for entry in entries:
        echo(f"  {entry.description}")
        echo(f"      {entry.keys}")
    if not entries:
        echo(f"  {if_none}")
    echo("")


def init(
    file: Annotated[Path, typer.Argument(help="The new session file.")] = Path("session.toml"),
    template: Annotated[
        Template,
        typer.Option(
            case_sensitive=False,
            help="plain: two labs, amplifiers on LSL. perez: one room, two caps in one BrainVision "
            "Recorder. gonzalez: one room, two BioSemi systems with an audio copy. baess: two MEG "
            "labs, FieldTrip buffers and the timecode.",
        ),
    ] = Template.PLAIN,
) -> None:
    """Write a commented session file to start from."""
    from dyadlink.config.starter_files import FILL_IN, write_template

    blanks = write_template(template.value, file)
    echo(f"Wrote {file}. Replace each {FILL_IN} in it:")
    for key, line in blanks.items():
        echo(f"  line {line:<3} {key}")
    echo("`dyadlink keygen` makes a site's key, and `dyadlink devices` lists what is attached.")
    echo("Then test each site with `dyadlink check`.")


def keygen(file: Annotated[Path, typer.Argument(help="The new key file.")]) -> None:
    """Make a site's secret key, and print its public key."""
    from dyadlink.streaming.transport.keys import new_keys, write_keys

    keys = new_keys()
    write_keys(file, keys)
    echo(keys.public)


def _checked_wait(seconds: float) -> float:
    if not 0 < seconds <= MAX_WAIT_S:
        raise DyadlinkError(f"--wait is {seconds:g}. Give seconds above 0, up to {MAX_WAIT_S:g}.")
    return seconds


def check(
    session: SessionFile,
    site: Annotated[str, typer.Option(metavar="NAME", help="Which of its sites this is.")],
    key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="This site's key. Without it, no other site is tested."),
    ] = None,
    duration: Annotated[
        float,
        typer.Option(metavar="S", help="The session's planned length.", callback=checked_duration),
    ] = PLANNED_S,
    output: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the session will write.")
    ] = Path("recordings"),
    wait: Annotated[
        float,
        typer.Option(metavar="S", help="How long to wait for other sites.", callback=_checked_wait),
    ] = WAIT_S,
) -> None:
    """Test a site's devices and network before the participants come. Nothing is recorded."""
    stop = stop_on_signals()
    from dyadlink.config import load_session
    from dyadlink.config.checks.references import site_named

    loaded = load_session(session)
    site = site_named(loaded, site, session)
    from dyadlink.hardware.discovery import StreamSearch

    search = StreamSearch()  # it goes on during the slow import
    from dyadlink.check.run import CheckOptions, check_site

    findings = check_site(CheckOptions(loaded, site, key, output, duration, wait), search, stop)
    if loaded.sites[site].has_sound_card and loaded.microphones(site):
        echo(f"Checking {site}. Speak into each microphone now, for 4 s.")
    else:
        echo(f"Checking {site}.")
    _print_findings(site, findings, stop)


def _print_findings(site: str, findings: Iterable["CheckFinding"], stop: threading.Event) -> None:
    """Prints each finding as it comes, and then their counts. Raises if any is a failure."""
    counts: Counter[str] = Counter()
    for verdict, subject, text in findings:
        counts[verdict] += 1
        if not stop.is_set():  # the rest would be cut short, and so be wrong
            label = "FAILED" if verdict == "failed" else verdict
            echo(f"{label:8}{subject}: {text}")
    if stop.is_set():
        echo_error("Stopped before the check was complete.")
        raise typer.Exit(INTERRUPTED)
    tally = ", ".join(
        f"{counts[word]} {word}" for word in ("ok", "warning", "skipped") if counts[word]
    )
    if counts["failed"]:
        raise DyadlinkError(f"Site {site} is not ready: {counts['failed']} failed, as shown above.")
    echo(f"Nothing failed at {site}: {tally}.")
