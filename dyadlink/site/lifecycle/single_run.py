"""Keeps a site from running twice on one computer.

The lock is the operating system's, so it ends with its process, however that ends.
"""

import contextlib
import hashlib
import sys
from collections.abc import Iterator
from typing import BinaryIO

import platformdirs

from dyadlink.errors import DyadlinkError
from dyadlink.site.options import RunOptions


@contextlib.contextmanager
def only_run(options: RunOptions) -> Iterator[None]:
    """Holds the site's lock. Raises DyadlinkError if another process has it."""
    identity = repr((options.session.session.name, options.site, options.keys.public))
    name = hashlib.blake2b(identity.encode(), digest_size=12).hexdigest()
    folder = platformdirs.user_state_path("dyadlink", appauthor=False) / "running"
    with contextlib.ExitStack() as stack:
        is_taken = False
        # With no folder or no locks, the other sites still refuse a second run.
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            is_taken = not _lock(stack.enter_context((folder / f"{name}.lock").open("a+b")))
        if is_taken:
            raise DyadlinkError(
                f"Site {options.site} is already running on this computer, so this second run was "
                "not started. Use the first, or end it before you start again."
            )
        yield


def _lock(file: BinaryIO) -> bool:
    """Returns False if another has the lock. Closing the file releases it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):  # the latter on Windows
        return False
    return True
