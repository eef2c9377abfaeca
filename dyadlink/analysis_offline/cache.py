"""The results of a study's steps, kept on disk so that none is computed twice.

A cache may come with someone else's study, so its files hold only data. Each is an .npz archive of
numeric arrays, with the rest of the result as JSON. The caller names the type that is read, and
the file never does.
"""

import contextlib
import functools
import hashlib
import json
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

T = TypeVar("T")

# The cache's folder is named after this and the libraries' versions, so other code starts a cache
# of its own. Raise it when a cached type changes, or what a step computes.
FORMAT_VERSION = 6
LIBRARIES = ("dyadlink", "mne", "numpy", "scipy")
# The archive's member that holds the JSON. There, each array is replaced by its member's name.
STRUCTURE = "structure"


@dataclass(frozen=True)
class Cache:
    """A folder with a file for each result. One that cannot be read is computed again."""

    folder: Path

    def get(self, key: tuple[object, ...], result_type: type[T], compute: Callable[[], T]) -> T:
        """Returns the stored result, or computes and stores it.

        The `repr` of `key` must hold everything that the result depends on. `result_type` is made
        of arrays and of the types that msgspec converts.
        """
        path = self.folder / _folder_name() / f"{_digest(key)}.npz"
        with contextlib.suppress(Exception):  # zipfile, NumPy and JSON each fail in several ways
            return _read(path, result_type)
        result = compute()
        # The result is good without its copy. On Windows a file cannot be replaced while another
        # worker reads it, and a full disk is reported when the study's results are written.
        with contextlib.suppress(OSError):
            _write(path, result)
        return result


def fingerprint(paths: tuple[Path, ...]) -> list[tuple[int, int, int] | None]:
    """Returns each file's size, modification time and inode, or None if it does not exist.

    Two people's files may agree in size and time. The inode tells when their names are swapped.
    """
    prints: list[tuple[int, int, int] | None] = []
    for path in paths:
        if os.path.exists(path):
            stat = os.stat(path)
            prints.append((stat.st_size, stat.st_mtime_ns, stat.st_ino))
        else:
            prints.append(None)
    return prints


@functools.cache  # looking a version up reads the disk
def _folder_name() -> str:
    versions = _digest([version(name) for name in LIBRARIES])[:8]
    return f"format-{FORMAT_VERSION}-{versions}"


def _digest(key: object) -> str:
    return hashlib.blake2b(ascii(key).encode(), digest_size=16).hexdigest()


def _read(path: Path, result_type: type[T]) -> T:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        structure = json.loads(archive[STRUCTURE].tobytes())
        return msgspec.convert(structure, result_type, dec_hook=lambda _, name: archive[name])


def _write(path: Path, result: object) -> None:
    """Writes under another name first, as two workers may store the same result at once."""
    members: dict[str, Any] = {}

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise TypeError(f"The cache cannot hold this {type(value).__name__}.")
        name = f"array-{len(members)}"
        members[name] = value
        return name

    # Python's own JSON keeps NaN, and a file's name that is not valid Unicode.
    structure = json.dumps(msgspec.to_builtins(result, enc_hook=set_aside))
    members[STRUCTURE] = np.frombuffer(structure.encode(), np.uint8)
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{uuid.uuid4().hex}.unfinished")
    try:
        with unfinished.open("xb") as file:
            np.savez(file, **members)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
