"""Runs a command inside the test's process, which spares it seconds of imports."""

import contextlib
import io

from dyadlink.cli import run_command


def run_dyadlink(*arguments, code=0):
    """Returns all that `dyadlink ARGUMENTS` prints, and checks its exit code.

    A command that runs a site changes its process's priority and signals: use `Lab` for those.
    """
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        exit_code = run_command([str(argument) for argument in arguments])
    assert exit_code == code, output.getvalue()
    return output.getvalue()
