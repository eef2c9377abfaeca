"""The `dyadlink` command: arguments in, a call, text out.

`app.py` lists the commands. Each imports what it needs when it runs, which keeps `--help` and
`mark` quick. A command's docstring is its help text.
"""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import typer

# Exit codes. The second is the shell's for Ctrl-C: 128 plus the number of SIGINT.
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


def _run_with_log(arguments: Sequence[str]) -> int:
    from dyadlink.cli.terminal import echo_error
    from dyadlink.notices import Notice
    from dyadlink.runtime.log import command_log, has_crashed
    from dyadlink.runtime.threads import crash_notice, reporting_thread_crashes

    crashed_threads: list[Notice] = []

    def report(crash: Notice) -> None:
        crashed_threads.append(crash)
        echo_error(crash.message)

    # Only the command's name is logged: a secret may have been pasted among its arguments.
    name = arguments[0] if arguments else ""
    with command_log(name), reporting_thread_crashes(report):
        try:
            from dyadlink.cli.app import build_app

            exit_code = _call(build_app(), arguments)
        except Exception as error:
            echo_error(crash_notice(error, "command").message)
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
