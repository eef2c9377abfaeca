"""A cap on memory, so that input which should be refused at once cannot take the machine."""

import contextlib

import psutil


@contextlib.contextmanager
def capped(more_mb, pid=None):
    """This process, or one of ours, may take that much beyond what it has. Linux enforces it."""
    process = psutil.Process(pid)
    if not psutil.LINUX:
        yield
        return
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + more_mb * 10**6, before[1]))
    try:
        yield
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.rlimit(psutil.RLIMIT_AS, before)
