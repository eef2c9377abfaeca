"""Claims free names in an output folder, so that nothing there is ever overwritten."""

import contextlib
import itertools
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.file_names import file_name
from dyadlink.recording.disk.durable import DurableFile


def require_writable(folder: Path) -> None:
    """Raises unless the folder can be made and written to. It leaves nothing behind."""
    with _write_errors_explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def claim_recording(folder: Path, site: str) -> Path:
    """Makes an empty `<site>.xdf`, or `<site>_run-2.xdf` and so on after earlier runs."""
    stems = _numbered(file_name(site), "_run-")
    with _write_errors_explained(folder):
        return _claim(folder, (f"{stem}.xdf" for stem in stems), is_folder=False)


def claim_rest(folder: Path, recording: Path, n_bytes: int) -> DurableFile:
    """Opens a new `<recording>_rest.xdf`, in a folder that has room for `n_bytes`."""
    names = (f"{stem}.xdf" for stem in _numbered(f"{recording.stem}_rest", "-"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        free_bytes = shutil.disk_usage(folder).free
        if free_bytes <= n_bytes:
            raise DyadlinkError(
                f"{folder} has {free_bytes / 1e6:,.1f} MB free, and {n_bytes / 1e6:,.1f} MB wait. "
                "Choose a folder on another disk."
            )
        return DurableFile(_claim(folder, names, is_folder=False))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DyadlinkError(f"Cannot write to {folder}: {cause}. Choose another folder.") from None


def claim_sound(folder: Path, stem: str) -> Path:
    """Makes an empty `<stem>.wav`, or `<stem>-2.wav` and so on. The XDF names the one used."""
    return _claim(folder, (f"{name}.wav" for name in _numbered(stem, "-")), is_folder=False)


def claim_results(folder: Path, owner: str) -> Path:
    """Makes `results`, or `results-<owner>` if that is another run's."""
    names = itertools.chain(["results"], _numbered(f"results-{owner}", "-"))
    with _write_errors_explained(folder):
        return _claim(folder, names, is_folder=True)


def results_of_part(rest: Path) -> Path:
    """The folder for the results beside a file of `claim_rest`, whose name makes it free."""
    return rest.with_name(f"results-{rest.stem}")


def _numbered(stem: str, separator: str) -> Iterator[str]:
    yield stem
    for number in itertools.count(2):
        yield f"{stem}{separator}{number}"


def _claim(folder: Path, names: Iterable[str], is_folder: bool) -> Path:
    """Makes the first of endless `names` that is free. Two processes never get the same one."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        path = folder / name
        with contextlib.suppress(FileExistsError):
            if is_folder:
                path.mkdir()
            else:
                path.touch(exist_ok=False)
            break
    return path


@contextlib.contextmanager
def _write_errors_explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(folder, error) from None


def cannot_write(path: Path, error: Exception) -> DyadlinkError:
    """The error to raise when writing to `path` has failed."""
    cause = getattr(error, "strerror", None) or error
    return DyadlinkError(
        f"Cannot write to {path}: {cause}. Free some space, or choose another --output."
    )
