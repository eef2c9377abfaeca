"""The commands that make keys, run sessions and replay them."""

import math
import os
import signal
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.terminal import complain, say
from dyadlink.errors import DyadlinkError
from dyadlink.runtime.threads import STOP_SIGNALS

if TYPE_CHECKING:
    from dyadlink.monitor.listen_socket import ListenSocket
    from dyadlink.site.daemon import RunResult

DEMO_S = 60.0
MAX_DURATION_S = 1e7


def checked_duration(seconds: float | None) -> float | None:
    if seconds is not None and not (math.isfinite(seconds) and 0 < seconds < MAX_DURATION_S):
        raise DyadlinkError(f"--duration is {seconds:g}. Give a number of seconds above 0.")
    return seconds


Duration = Annotated[
    float | None,
    typer.Option(metavar="S", help="Seconds from the start.", callback=checked_duration),
]
Output = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where to write. By default, a new folder in recordings/."),
]
NoBrowser = Annotated[bool, typer.Option("--no-browser", help="Do not open the monitor's page.")]
MonitorPort = Annotated[
    int | None,
    typer.Option(metavar="N", help="The monitor's port. By default 7380, or a free one."),
]
MonitorHost = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Open the monitor at this address of the computer, to those who have its token.",
    ),
]


def demo(
    duration: Duration = DEMO_S,
    output: Output = None,
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
    shared_speech: Annotated[
        bool,
        typer.Option("--shared-speech", help="Both brains follow both voices, and look coupled."),
    ] = False,
) -> None:
    """Run two sites on this computer, with a simulated dyad."""
    stop = stop_on_signals()
    say("Starting two sites. Their brains are coupled in alpha for every other 10 s.")
    if shared_speech:
        say("Both also follow the same speech. That lifts delta and theta, but not without speech.")
    else:
        say("To see speech pass for coupling, and be taken out again, add --shared-speech.")
    from dyadlink.cli.view import open_view
    from dyadlink.demo.two_sites import run_demo
    from dyadlink.monitor.listen_socket import open_door

    with open_door(monitor_port) as door, open_view() as view:
        announce_monitor(door, no_browser)
        outcome = run_demo(duration or DEMO_S, output, view, stop, shared_speech, door)
    _conclude(outcome)


def rehearse(
    session: Annotated[Path, typer.Argument(metavar="SESSION.toml", help="The session file.")],
    duration: Duration = None,
    output: Output = None,
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
) -> None:
    """Run a file's protocol on this computer, with simulated people; Ctrl-C ends it."""
    stop = stop_on_signals()
    from dyadlink.cli.view import open_view
    from dyadlink.demo.rehearsal import rehearsal
    from dyadlink.monitor.listen_socket import open_door

    with (
        rehearsal(session, output, duration) as order,
        open_door(monitor_port) as door,
        open_view() as view,
    ):
        from dyadlink.site.conversation import run_conversation

        announce_monitor(door, no_browser)
        outcome = run_conversation(order, view, stop, listen_socket=door)
    _conclude(outcome)


def keygen(file: Annotated[Path, typer.Argument(help="The new key file.")]) -> None:
    """Make a site's secret key, and print its public key."""
    from dyadlink.streaming.transport.keys import new_keys, write_keys

    keys = new_keys()
    write_keys(file, keys)
    say(keys.public)


def run(
    session: Annotated[Path, typer.Argument(metavar="SESSION.toml", help="The session file.")],
    site: Annotated[str, typer.Option(metavar="NAME", help="Which of its sites this is.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="This site's file from keygen.")],
    duration: Duration = None,
    output: Output = None,
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
    monitor_host: MonitorHost = None,
    end_with_input: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Run one site. It starts when all sites are ready; Ctrl-C ends it."""
    stop = stop_on_signals(end_with_input)
    from dyadlink.cli.view import open_view
    from dyadlink.monitor.listen_socket import open_door
    from dyadlink.recording.disk.paths import require_writable
    from dyadlink.site.options import prepare, require_listed_key

    order = prepare(session, site, key, output, duration).with_measured_delays()
    require_writable(order.output)
    with open_door(monitor_port, monitor_host) as door, open_view() as view:
        require_listed_key(order, view, stop)
        from dyadlink.site.conversation import run_conversation

        announce_monitor(door, no_browser)
        outcome = run_conversation(order, view, stop, listen_socket=door)
    _conclude(outcome)


def replay(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="SESSION.toml | RECORDING... | FILE...",
            help="A session file that names files, the output folders of one session, or plain "
            "files of brain data and sound.",
        ),
    ],
    output: Annotated[Path, typer.Option(metavar="DIR", help="Where to write results/.")],
    duration: Duration = None,
) -> None:
    """Run the engine on files, as fast as it goes."""
    stop = stop_on_signals()
    from dyadlink.config import load_session
    from dyadlink.replaying.plain_files import are_plain_files, session_from_files

    session = None
    if are_plain_files(sources):
        session, who = session_from_files(sources)
        for line in who:
            say(line)
    elif len(sources) == 1 and not sources[0].is_dir() and sources[0].suffix.lower() != ".xdf":
        session = load_session(sources[0])

    from dyadlink.cli.progress import show_progress
    from dyadlink.recording.reader import find_recordings
    from dyadlink.replaying import run as replaying
    from dyadlink.replaying.sources import from_recordings, from_session

    if session is not None:
        source = from_session(session, duration)
    else:
        source = from_recordings(find_recordings(sources), duration)
    with show_progress() as progress:
        folder, seconds, trfs = replaying.replay(
            source,
            output,
            lambda done_s: progress("Replaying", done_s / source.seconds),
            complain,
            stop,
        )
    if seconds < source.analysis.window_s:
        complain(
            f"{seconds:g} s is less than one window of {source.analysis.window_s:g} s, so the "
            "table is empty. Use longer files, or a shorter analysis.window_s."
        )
    for name, by_condition in trfs.items():
        trf = by_condition["always"]
        if trf.r is not None:
            say(f"The TRF of {name} predicts with r = {trf.r:.3f} over {trf.seconds:.0f} s.")
    say(f"Replayed {seconds:g} s. The results are in {folder}")
    if seconds < source.seconds:
        raise typer.Exit(128 + signal.SIGINT)


def announce_monitor(door: "ListenSocket", no_browser: bool) -> None:
    """Said, and not noted: a notice is recorded, and the address may hold a token."""
    from dyadlink.monitor.listen_socket import open_browser

    say(f"The monitor is at {door.url}")
    if door.network_url != door.url:
        say(f"From another computer, it is at {door.network_url}")
    if not no_browser:
        open_browser(door.url)


def _conclude(outcome: "RunResult[None] | None") -> None:
    if outcome is None:
        say("Stopped before the session started. Nothing was recorded.")
        return
    say(f"Recorded {outcome.seconds:g} s in {outcome.recording.parent}")
    say(f"The results are in {outcome.results}")
    if outcome.failed:
        raise DyadlinkError(
            "A part of this site failed, as said above, so the files lack its share."
        )


def stop_on_signals(or_end_of_input: bool = False) -> threading.Event:
    """Ctrl-C and its kin ask for a clean end, however often they come."""
    stop = threading.Event()
    for number in STOP_SIGNALS:
        # Under nohup, a closed terminal must not end the session.
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
            # From a thread, because the handler may have interrupted a wait on this very event.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    if or_end_of_input:
        threading.Thread(target=_stop_at_end_of_input, args=(stop,), daemon=True).start()
    return stop


def _stop_at_end_of_input(stop: threading.Event) -> None:
    while os.read(sys.stdin.fileno(), 1024):
        pass
    stop.set()


COMMANDS = (demo, rehearse, keygen, run, replay)
