"""Keeps a running daemon prompt: ahead of ordinary programs and behind the audio, on Linux.

Raising only the threads that carry a marker is not enough: they then wait for the interpreter
lock, which a thread that has been pushed aside still holds.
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

# Both are under the audio process's.
PRIORITY = 10
URGENT_PRIORITY = 20

# Under JACK's own threads, which must come first, and above all ordinary work.
REAL_TIME_PRIORITY = 60
# While this is open, Linux lets no core sleep deeper than the microseconds written to it allow.
WAKE_UP_LIMIT = Path("/dev/cpu_dma_latency")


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
    """Raises every thread of this process. Those that they start inherit it.

    A refusal costs a marker some milliseconds on a busy computer, and never its stamp. The audio
    process, which needs the same right, is the one to say so.
    """
    if sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER:
        yield
        return
    # The threads that Python does not know are LSL's and ZeroMQ's, and do not need its lock.
    usual = {one.native_id for one in threading.enumerate() if not isinstance(one, UrgentThread)}
    for thread in psutil.Process().threads():
        _schedule(thread.id, PRIORITY if thread.id in usual else URGENT_PRIORITY)
    try:
        yield
    finally:
        for thread in psutil.Process().threads():
            _schedule(thread.id, 0)


def keep_from_children() -> None:
    """What this thread starts from now on runs at ordinary priority."""
    if sys.platform == "linux" and (policy := os.sched_getscheduler(0)) != os.SCHED_OTHER:
        with contextlib.suppress(PermissionError):
            os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, os.sched_getparam(0))


def _schedule(thread: int, priority: int) -> None:
    policy = os.SCHED_RR if priority else os.SCHED_OTHER
    with contextlib.suppress(PermissionError, ProcessLookupError):
        os.sched_setscheduler(thread, policy, os.sched_param(priority))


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
