"""Asks the system to run audio ahead of everything else."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from dyadlink.notices import Code, Notice, Severity

# Under JACK's own threads, which must come first, and above all ordinary work.
REAL_TIME_PRIORITY = 60
# While this is open, Linux lets no core sleep deeper than the microseconds written to it allow.
WAKE_UP_LIMIT = Path("/dev/cpu_dma_latency")


def ask_for_real_time() -> Notice | None:
    """Raises this thread and those that it starts. Gives a warning for the operator if refused."""
    try:
        if sys.platform == "linux":
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(REAL_TIME_PRIORITY))
        elif sys.platform == "win32":
            psutil.Process().nice(psutil.HIGH_PRIORITY_CLASS)
        else:
            os.setpriority(os.PRIO_PROCESS, 0, -10)
    except (OSError, psutil.Error):
        remedy = (
            'Allow it with "@audio - rtprio 95" in /etc/security/limits.conf, and join that group.'
            if sys.platform == "linux"
            else "Close other programs, or use a larger block."
        )
        text = "Real-time priority was refused, so audio may drop out under load."
        return Notice(Code.AUDIO_PRIORITY_REFUSED, Severity.WARNING, text, remedy)
    return None


@contextlib.contextmanager
def cores_kept_awake() -> Iterator[Notice | None]:
    """Keeps idle cores from sleeping, where the system allows. Gives advice if refused.

    Each block passes through several threads, and a sleeping core can take over a millisecond to
    wake for one.
    """
    advice = None
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(WAKE_UP_LIMIT.open("r+b", buffering=0)).write(bytes(4))
        except FileNotFoundError:
            pass  # this system has no such setting
        except OSError:
            advice = Notice(
                Code.AUDIO_SETUP_ADVICE,
                Severity.INFO,
                "The processor may sleep between blocks of sound, which can lengthen the audio "
                "delay.",
                f"For the least delay, let your account write to {WAKE_UP_LIMIT}.",
            )
        yield advice
