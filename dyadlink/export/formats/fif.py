"""Writes one participant of an aligned data set as FIF, through MNE and a block at a time."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np
from mne.io.constants import FIFF

from dyadlink.export.dataset.dataset import AlignedBrain, Dataset
from dyadlink.export.formats import fif_annotations
from dyadlink.recording.streams import FORMAT_VERSION
from dyadlink.signals import Floats
from dyadlink.text import quote

# FIF counts bytes in 31 bits.
SPLIT_SIZE = "2GB"
BUFFER_S = 1.0


def fif_bytes(brain: AlignedBrain) -> int:
    width = 4 if _format(brain) == "single" else 8
    return width * brain.track.n_channels * brain.track.timebase.n_samples


def write_fif(
    path: Path,
    dataset: Dataset,
    brain: AlignedBrain,
    progress: Callable[[float], None],
    split_naming: Literal["neuromag", "bids"] = "neuromag",
) -> list[str]:
    """Gives the names of the file and its further parts, and `progress` the share that is done."""
    timebase = dataset.timebase
    info = brain.info.copy()
    info.set_meas_date(dataset.utc.start)
    info["description"] = f"dyadlink format_version {FORMAT_VERSION}"
    for step in info["proc_history"]:
        # Recordings do not keep these, and MNE cannot anonymise without, as MNE-BIDS has it do.
        nobody = {"version": FIFF.FIFFC_VERSION, "machid": np.zeros(2, np.int32)}
        step.setdefault("block_id", nobody | {"secs": 0, "usecs": 2**31 - 1})
        step.setdefault("date", (0, 2**31 - 1))

    def read(start: int, stop: int) -> Floats:
        progress(start / timebase.n_samples)
        return brain.read(start, stop)

    with mne.use_log_level("error"):
        info.rename_channels(_respelled(brain))
        raw = _LazyRaw(info, timebase.n_samples, read)
        raw.set_annotations(fif_annotations.annotations(dataset, brain))
        # Whole seconds, and as many as are resampled in one go.
        buffer_s = max(BUFFER_S, brain.track.chunk_samples // timebase.sfreq)
        paths = raw.save(
            path,
            fmt=_format(brain),
            buffer_size_sec=buffer_s,
            split_size=SPLIT_SIZE,
            split_naming=split_naming,
        )
    return [Path(part).name for part in paths]


def caveats(dataset: Dataset) -> list[str]:
    """What a user must know of the files."""
    return fif_annotations.caveats(dataset) + [
        f"FIF has only ASCII names, so channel {quote(old)} of {name} is {new}, and so on."
        for name, brain in dataset.brains.items()
        for old, new in list(_respelled(brain).items())[:1]
    ]


def _respelled(brain: AlignedBrain) -> dict[str, str]:
    names = (name for name in brain.info["ch_names"] if not name.isascii())
    return {name: name.encode("ascii", "backslashreplace").decode() for name in names}


def _format(brain: AlignedBrain) -> str:
    return "single" if all(codes.fits_float32 for codes in brain.codes.values()) else "double"


class _LazyRaw(mne.io.BaseRaw):  # type: ignore[misc]
    """Only for saving: it applies no projector."""

    def __init__(self, info: mne.Info, n_samples: int, read: Callable[[int, int], Floats]) -> None:
        super().__init__(info, last_samps=[n_samples - 1], raw_extras=[{"read": read}])

    @property
    def times(self) -> "_Times":
        return _Times(int(self.n_times), self.info["sfreq"])

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, *_: object
    ) -> None:
        data[:] = self._raw_extras[fi]["read"](start, stop)[idx]


class _Times:
    """To count its samples MNE would make an array of their times: 29 MB an hour at 1 kHz."""

    def __init__(self, n_samples: int, sfreq: float) -> None:
        self._samples = range(n_samples)
        self._sfreq = sfreq

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, at: int | slice) -> Floats:
        times_s: Floats = np.asarray(self._samples[at]) / self._sfreq
        return times_s
