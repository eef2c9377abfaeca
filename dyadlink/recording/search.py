"""Finds the XDF files in what a user gives, and which of them are parts of one recording."""

import contextlib
import glob
from collections.abc import Iterable
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.recording.xdf.header import XdfHeader, has_xdf_header
from dyadlink.recording.xdf.index import (
    DamagedError,
    XdfIndex,
    damaged,
    header_of,
    opened,
    read_index,
)

# macOS puts such a file beside each one that it copies to a stick or a share.
APPLE_DOUBLE_PREFIX = "._"


def xdf_files(path: Path) -> list[Path]:
    """Returns those at any depth in a folder; or a file, with the later parts beside it."""
    if not path.exists():
        raise DyadlinkError(f"There is no {path}. Give the folder that was --output.")
    if not path.is_dir():
        beside = sorted(path.parent.glob(f"{glob.escape(path.stem)}_rest*.xdf"))
        (parts, *_) = group_parts([path, *beside])
        return parts if path in parts else [path]
    files = filter(Path.is_file, sorted(path.rglob("*.[xX][dD][fF]")))
    return [file for file in files if not file.name.startswith(APPLE_DOUBLE_PREFIX)]


def group_parts(files: Iterable[Path]) -> list[list[Path]]:
    """Returns each first part with its later parts, in order. Any other file is a group alone."""
    headers = {file: _readable_header(file) for file in files}
    later_by_key: dict[int | None, dict[int, Path]] = {}
    for file, header in headers.items():
        if header and header.part > 1:
            by_number = later_by_key.setdefault(header.key, {})
            copies = [file, by_number.get(header.part, file)]
            by_number[header.part] = max(copies, key=lambda copy: copy.stat().st_size)
    first_keys = {header.key for header in headers.values() if header and header.part <= 1}
    groups = []
    for file, header in headers.items():
        if header and header.part <= 1:
            later = later_by_key.get(header.key, {})
            groups.append([file, *(later[number] for number in sorted(later))])
        elif header is None or header.key not in first_keys:
            groups.append([file])
    return groups


def index_parts(parts: list[Path], must_be_ours: bool) -> XdfIndex | None:
    """Indexes one of `group_parts`. Returns None for another program's XDF file."""
    first = parts[0]
    for number, part in enumerate(parts, 1):
        header = header_of(part)
        if header and header.part != number:
            raise DamagedError(
                f"{part} is part {header.part} of a recording that was saved in several folders, "
                f"and part {number} is not among these files. Give its folder too."
            )
    index = read_index(first, later_parts=parts[1:])
    if index is not None:
        return index
    if must_be_ours:
        raise DyadlinkError(
            f"{first} is not a dyadlink recording. Give the folder that was --output; to "
            'analyse other files, name them in a session file with driver = "file".'
        )
    with opened(first) as file:
        if not has_xdf_header(file):
            raise damaged(first, "it is empty, or does not begin as an XDF file does")
    return None


def _readable_header(file: Path) -> XdfHeader | None:
    with contextlib.suppress(DyadlinkError):  # `index_parts` reports it
        return header_of(file)
    return None
