"""Runs a command on processor time that nothing else wants: python -m rig.when_idle COMMAND...

Its output is printed when it ends, so as not to mix with that of what runs beside it.
"""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

LOWEST_PRIORITY = 19


def lower_priority():
    os.nice(LOWEST_PRIORITY)
    # Linux can share the processor equally among sessions, whatever their processes' priority.
    with contextlib.suppress(OSError):
        Path("/proc/self/autogroup").write_text(str(LOWEST_PRIORITY))
    if hasattr(os, "SCHED_IDLE"):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with subprocess.Popen(
        sys.argv[1:],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
        preexec_fn=lower_priority,
    ) as process:
        try:
            output, _ = process.communicate()
        except KeyboardInterrupt:  # which does not reach another session by itself
            os.killpg(process.pid, signal.SIGINT)
            output, _ = process.communicate()
    sys.stdout.buffer.write(output)
    sys.exit(process.returncode)


if __name__ == "__main__":
    main()
