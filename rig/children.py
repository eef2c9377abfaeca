"""Children that misbehave as they are told to. As a program, a daemon that has some."""

import contextlib
import ctypes
import faulthandler
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
import warnings

import psutil

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime import child_process
from dyadlink.runtime.supervisor import SupervisedProcess


def alive(processes):
    running = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                running.append(process)
    return running


def planted_error():
    raise ZeroDivisionError("planted")


def serve(daemon, notices):
    """Does what each message names, and echoes any other."""
    while (order := daemon.recv()) is not None:
        match order:
            case "raise":
                planted_error()
            case "raise in a thread":
                threading.Thread(target=planted_error, name="helper").start()
            case "warn":
                warnings.warn("planted warning", stacklevel=1)
                daemon.send("warned")
            case "raise an alarm":
                notices.raise_alarm(Code.AUDIO_INTERFACE_STOPPED, "Stopped.")
            case "clear the alarm":
                notices.clear_alarm(Code.AUDIO_INTERFACE_STOPPED)
            case "report a failure":
                notices.fail(Code.RESULTS_NOT_WRITTEN, "Not written.")
            case "crash natively":
                faulthandler._sigsegv()  # leaves no core file
            case "refuse":
                raise DyadlinkError("There is no card. Plug it in.")
            case "exit":
                os._exit(3)
            case "stop in mid-message":
                os.write(daemon.fileno(), b"\0\0\1\0half")
                os.kill(os.getpid(), signal.SIGSTOP)
            case "hold the interpreter":
                daemon.send("stuck")
                re.match("(a+)+b", "a" * 100)
            case "do without Linux":
                ctypes.CDLL(None).prctl(child_process.PR_SET_PDEATHSIG, 0)
                watch = (multiprocessing.parent_process(), 1.5)
                threading.Thread(target=child_process.watch_daemon, args=watch, daemon=True).start()
                time.sleep(0.2)
            case "policy":
                daemon.send(os.sched_getscheduler(0))
            case _:
                daemon.send(order)


if __name__ == "__main__":
    stack = contextlib.ExitStack()  # never closed: the test kills this process
    children = [
        stack.enter_context(SupervisedProcess("child", serve, (), Notices(), Code.ENGINE_DOWN))
        for _ in sys.argv[1:]
    ]
    for child, orders in zip(children, sys.argv[1:], strict=True):
        for order in orders.split(","):
            child.send(order)
    for child in children:
        child.receive(60)
    print("ready", flush=True)
    time.sleep(100)
