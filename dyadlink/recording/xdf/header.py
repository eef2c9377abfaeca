"""Reads the header of an XDF file: whether dyadlink wrote it, and which recording it is part of."""

from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree

from dyadlink.errors import refuse_newer
from dyadlink.recording.streams import FORMAT_VERSION
from dyadlink.recording.xdf import checksums
from dyadlink.recording.xdf import chunks as xdf

MAX_HEADER_BYTES = 2**20


class XdfHeader(NamedTuple):
    """What the header of one of our files says. The batches begin at byte `stop`.

    All parts of a recording have one `key`. `part` counts from 1, and `previous_bytes` is how much
    of the part before this one belongs to the recording. A header that `is_damaged` was made up
    from the first batch.
    """

    key: int | None
    stop: int
    versions: dict[str, str]
    part: int = 1
    previous_bytes: int = 0
    is_damaged: bool = False


def read_header(file: BinaryIO, path: Path) -> XdfHeader | None:
    """Returns None if the file is not dyadlink's. Raises `ValueError` if it is beyond reading.

    The header has no checksum, but the batches have, and each repeats the key.
    """
    first = checksums.first_batch(file)
    try:
        header = _parse(file, path)
    except (ValueError, LookupError, SyntaxError):
        if first is None:
            raise
        header = None
    if first is None or (header and header.key == first.key):
        return header
    # After a power cut, a file can hold blocks of an older one, whose batches are not this one's.
    if not first.begins_recording:
        raise ValueError("its beginning is not as it was written")
    versions = header.versions if header else {}
    return XdfHeader(first.key, first.start, versions, is_damaged=True)


def has_xdf_header(file: BinaryIO) -> bool:
    """Whether the file begins as any program's XDF file does."""
    file.seek(0)
    return file.read(len(xdf.MAGIC)) == xdf.MAGIC and next(xdf.scan(file), None) is not None


def _parse(file: BinaryIO, path: Path) -> XdfHeader | None:
    if not has_xdf_header(file):
        return None
    chunk = next(xdf.scan(file))
    if chunk.tag != xdf.ChunkTag.FILE_HEADER or chunk.size > MAX_HEADER_BYTES:
        return None
    root = ElementTree.fromstring(xdf.content(file, chunk))
    version = root.findtext("dyadlink/format_version")
    if not version:
        return None
    refuse_newer(path, int(version), FORMAT_VERSION)
    key = root.findtext("dyadlink/key", "")
    return XdfHeader(
        key=int(key) if key.isdecimal() else None,
        stop=chunk.position + chunk.size,
        versions={
            software.findtext("name", ""): software.findtext("version", "")
            for software in root.iterfind("dyadlink/software")
        },
        part=int(root.findtext("dyadlink/part", "1")),
        previous_bytes=int(root.findtext("dyadlink/previous_bytes", "0")),
    )
