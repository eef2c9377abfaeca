"""Asks the system to run audio ahead of everything else."""

import os
import sys

import psutil

# Under JACK's own threads, which must come first, and above all ordinary work.
REAL_TIME_PRIORITY = 60


def ask_for_real_time() -> str | None:
    """Raises this thread and those that it starts. Gives a sentence for the operator if refused."""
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
        return f"Real-time priority was refused, so audio may drop out under load. {remedy}"
    return None
