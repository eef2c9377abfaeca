"""Keeps a site prompt: real-time scheduling, the garbage collector, and the processor's sleep.

On Linux, all of the daemon's threads run ahead of ordinary programs and behind the audio. Raising
only the threads that carry a marker is not enough: they would wait for the interpreter lock, which
a preempted thread still holds (priority inversion).
"""

import contextlib
import gc
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

from dyadlink.notices import Code, Notice, Severity
from dyadlink.runtime.threads import UrgentThread

# For the daemon's ordinary and urgent threads. Both are under the audio process's.
PRIORITY = 10
URGENT_PRIORITY = 20

# For the audio process: under JACK's own threads, which must come first.
REAL_TIME_PRIORITY = 60
# What it asks for on systems other than Linux and Windows.
AUDIO_NICENESS = -10
# While this is open, Linux lets no core sleep deeper than the microseconds written to it allow.
WAKE_UP_LIMIT = Path("/dev/cpu_dma_latency")
# Zero microseconds, as a 32-bit number.
NO_WAKE_UP_DELAY = bytes(4)


@contextlib.contextmanager
def no_long_collections() -> Iterator[None]:
    """Keeps the garbage collector from visiting every module, which stops all threads for 0.1 s."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextlib.contextmanager
def ahead_of_other_programs() -> Iterator[None]:
    """Raises the priority of every thread of this process. New threads inherit it.

    A refusal costs a marker some milliseconds on a busy computer, but leaves its timestamp right.
    The audio process, which needs the same permission, is the one that reports it.
    """
    if sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER:
        yield
        return
    # The threads that Python does not know are LSL's and ZeroMQ's, and do not need its lock.
    ordinary = {one.native_id for one in threading.enumerate() if not isinstance(one, UrgentThread)}
    for thread in psutil.Process().threads():
        _schedule(thread.id, PRIORITY if thread.id in ordinary else URGENT_PRIORITY)
    try:
        yield
    finally:
        for thread in psutil.Process().threads():
            _schedule(thread.id, 0)


def keep_from_children() -> None:
    """Makes what this thread starts from now on run at ordinary priority."""
    if sys.platform != "linux":
        return
    policy = os.sched_getscheduler(0)
    if policy != os.SCHED_OTHER:
        with contextlib.suppress(PermissionError):
            os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, os.sched_getparam(0))


def _schedule(thread: int, priority: int) -> None:
    """Sets a thread's real-time priority, or with 0 makes it ordinary, if that is allowed."""
    policy = os.SCHED_RR if priority else os.SCHED_OTHER
    with contextlib.suppress(PermissionError, ProcessLookupError):
        os.sched_setscheduler(thread, policy, os.sched_param(priority))


def ask_for_real_time() -> Notice | None:
    """Raises the priority of this thread and those that it starts. Returns a warning if refused."""
    try:
        if sys.platform == "linux":
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(REAL_TIME_PRIORITY))
        elif sys.platform == "win32":
            psutil.Process().nice(psutil.HIGH_PRIORITY_CLASS)
        else:
            os.setpriority(os.PRIO_PROCESS, 0, AUDIO_NICENESS)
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
    """Keeps idle cores from sleeping, where the system allows. Yields advice if refused.

    Each block passes through several threads, and a sleeping core can take over a millisecond to
    wake for one.
    """
    advice = None
    with contextlib.ExitStack() as stack:
        try:
            limit = stack.enter_context(WAKE_UP_LIMIT.open("r+b", buffering=0))
            limit.write(NO_WAKE_UP_DELAY)
        except FileNotFoundError:
            pass  # this system has no such setting
        except OSError:
            advice = Notice(
                Code.AUDIO_SETUP_ADVICE,
                Severity.INFO,
                "The processor may sleep between audio blocks, which can lengthen the audio delay.",
                f"For the least delay, let your account write to {WAKE_UP_LIMIT}.",
            )
        yield advice
