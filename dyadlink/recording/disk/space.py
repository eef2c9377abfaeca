"""Forecasts a full disk, from its free space and the rate at which a site writes."""

import math
import shutil
from collections import deque
from pathlib import Path
from typing import NamedTuple

import psutil

from dyadlink.notices import Code, Notices

# The largest file on FAT32.
FAT_BYTES = 2**32
FAT_TYPES = ("vfat", "fat", "fat32", "msdos")
# The rate is measured over the last half minute.
MEASURE_EVERY_S = 2.0
N_MEASUREMENTS = 15
# A session with no set end is warned this long ahead; and any session again, near the end.
OPEN_ENDED_S = 3600.0
LAST_WARNING_S = 300.0
# Allows for the results, and for a rate that was measured over a few seconds.
MARGIN = 1.2


class _FileSizes(NamedTuple):
    """The size of the XDF file and of all files, at one time."""

    time_s: float
    xdf_bytes: int
    all_bytes: int


class DiskSpaceForecast:
    """Raises an alarm if the disk will be full, or a FAT32 file too large, before the session ends.

    The recorder's thread calls `step`. Any thread may read `free_bytes` and `lasts_s`, the time
    until the disk is full; both are None until a rate is known.
    """

    def __init__(self, path: Path, notices: Notices) -> None:
        self._folder = path.parent
        self._notices = notices
        self._is_fat = is_fat(path.parent)
        self._history: deque[_FileSizes] = deque(maxlen=N_MEASUREMENTS)
        self.free_bytes: int | None = None
        self.lasts_s: float | None = None

    def step(self, now_s: float, xdf_bytes: int, all_bytes: int, remaining_s: float) -> None:
        """Takes the files' present sizes, and the rest of the session, which may be infinite."""
        if self._history and now_s - self._history[-1].time_s < MEASURE_EVERY_S:
            return
        self._history.append(_FileSizes(now_s, xdf_bytes, all_bytes))
        # The first measurement is followed by the streams' headers, which say nothing of the rate.
        earlier = self._history[min(1, len(self._history) - 1)]
        if xdf_bytes <= earlier.xdf_bytes:
            return
        try:
            free_bytes = shutil.disk_usage(self._folder).free
        except OSError:  # the next write reports what is wrong
            return

        elapsed_s = now_s - earlier.time_s
        needed_s = OPEN_ENDED_S if math.isinf(remaining_s) else remaining_s
        lasts_s = free_bytes * elapsed_s / (all_bytes - earlier.all_bytes) / MARGIN
        self.free_bytes = free_bytes
        self.lasts_s = lasts_s
        self._check_free_space(free_bytes, lasts_s, needed_s)

        fat_limit_in_s = (FAT_BYTES - xdf_bytes) * elapsed_s / (xdf_bytes - earlier.xdf_bytes)
        if self._is_fat and fat_limit_in_s < needed_s:
            self._notices.raise_alarm(
                Code.DISK_FAT32,
                f"{self._folder} is on a FAT32 disk, and the recording will reach its limit of "
                f"4 GB in about {_in_words(fat_limit_in_s)}.",
                "Before then, start this site again.",
            )

    def _check_free_space(self, free_bytes: int, lasts_s: float, needed_s: float) -> None:
        """Raises the most urgent alarm that applies. One is cleared only well above its limit."""
        text = (
            f"The disk of {self._folder} has {free_bytes / 1e6:,.0f} MB free, and will be full in "
            f"about {_in_words(lasts_s)}."
        )
        limits_s = {Code.DISK_ALMOST_FULL: min(LAST_WARNING_S, needed_s), Code.DISK_LOW: needed_s}
        for code, limit_s in limits_s.items():
            if lasts_s < limit_s:
                self._notices.raise_alarm(code, text, "Free some space now.")
                return
            if lasts_s > MARGIN * limit_s:
                self._notices.clear_alarm(code)


def is_fat(folder: Path) -> bool:
    """Whether a folder is on a FAT file system."""
    types_by_mount = {Path(part.mountpoint): part.fstype for part in psutil.disk_partitions()}
    resolved = folder.resolve()
    for path in (resolved, *resolved.parents):
        if path in types_by_mount:
            return types_by_mount[path].lower() in FAT_TYPES
    return False


def _in_words(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} minutes"
