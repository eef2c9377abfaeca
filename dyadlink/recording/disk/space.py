"""Foresees a full disk, from its free space and the rate at which a site writes."""

import math
import shutil
from collections import deque
from pathlib import Path

import psutil

from dyadlink.notices import Code, Notices

FAT_BYTES = 2**32
LOOK_EVERY_S = 2.0
LOOKS = 15
# A session with no set end is warned this long ahead; and any session again, near the end.
OPEN_ENDED_S = 3600.0
LAST_CALL_S = 300.0
# Results, and a rate that was measured over a few seconds.
MARGIN = 1.2


class DiskSpaceForecast:
    def __init__(self, path: Path, notices: Notices) -> None:
        self._folder = path.parent
        self._notices = notices
        self._is_fat = is_fat(path.parent)
        self._looks: deque[tuple[float, int, int]] = deque(maxlen=LOOKS)
        self.free_bytes: int | None = None
        self.lasts_s: float | None = None

    def step(self, now_s: float, xdf_bytes: int, all_bytes: int, remaining_s: float) -> None:
        if self._looks and now_s - self._looks[-1][0] < LOOK_EVERY_S:
            return
        self._looks.append((now_s, xdf_bytes, all_bytes))
        # The first look is followed by the streams' headers, which say nothing of the rate.
        then_s, xdf_then, all_then = self._looks[min(1, len(self._looks) - 1)]
        if xdf_bytes <= xdf_then:
            return
        try:
            free = shutil.disk_usage(self._folder).free
        except OSError:  # the next write says what is wrong
            return
        wanted_s = OPEN_ENDED_S if math.isinf(remaining_s) else remaining_s
        lasts_s = free * (now_s - then_s) / (all_bytes - all_then) / MARGIN
        self.free_bytes = free
        self.lasts_s = lasts_s
        text = (
            f"The disk of {self._folder} has {free / 1e6:,.0f} MB free, and will be full in about "
            f"{_spoken(lasts_s)}."
        )
        for code, limit_s in ((Code.DISK_ALMOST_FULL, LAST_CALL_S), (Code.DISK_LOW, wanted_s)):
            if lasts_s < min(limit_s, wanted_s):
                self._notices.raise_alarm(code, text, "Free some space now.")
                break
            if lasts_s > MARGIN * min(limit_s, wanted_s):
                self._notices.clear_alarm(code)
        lasts_s = (FAT_BYTES - xdf_bytes) * (now_s - then_s) / (xdf_bytes - xdf_then)
        if self._is_fat and lasts_s < wanted_s:
            self._notices.raise_alarm(
                Code.DISK_FAT32,
                f"{self._folder} is on a FAT32 disk, and the recording will reach its limit of "
                f"4 GB in about {_spoken(lasts_s)}.",
                "Before then, start this site again.",
            )


def is_fat(folder: Path) -> bool:
    kinds = {Path(part.mountpoint): part.fstype for part in psutil.disk_partitions()}
    real = folder.resolve()
    kind = next((kinds[path] for path in (real, *real.parents) if path in kinds), "")
    return kind.lower() in ("vfat", "fat", "fat32", "msdos")


def _spoken(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} minutes"
