"""Writes EEG in the BrainVision Core Data Format (.vhdr, .vmrk and .eeg), a chunk at a time.

MNE-BIDS would hold all of it in memory, and store trigger codes in steps of 0.1, from which some
do not come back whole.
"""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from dyadlink.export.dataset.dataset import AlignedBrain
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.recording.streams import FORMAT_VERSION

# The format's 32-bit floats hold every whole number up to this.
MAX_EXACT_CODE = 2**24
# The header counts in microseconds, and the samples in microvolts.
MICRO = 1e6


def wide_rows(brain: AlignedBrain) -> list[int]:
    """The trigger channels whose codes are too large for one channel, and need a second."""
    return [row for row, codes in brain.codes.items() if not codes.fits_float32]


def write_brainvision(
    path: Path,
    brain: AlignedBrain,
    info: mne.Info,
    comments: list[tuple[float, float, str]],
    progress: Callable[[float], None],
) -> None:
    """Writes the header `path`, and the two files beside it.

    `info` has the participant's channels, and then one for the high bits of each of `wide_rows`.
    `comments` are (onset in seconds, duration in seconds, text).
    """
    timebase = brain.track.timebase
    in_volts = [channel["unit"] == FIFF.FIFF_UNIT_V for channel in info["chs"]]
    _write_header(path, info["ch_names"], in_volts, timebase.sfreq)
    _write_markers(path.with_suffix(".vmrk"), comments, timebase)
    _write_samples(path.with_suffix(".eeg"), brain, in_volts, progress)


def _write_header(path: Path, names: list[str], in_volts: list[bool], sfreq: float) -> None:
    lines = [
        *_common_infos(path),
        f"MarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(names)}",
        f"SamplingInterval={MICRO / sfreq!r}",
        "",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "",
        "[Channel Infos]",
    ]
    for number, (name, is_in_volts) in enumerate(zip(names, in_volts, strict=True), start=1):
        unit = "µV" if is_in_volts else "n/a"
        lines.append(f"Ch{number}={_field(name)},,1,{unit}")
    _write_text(path, "Header File", [*lines, "", "[Comment]"])


def _write_markers(
    path: Path, comments: list[tuple[float, float, str]], timebase: Timebase
) -> None:
    lines = [*_common_infos(path), "", "[Marker Infos]"]
    for number, (onset_s, duration_s, text) in enumerate(comments, start=1):
        position = min(timebase.n_samples, round(onset_s * timebase.sfreq) + 1)  # counted from 1
        n_samples = max(1, round(duration_s * timebase.sfreq))
        lines.append(f"Mk{number}=Comment,{_field(text)},{position},{n_samples},0")
    _write_text(path, "Marker File,", lines)


def _write_samples(
    path: Path, brain: AlignedBrain, in_volts: list[bool], progress: Callable[[float], None]
) -> None:
    n_samples = brain.track.timebase.n_samples
    size = brain.track.chunk_samples
    wide = wide_rows(brain)
    scales = np.where(in_volts, MICRO, 1.0)[:, None]
    with path.open("wb") as file:
        for start in range(0, n_samples, size):
            progress(start / n_samples)
            data = brain.read(start, min(n_samples, start + size))
            high_bits = np.trunc(data[wide] / MAX_EXACT_CODE)
            data[wide] = np.fmod(data[wide], MAX_EXACT_CODE)
            scaled = np.concatenate([data, high_bits]) * scales
            file.write(scaled.T.astype("<f4").tobytes())


def _common_infos(path: Path) -> list[str]:
    return ["[Common Infos]", "Codepage=UTF-8", f"DataFile={path.stem}.eeg"]


def _write_text(path: Path, kind: str, lines: list[str]) -> None:
    title = f"Brain Vision Data Exchange {kind} Version 1.0"
    lines = [title, f"; dyadlink format_version {FORMAT_VERSION}", "", *lines, ""]
    path.write_bytes("\r\n".join(lines).encode())


def _field(text: str) -> str:
    """Escapes commas, as the format says."""
    return text.replace(",", r"\1")
