"""The `dyadlink` command: arguments in, a call, text out.

Each command imports what it needs when it runs, which keeps `--help` and `mark` quick.
"""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

if TYPE_CHECKING:
    import typer

FAILED = 1
INTERRUPTED = 130


def main() -> None:
    """The entry point of the program."""
    try:
        from dyadlink.runtime.blas import keep_to_one_thread

        keep_to_one_thread()
        exit_code = run_command(sys.argv[1:])
    except KeyboardInterrupt:  # while the commands are still being imported
        exit_code = INTERRUPTED
    sys.exit(exit_code)


def run_command(arguments: Sequence[str]) -> int:
    """Runs `dyadlink ARGUMENTS` in this process, and returns its exit code.

    Any error becomes one sentence. An unexpected one also leaves a log, which the sentence names.
    """
    from dyadlink.cli.doctor import doctor, print_version

    # These two need only the standard library, and so also work in a broken installation.
    match list(arguments):
        case ["--version"]:
            print_version()
            return 0
        case ["doctor"]:
            doctor()
            return 0
        case _:
            return _run_with_log(arguments)


def build_app() -> "typer.Typer":
    """The Typer app with every command."""
    import typer

    from dyadlink.cli import (
        calibration,
        controls,
        doctor,
        export,
        playback,
        relay,
        report,
        serve,
        sessions,
        setup,
        studies,
    )

    app = typer.Typer(
        help="Record two brains in two labs on one clock, and watch their synchrony live.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )

    def show_version(is_asked: bool) -> None:
        if is_asked:
            doctor.print_version()
            raise typer.Exit

    version_option = typer.Option("--version", help="Print the version.", callback=show_version)

    @app.callback()
    def options(version: Annotated[bool, version_option] = False) -> None:
        pass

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
        *doctor.COMMANDS,
    ):
        # A gain such as -6 is a value, not an unknown option.
        takes_negatives = {"ignore_unknown_options": command is controls.gain}
        app.command(context_settings=takes_negatives)(command)
    app.add_typer(serve.app, name="serve")
    return app


def _run_with_log(arguments: Sequence[str]) -> int:
    from dyadlink.cli.terminal import complain
    from dyadlink.notices import Notice
    from dyadlink.runtime.log import command_log, has_crashed
    from dyadlink.runtime.threads import crash_notice, reporting_thread_crashes

    crashed_threads: list[Notice] = []

    def report(crash: Notice) -> None:
        crashed_threads.append(crash)
        complain(crash.message)

    # Only the command's name is logged: a secret may have been pasted among its arguments.
    name = arguments[0] if arguments else ""
    with command_log(name), reporting_thread_crashes(report):
        try:
            exit_code = _call(build_app(), arguments)
        except Exception as error:
            complain(crash_notice(error, "command").message)
            exit_code = FAILED
        # A command may go on after one of its parts crashed, but it has not done all its work.
        if exit_code == 0 and (crashed_threads or has_crashed()):
            exit_code = FAILED
    return exit_code


def _call(app: "typer.Typer", arguments: Sequence[str]) -> int:
    """Returns the exit code that Typer would end the process with."""
    try:
        app(list(arguments), prog_name="dyadlink")
    except SystemExit as ending:
        # Typer takes an EOFError for an unanswered prompt, but no command here prompts.
        cause = ending.__context__ and ending.__context__.__cause__
        if isinstance(cause, EOFError):
            raise cause from None
        if isinstance(ending.code, str):  # a library has called sys.exit with its complaint
            raise RuntimeError(ending.code) from ending
        return ending.code or 0
    return 0
