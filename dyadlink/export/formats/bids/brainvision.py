"""EEG in the BrainVision Core Data Format, a block at a time.

MNE-BIDS would hold all of it in memory, and store trigger codes in steps of 0.1, from which some
do not come back whole.
"""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from dyadlink.export.dataset.dataset import AlignedBrain
from dyadlink.recording.streams import FORMAT_VERSION

# The format's 32-bit floats hold every whole number up to this.
EXACT = 2**24
MICRO = 1e6


def wide_rows(brain: AlignedBrain) -> list[int]:
    """The trigger channels whose codes need a second channel."""
    return [row for row, codes in brain.codes.items() if not codes.fits_float32]


def write_brainvision(
    path: Path,
    brain: AlignedBrain,
    info: mne.Info,
    comments: list[tuple[float, float, str]],
    progress: Callable[[float], None],
) -> None:
    """`info` has the brain's channels, and then one for each of its wide rows."""
    timebase = brain.track.timebase
    wide = wide_rows(brain)
    in_volts = [channel["unit"] == FIFF.FIFF_UNIT_V for channel in info["chs"]]
    common = ["[Common Infos]", "Codepage=UTF-8", f"DataFile={path.stem}.eeg"]
    header = [*common, f"MarkerFile={path.stem}.vmrk", "DataFormat=BINARY"]
    header += ["DataOrientation=MULTIPLEXED", f"NumberOfChannels={len(in_volts)}"]
    header += [f"SamplingInterval={MICRO / timebase.sfreq!r}"]
    header += ["", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32", "", "[Channel Infos]"]
    header += [
        f"Ch{at + 1}={_field(name)},,1,{'µV' if in_volts[at] else 'n/a'}"
        for at, name in enumerate(info["ch_names"])
    ]
    _write_text(path, "Header File", [*header, "", "[Comment]"])

    markers = [*common, "", "[Marker Infos]"]
    for at, (onset_s, duration_s, text) in enumerate(comments):
        first = min(timebase.n_samples, round(onset_s * timebase.sfreq) + 1)
        size = max(1, round(duration_s * timebase.sfreq))
        markers.append(f"Mk{at + 1}=Comment,{_field(text)},{first},{size},0")
    _write_text(path.with_suffix(".vmrk"), "Marker File,", markers)

    scales = np.where(in_volts, MICRO, 1.0)[:, None]
    with path.with_suffix(".eeg").open("wb") as file:
        for start in range(0, timebase.n_samples, brain.track.chunk_samples):
            progress(start / timebase.n_samples)
            data = brain.read(start, min(timebase.n_samples, start + brain.track.chunk_samples))
            data = np.concatenate([data, np.trunc(data[wide] / EXACT)])
            data[wide] = np.fmod(data[wide], EXACT)
            file.write((data * scales).T.astype("<f4").tobytes())


def _write_text(path: Path, kind: str, lines: list[str]) -> None:
    title = f"Brain Vision Data Exchange {kind} Version 1.0"
    lines = [title, f"; dyadlink format_version {FORMAT_VERSION}", "", *lines, ""]
    path.write_bytes("\r\n".join(lines).encode())


def _field(text: str) -> str:
    return text.replace(",", r"\1")
