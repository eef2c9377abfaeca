"""The commands that run a site: `run`, and with simulated people `demo` and `rehearse`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.interrupt import stop_on_signals
from dyadlink.cli.options import Duration, MonitorHost, MonitorPort, NoBrowser, Output, SessionFile
from dyadlink.cli.terminal import echo
from dyadlink.errors import DyadlinkError
from dyadlink.runtime.console import outlive_terminal

if TYPE_CHECKING:
    from dyadlink.monitor.listen_socket import ListenSocket
    from dyadlink.monitor.status import AssessedSession
    from dyadlink.site.daemon import RunResult

DEMO_S = 60.0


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
    """See dyadlink work: a live session of two simulated people, with nothing to set up."""
    stop = stop_on_signals()
    echo("Starting two sites. Their brains are coupled in alpha for every other 10 s.")
    if shared_speech:
        echo("Both also follow the same speech. That lifts delta and theta, unless regressed out.")
    else:
        echo("To see speech pass for coupling, and be taken out again, add --shared-speech.")
    from dyadlink.cli.view import open_view
    from dyadlink.demo.two_sites import run_demo
    from dyadlink.monitor.listen_socket import open_listen_socket

    with open_listen_socket(monitor_port) as listen_socket, open_view() as view:
        show_monitor(listen_socket, no_browser)
        result = run_demo(duration or DEMO_S, output, view, stop, shared_speech, listen_socket)
    _print_result(result)


def rehearse(
    session: SessionFile,
    duration: Duration = None,
    output: Output = None,
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
) -> None:
    """Practise your own session file's protocol live, on this computer, with simulated people.

    It opens none of the file's devices, and connects to no other site. Ctrl-C ends it.
    """
    stop = stop_on_signals()
    from dyadlink.cli.view import open_view
    from dyadlink.demo.rehearsal import rehearsal
    from dyadlink.monitor.listen_socket import open_listen_socket

    with (
        rehearsal(session, output, duration) as options,
        open_listen_socket(monitor_port) as listen_socket,
        open_view() as view,
    ):
        from dyadlink.site.conversation import run_conversation

        show_monitor(listen_socket, no_browser)
        result = run_conversation(options, view, stop, listen_socket=listen_socket)
    _print_result(result)


def run(
    session: SessionFile,
    site: Annotated[str, typer.Option(metavar="NAME", help="Which of its sites this is.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="This site's file from keygen.")],
    duration: Duration = None,
    output: Output = None,
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
    monitor_host: MonitorHost = None,
    end_with_input: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Run one site of a real session, and record it.

    The session starts when all sites are ready. Ctrl-C ends this site.
    """
    outlive_terminal()
    stop = stop_on_signals(end_with_input)
    from dyadlink.cli.view import open_view
    from dyadlink.monitor.listen_socket import open_listen_socket
    from dyadlink.recording.disk.paths import require_writable
    from dyadlink.site.options import prepare, require_listed_key

    options = prepare(session, site, key, output, duration).with_measured_delays()
    options = replace(options, has_operator=not end_with_input)
    require_writable(options.output)
    with open_listen_socket(monitor_port, monitor_host) as listen_socket, open_view() as view:
        require_listed_key(options, view, stop)
        from dyadlink.site.conversation import run_conversation

        show_monitor(listen_socket, no_browser)
        result = run_conversation(options, view, stop, listen_socket=listen_socket)
    _print_result(result)


def show_monitor(listen_socket: "ListenSocket", no_browser: bool) -> None:
    """Prints the monitor's address, and opens it in the browser.

    It is not a notice, because notices are recorded and the address may hold a token.
    """
    from dyadlink.monitor.listen_socket import open_browser

    echo(f"The monitor is at {listen_socket.url}")
    if listen_socket.network_url != listen_socket.url:
        echo(f"From another computer, it is at {listen_socket.network_url}")
    if not no_browser:
        open_browser(listen_socket.url)


def _print_result(result: "RunResult[AssessedSession] | None") -> None:
    if result is None:
        echo("Stopped before the session started. Nothing was recorded.")
        return
    echo(f"Recorded {result.seconds:g} s in {result.recording.parent.absolute()}")
    echo(f"The results are in {result.results.absolute()}")
    for line in result.outcome.assessment.lines():
        echo(line)
    if result.failed:
        raise DyadlinkError(
            "A part of this site failed, as shown above, so its data are missing from the files."
        )
