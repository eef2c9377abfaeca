"""The `dyadlink` command: arguments in, a call, text out.

Each command imports what it needs when it runs, which keeps `--help` and `mark` quick.
"""

import sys

INTERRUPTED = 130


def main() -> None:
    try:
        _run()
    except KeyboardInterrupt:  # while the commands are still being imported
        sys.exit(INTERRUPTED)


def _run() -> None:
    from dyadlink.errors import DyadlinkError
    from dyadlink.site.blas import keep_to_one_thread

    keep_to_one_thread()
    import typer

    from dyadlink.cli import (
        calibration,
        controls,
        export,
        playback,
        relay,
        report,
        serve,
        sessions,
        setup,
        studies,
    )
    from dyadlink.cli.terminal import complain

    app = typer.Typer(
        help="Record two brains in two labs on one clock, and watch their synchrony live.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in (
        *setup.COMMANDS,
        *sessions.COMMANDS,
        *playback.COMMANDS,
        *relay.COMMANDS,
        *export.COMMANDS,
        *report.COMMANDS,
        *studies.COMMANDS,
        *calibration.COMMANDS,
        *controls.COMMANDS,
    ):
        # A gain such as -6 is a value, not an unknown option.
        takes_negatives = {"ignore_unknown_options": command is controls.gain}
        app.command(context_settings=takes_negatives)(command)
    app.add_typer(serve.app, name="serve")
    try:
        app(prog_name="dyadlink")
    except DyadlinkError as error:
        complain(str(error))
        sys.exit(1)
