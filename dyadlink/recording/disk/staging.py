"""Files that appear together and whole, or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.recording.disk.paths import cannot_write

# Headers and annotations, and room for the system to go on.
SPARE_BYTES = 20_000_000


def refuse_taken(folder: Path, names: Iterable[str]) -> None:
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
    """A place to write in. At a clean end its content joins `folder`, what is named `last` last.

    `finish` then changes what was there before, and says on the stack how to take that back.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (free := shutil.disk_usage(folder).free) < n_bytes + SPARE_BYTES:
            raise DyadlinkError(
                f"The export needs {(n_bytes + SPARE_BYTES) / 1e9:.2f} GB, but {folder} has "
                f"{free / 1e9:.2f} GB free. Free some space, or choose another --output."
            )
        # After a power cut its name says what it is, and BIDS tools pass over it for the dot.
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as name:
            yield (stage := Path(name))
            for path in filter(Path.is_file, stage.rglob("*")):
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
            with contextlib.ExitStack() as undo:
                _move(sorted(stage.iterdir(), key=lambda path: path.name == last), folder, undo)
                finish(undo)
                undo.pop_all()
    except (OSError, soundfile.SoundFileError) as error:
        raise cannot_write(folder, error) from None


def _move(paths: list[Path], folder: Path, undo: contextlib.ExitStack) -> None:
    for path in paths:
        target = folder / path.name
        if path.is_dir() and target.is_dir():
            _move(list(path.iterdir()), target, undo)
        else:
            refuse_taken(folder, [path.name])
            undo.callback(_take_back, target, path)
            path.rename(target)


def _take_back(target: Path, path: Path) -> None:
    if not path.exists():
        target.rename(path)
