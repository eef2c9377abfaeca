"""Opens Neuroscan's continuous .cnt files, and finds the discontinuities among their events."""

import struct
from pathlib import Path

import mne

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.timeline import Cut

NEUROSCAN_SIGNATURE = b"Version 3.0"
HEADER_BYTES = 900
CHANNEL_BYTES = 75
# Of the header: the channels, the rate, the samples, and where the table of events begins.
SIZES = struct.Struct("<370xH4xH486xi18xI")
# Of the table of events: its type, and its length in bytes.
TABLE_HEAD = struct.Struct("<BI4x")
# Of an event: the byte whose high bits tell its kind, and its place.
EVENT = struct.Struct("<3xBI")
EVENT_BYTES_BY_TYPE = {1: 8, 2: 19, 3: 19}
DISCONTINUITY = 0xE


def read_neuroscan(path: Path) -> mne.io.BaseRaw:
    """The file does not say whether its values have 16 bits or 32. Its sizes must tell."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    try:
        return mne.io.read_raw_cnt(path, verbose="warning")
    except RuntimeError:
        if len(header) < HEADER_BYTES or not header.startswith(NEUROSCAN_SIGNATURE):
            raise DyadlinkError(
                f"{path} is neither Neuroscan's nor ANT's .cnt format. Give a whole recording."
            ) from None
        n_channels, _, n_samples, table_at = SIZES.unpack_from(header)
        if table_at > path.stat().st_size:
            raise DyadlinkError(f"{path} was cut short. Copy it again.") from None
        n_bytes = table_at - HEADER_BYTES - CHANNEL_BYTES * n_channels
        if n_bytes in (2 * n_channels * n_samples, 4 * n_channels * n_samples):
            raise
        raise DyadlinkError(
            f"{path} does not tell whether its values have 16 bits or 32. Read it with "
            "mne.io.read_raw_cnt and a data_format, and save it as FIF."
        ) from None


def discontinuities(raw: mne.io.BaseRaw) -> list[Cut]:
    """Returns where the recording was paused. MNE makes an annotation "0" of that, as of others."""
    with open(raw.filenames[0], "rb") as file:
        n_channels, sfreq, _, table_at = SIZES.unpack_from(file.read(HEADER_BYTES))
        file.seek(table_at)
        table_type, n_bytes = TABLE_HEAD.unpack(file.read(TABLE_HEAD.size))
        table = file.read(n_bytes)
    sizes = raw._raw_extras[0]
    cuts = []
    for at in range(0, len(table) - EVENT.size + 1, EVENT_BYTES_BY_TYPE[table_type]):
        kind, place = EVENT.unpack_from(table, at)
        if table_type != 3:  # the others count the file's bytes, not its samples
            place -= HEADER_BYTES + CHANNEL_BYTES * n_channels
            place //= sizes["n_bytes"] * n_channels
        # The same mark at the recording's end is no pause.
        if kind >> 4 == DISCONTINUITY and place < sizes["n_samples"] - 1:
            cuts.append(Cut(place / sfreq, None, "a discontinuity"))
    return cuts
