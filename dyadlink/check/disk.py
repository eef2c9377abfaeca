"""Whether the output folder can be written to, and holds a session of the planned length."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dyadlink.check.findings import CheckFinding
from dyadlink.config import Session
from dyadlink.recording.audio.writer import FRAME_BYTES
from dyadlink.recording.disk.paths import cannot_write
from dyadlink.recording.disk.space import FAT_BYTES, is_fat
from dyadlink.signals import GRID_SFREQ, Layout

# An XDF sample has a stamp, and a device's own stamp is kept beside it with three more numbers.
STAMP_BYTES = 9
OWN_STAMP_BYTES = 41
# For an amplifier or a site that did not say: a whole-head MEG system.
UNKNOWN_CHANNELS = 320
UNKNOWN_SFREQ = 1000
ROW_BYTES = 64
# Clocks, markers and events, and a session that runs over.
MARGIN = 1.2


def bytes_per_second(
    session: Session, site: str, layouts: Iterable[Layout | None], n_gridded: int
) -> tuple[float, float]:
    """Of the XDF file, and of all files. `n_gridded` counts every site's channels on the grid."""
    xdf = float(GRID_SFREQ * (4 * n_gridded + 4 * STAMP_BYTES * len(session.participants)))
    for layout in layouts:
        sample = len(layout.channels) * np.dtype(layout.dtype).itemsize if layout else 0
        sample = (sample or 4 * UNKNOWN_CHANNELS) + STAMP_BYTES + OWN_STAMP_BYTES
        xdf += sample * (layout.sfreq if layout else UNKNOWN_SFREQ)
    audio = session.sites[site].audio
    analysis = session.analysis
    sounds = len(session.sounds(site)) * FRAME_BYTES * (audio.sfreq if audio else 48_000)
    n_brains = sum(p.amplifier is not None for p in session.participants.values())
    pairs = n_brains * (n_brains - 1) / 2 * (2 + len(analysis.measures))
    rows = (pairs + n_brains * len(session.all_microphones)) * len(analysis.bands)
    return xdf, xdf + sounds + rows * ROW_BYTES / analysis.hop_s


def check_disk(output: Path, duration_s: float, xdf_rate: float, rate: float) -> CheckFinding:
    """It leaves nothing behind, not even the folder."""
    output = output.absolute()
    folder = next(path for path in (output, *output.parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"\0")
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise cannot_write(folder, error) from None
    needed = MARGIN * rate * duration_s
    text = (
        f"{duration_s:,.0f} s need about {needed / 1e9:,.2f} GB, and {folder} has "
        f"{free / 1e9:,.2f} GB free."
    )
    if needed > free:
        return CheckFinding(
            "failed", "disk", f"{text} Free some space, or choose another --output."
        )
    if MARGIN * xdf_rate * duration_s > FAT_BYTES and is_fat(folder):
        remedy = "But it is a FAT32 disk, where no file can pass 4 GB. Choose another --output."
        return CheckFinding("failed", "disk", f"{text} {remedy}")
    return CheckFinding("ok", "disk", text)
