"""What a site does when its terminal is closed.

On Linux and macOS it goes on. Windows ends every process of a console within 5 s of its closing,
whatever the process does, and at once if its handler returns. So there the handler stays until the
files are closed.
"""

import contextlib
import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TextIO

# Of the HandlerRoutine of Windows: the console is closed, or the user logs off or shuts down.
CLOSING_EVENTS = (2, 5, 6)
# Of the 5 s, an ordinary end gets this much. The rest is for closing the files without it.
ORDINARY_END_S = 3.0


def outlive_terminal() -> None:
    """Ignores the terminal's hang-up, as every child process then does. Only in the main thread."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    sys.stdout = _OutputThatMayGo(sys.stdout)
    sys.stderr = _OutputThatMayGo(sys.stderr)


class _OutputThatMayGo:
    """A standard stream whose errors are ignored.

    Python flushes both before it starts a child process, and at its exit. With the terminal gone,
    the first would keep a monitor or an engine from starting, and the second change the exit code.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def ending_with_console(
    stop: Callable[[], None], close_files: Callable[[], None]
) -> Iterator[Callable[[int], bool]]:
    """On Windows, calls `stop` when the console closes, and `close_files` if the block lasts on.

    Both are called in a thread of the system's. It yields the handler that is given to Windows.
    """
    has_ended = threading.Event()

    def handle(event: int) -> bool:
        if event not in CLOSING_EVENTS:
            return False  # Ctrl-C and Ctrl-Break go on to Python's handler
        stop()
        if not has_ended.wait(ORDINARY_END_S):
            close_files()
        return True

    with contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            routine = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handle)
            set_handler = ctypes.WinDLL("kernel32").SetConsoleCtrlHandler
            set_handler(routine, True)
            stack.callback(set_handler, routine, False)
        stack.callback(has_ended.set)  # first: a handler is not removed while it runs
        yield handle
