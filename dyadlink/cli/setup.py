"""The commands of a lab's first hour: see what is attached, write a session file, test a site."""

import signal
from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.sessions import checked_duration, stop_on_signals
from dyadlink.cli.terminal import complain, say
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.hardware.discovery import DiscoveredDevice

SEARCH_S = 3.0
PLANNED_S = 7200.0
WAIT_S = 10.0
MAX_WAIT_S = 3600.0


class Template(StrEnum):
    PLAIN = "plain"
    PEREZ = "perez"
    GONZALEZ = "gonzalez"
    BAESS = "baess"


def devices() -> None:
    """List LSL streams, sound cards and ports."""
    from dyadlink.hardware import discovery
    from dyadlink.hardware.audio.sound_card import sound_cards

    _list(
        "LSL streams",
        lambda: discovery.stream_entries(discovery.StreamSearch(SEARCH_S).streams()),
        "None. Start the amplifier's LSL program, and let UDP port 16571 through the firewall.",
    )
    _list("Sound cards", lambda: discovery.card_entries(sound_cards()), "None.")
    _list("Serial and parallel ports", discovery.port_entries, "None.")
    say("Put the indented text under [sites.NAME]. BrainVision Recorder, ActiView and FieldTrip")
    say("buffers cannot be searched for: `dyadlink init --help` has a starting point for each.")


def _list(title: str, find: Callable[[], list["DiscoveredDevice"]], if_none: str) -> None:
    say(title)
    try:
        entries = find()
    except DyadlinkError as error:
        entries = []
        if_none = str(error)
    for entry in entries:
        say(f"  {entry.description}")
        say(f"      {entry.keys}")
    if not entries:
        say(f"  {if_none}")
    say("")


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
    say(f"Wrote {file}. Replace each {FILL_IN} in it:")
    for key, line in blanks.items():
        say(f"  line {line:<3} {key}")
    say("`dyadlink keygen` makes a site's key, and `dyadlink devices` lists what is attached.")
    say("Then test each site with `dyadlink check`.")


def _checked_wait(seconds: float) -> float:
    if not 0 < seconds <= MAX_WAIT_S:
        raise DyadlinkError(f"--wait is {seconds:g}. Give seconds above 0, up to {MAX_WAIT_S:g}.")
    return seconds


def check(
    session: Annotated[Path, typer.Argument(metavar="SESSION.toml", help="The session file.")],
    site: Annotated[str, typer.Option(metavar="NAME", help="Which of its sites this is.")],
    key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="This site's key. Without it, no other site is called."),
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
    """Test a site before the participants come. Nothing is recorded."""
    stop = stop_on_signals()
    from dyadlink.config import load_session
    from dyadlink.config.checks.references import site_named

    loaded = load_session(session)
    site = site_named(loaded, site, session)
    from dyadlink.hardware.discovery import StreamSearch

    search = StreamSearch()  # it goes on during the slow import
    from dyadlink.check.run import CheckOptions, check_site

    findings = check_site(CheckOptions(loaded, site, key, output, duration, wait), search, stop)
    speaks = loaded.sites[site].has_sound_card and loaded.microphones(site)
    say(f"Checking {site}." + (" Speak into each microphone now, for 4 s." if speaks else ""))
    counts: Counter[str] = Counter()
    for verdict, subject, text in findings:
        counts[verdict] += 1
        if not stop.is_set():  # the rest would be cut short, and so be wrong
            say(f"{verdict.upper() if verdict == 'failed' else verdict:8}{subject}: {text}")
    if stop.is_set():
        complain("Stopped before the check was complete.")
        raise typer.Exit(128 + signal.SIGINT)
    tally = ", ".join(
        f"{counts[word]} {word}" for word in ("ok", "warning", "skipped") if counts[word]
    )
    if counts["failed"]:
        raise DyadlinkError(f"Site {site} is not ready: {counts['failed']} failed, as said above.")
    say(f"Nothing failed at {site}: {tally}.")


COMMANDS = (devices, init, check)
