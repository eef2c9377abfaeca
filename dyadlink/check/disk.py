"""Checks that the output folder can be written to, and has room for the planned session."""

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
from dyadlink.recording.xdf.chunks import TIMESTAMP_BYTES
from dyadlink.signals import GRID_SFREQ, Layout

FLOAT32_BYTES = 4
# At worst, the device's own timestamp is kept for each sample, with three more 64-bit numbers.
DEVICE_TIMESTAMP_BYTES = TIMESTAMP_BYTES + 4 * 8
# At most, with a timestamp in each.
GRID_STREAMS_PER_PARTICIPANT = 4
# For a site with no audio section.
DEFAULT_AUDIO_SFREQ = 48_000
# For an amplifier or a site that did not say: a whole-head MEG system.
UNKNOWN_CHANNELS = 320
UNKNOWN_SFREQ = 1000
# One row of a table of results.
ROW_BYTES = 64
# Clocks, markers and events, and a session that runs over.
MARGIN = 1.2


def bytes_per_second(
    session: Session, site: str, layouts: Iterable[Layout | None], n_gridded: int
) -> tuple[float, float]:
    """Estimates how fast the XDF file grows, and how fast all files together do.

    `layouts` has None for an amplifier that did not open. `n_gridded` counts every site's channels
    on the grid.
    """
    n_grid_streams = GRID_STREAMS_PER_PARTICIPANT * len(session.participants)
    xdf = float(GRID_SFREQ * (FLOAT32_BYTES * n_gridded + TIMESTAMP_BYTES * n_grid_streams))
    for layout in layouts:
        xdf += _amplifier_bytes_per_second(layout)
    audio = len(session.sounds(site)) * FRAME_BYTES * audio_sfreq(session, site)
    return xdf, xdf + audio + _result_bytes_per_second(session)


def audio_sfreq(session: Session, site: str) -> int:
    audio = session.sites[site].audio
    return audio.sfreq if audio else DEFAULT_AUDIO_SFREQ


def _amplifier_bytes_per_second(layout: Layout | None) -> float:
    timestamp_bytes = TIMESTAMP_BYTES + DEVICE_TIMESTAMP_BYTES
    if layout is None:
        return (FLOAT32_BYTES * UNKNOWN_CHANNELS + timestamp_bytes) * UNKNOWN_SFREQ
    value_bytes = len(layout.channels) * np.dtype(layout.dtype).itemsize
    return (value_bytes + timestamp_bytes) * layout.sfreq


def _result_bytes_per_second(session: Session) -> float:
    analysis = session.analysis
    n_brains = sum(p.amplifier is not None for p in session.participants.values())
    n_pairs = n_brains * (n_brains - 1) / 2
    n_measures = 2 + len(analysis.measures)  # the PLV, with and without the speech
    n_comparisons = n_pairs * n_measures + n_brains * len(session.all_microphones)
    return n_comparisons * len(analysis.bands) * ROW_BYTES / analysis.hop_s


def check_disk(output: Path, duration_s: float, xdf_rate: float, rate: float) -> CheckFinding:
    """Takes the two rates of `bytes_per_second`. It leaves nothing behind, not even the folder."""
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
