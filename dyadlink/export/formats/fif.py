"""Writes an aligned data set as one FIF file for each participant, through MNE and in chunks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np
from mne.io.constants import FIFF

from dyadlink.export.dataset.dataset import AlignedBrain, Dataset
from dyadlink.export.formats import fif_annotations
from dyadlink.export.formats.wav import sound_bytes, sound_files, write_sound
from dyadlink.export.manifest import MANIFEST, make_manifest, write_json
from dyadlink.export.progress import Progress, ignore_progress, split_progress
from dyadlink.file_names import file_name
from dyadlink.recording.disk.staging import refuse_taken, staged
from dyadlink.recording.streams import FORMAT_VERSION
from dyadlink.signals import Floats
from dyadlink.text import quote

# FIF counts bytes in 31 bits.
SPLIT_SIZE = "2GB"
MIN_BUFFER_S = 1.0
# How FIF says that a time is not known: (seconds, microseconds).
NO_DATE = (0, 2**31 - 1)


def write_as_fif(dataset: Dataset, folder: Path, progress: Progress = ignore_progress) -> list[str]:
    """Writes the FIF files, the audio files and export.json. Returns the notes for the user.

    If anything raises, `progress` too, nothing is left behind.
    """
    participants = {f"{file_name(name)}_raw.fif": name for name in dataset.brains}
    sounds = sound_files(dataset)
    refuse_taken(folder, [MANIFEST, *participants, *sounds])
    sizes = {file: fif_bytes(dataset.brains[name]) for file, name in participants.items()}
    sizes |= sound_bytes(sounds)
    progress_of = split_progress(sizes, progress)
    notes = dataset.notes + caveats(dataset)
    with staged(folder, sum(sizes.values()), last=MANIFEST) as stage:
        files = {}
        for file, name in participants.items():
            files[name] = write_fif(stage / file, dataset, dataset.brains[name], progress_of[file])
        for file, sound in sounds.items():
            write_sound(stage / file, sound, progress_of[file])
        write_json(stage / MANIFEST, make_manifest(dataset, files, sounds, notes))
    return notes


def fif_bytes(brain: AlignedBrain) -> int:
    """The size of a participant's samples in FIF."""
    width = 4 if _precision(brain) == "single" else 8
    return width * brain.track.n_channels * brain.track.timebase.n_samples


def write_fif(
    path: Path,
    dataset: Dataset,
    brain: AlignedBrain,
    progress: Callable[[float], None],
    split_naming: Literal["neuromag", "bids"] = "neuromag",
) -> list[str]:
    """Writes one participant. Returns the names of the file and of any parts that continue it."""
    timebase = dataset.timebase
    info = brain.info.copy()
    info.set_meas_date(dataset.utc.start)
    info["description"] = f"dyadlink format_version {FORMAT_VERSION}"
    for step in info["proc_history"]:
        # Recordings do not keep these, and MNE cannot anonymise without, as MNE-BIDS has it do.
        no_machine = {"version": FIFF.FIFFC_VERSION, "machid": np.zeros(2, np.int32)}
        step.setdefault("block_id", no_machine | {"secs": NO_DATE[0], "usecs": NO_DATE[1]})
        step.setdefault("date", NO_DATE)

    def read(start: int, stop: int) -> Floats:
        progress(start / timebase.n_samples)
        return brain.read(start, stop)

    with mne.use_log_level("error"):
        info.rename_channels(_ascii_names(brain))
        raw = _LazyRaw(info, timebase.n_samples, read)
        raw.set_annotations(fif_annotations.annotations(dataset, brain, info["ch_names"]))
        # Whole seconds, and as many as are resampled in one go.
        buffer_s = max(MIN_BUFFER_S, brain.track.chunk_samples // timebase.sfreq)
        paths = raw.save(
            path,
            fmt=_precision(brain),
            buffer_size_sec=buffer_s,
            split_size=SPLIT_SIZE,
            split_naming=split_naming,
        )
    return [Path(part).name for part in paths]


def caveats(dataset: Dataset) -> list[str]:
    """Sentences for the user on what FIF cannot hold exactly."""
    notes = fif_annotations.caveats(dataset)
    for name, brain in dataset.brains.items():
        if renamed := _ascii_names(brain):
            old, new = next(iter(renamed.items()))
            notes.append(
                f"FIF has only ASCII names, so channel {quote(old)} of {name} is {new}, and so on."
            )
    return notes


def _ascii_names(brain: AlignedBrain) -> dict[str, str]:
    """A substitute for each channel name that FIF cannot hold."""
    names = (name for name in brain.info["ch_names"] if not name.isascii())
    return {name: name.encode("ascii", "backslashreplace").decode() for name in names}


def _precision(brain: AlignedBrain) -> str:
    return "single" if all(codes.fits_float32 for codes in brain.codes.values()) else "double"


class _LazyRaw(mne.io.BaseRaw):  # type: ignore[misc]
    """A `Raw` that reads through a function. Only for saving: it projects nothing."""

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
    """A lazy `Raw.times`, which MNE makes just to count it: 29 MB an hour at 1 kHz."""

    def __init__(self, n_samples: int, sfreq: float) -> None:
        self._samples = range(n_samples)
        self._sfreq = sfreq

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, at: int | slice) -> Floats:
        times_s: Floats = np.asarray(self._samples[at]) / self._sfreq
        return times_s
