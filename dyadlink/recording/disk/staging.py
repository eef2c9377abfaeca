"""Writes a set of files atomically: they appear together and whole, or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.recording.disk.paths import cannot_write

# For headers and annotations, and to leave the system some room.
SPARE_BYTES = 20_000_000


def refuse_taken(folder: Path, names: Iterable[str]) -> None:
    """Raises if any of these names exists in the folder."""
    for name in names:
        if os.path.lexists(folder / name):
            raise DyadlinkError(
                f"{folder / name} is there already, and nothing is ever overwritten. Choose "
                "another --output."
            )


@contextlib.contextmanager
def staged(
    folder: Path,
    n_bytes: int,
    last: str,
    finish: Callable[[contextlib.ExitStack], None] = lambda _: None,
) -> Iterator[Path]:
    """Yields a temporary folder to write `n_bytes` in, and then moves its content into `folder`.

    The entry named `last` is moved last, so its presence shows that all is there. `finish` may then
    change files that were there before, and pushes on its stack how to undo that. After an error
    at any step, `folder` holds what it held before.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _require_space(folder, n_bytes + SPARE_BYTES)
        # After a power cut its name says what it is, and BIDS tools pass over it for the dot.
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as name:
            stage = Path(name)
            yield stage
            _sync_files(stage)
            entries = sorted(stage.iterdir(), key=lambda path: path.name == last)
            with contextlib.ExitStack() as undo:
                _move(entries, folder, undo)
                finish(undo)
                undo.pop_all()
    except (OSError, soundfile.SoundFileError) as error:
        raise cannot_write(folder, error) from None


def _require_space(folder: Path, n_bytes: int) -> None:
    free_bytes = shutil.disk_usage(folder).free
    if free_bytes < n_bytes:
        raise DyadlinkError(
            f"The export needs {n_bytes / 1e9:.2f} GB, but {folder} has {free_bytes / 1e9:.2f} GB "
            "free. Free some space, or choose another --output."
        )


def _sync_files(folder: Path) -> None:
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def _move(paths: list[Path], folder: Path, undo: contextlib.ExitStack) -> None:
    """Moves files and folders into `folder`, merging folders that exist there."""
    for path in paths:
        target = folder / path.name
        if path.is_dir() and target.is_dir():
            _move(list(path.iterdir()), target, undo)
        else:
            refuse_taken(folder, [path.name])
            undo.callback(_move_back, target, path)
            path.rename(target)


def _move_back(target: Path, path: Path) -> None:
    if not path.exists():
        target.rename(path)
