"""Opens EEGLAB's datasets, and reads how much was cut at their boundary events."""

import shutil
import tempfile
from pathlib import Path

import mne
from mne.io.eeglab.eeglab import _check_load_mat, _read_annotations_eeglab

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.companions import Companion, choose_companion, sibling

BYTES_PER_VALUE = 4
# How a file begins that MATLAB saved with -v7.3, which is HDF5 inside.
HDF5_SIGNATURE = b"MATLAB 7.3"


def read_eeglab(path: Path) -> tuple[mne.io.BaseRaw, list[str]]:
    """Returns the recording of a .set file, and remarks for the user."""
    try:
        raw = _read_in_any_case(path)
    except (TypeError, NotImplementedError):
        _refuse_with_cause(path)
        raise
    named = Path(raw.filenames[0])
    if named.samefile(path):
        return raw, []
    # MNE has taken the namesake already if the file that the dataset names is gone.
    data, remarks = _data_file(path, named)
    if data:
        raw.filenames = [data]
        if data.stat().st_size > BYTES_PER_VALUE * len(raw.ch_names) * raw.n_times:
            remarks.append(
                f"{data.name} holds more samples than {path.name} says. Check that they are of "
                "one dataset."
            )
    return raw, remarks


def uncropped_events(raw: mne.io.BaseRaw) -> mne.Annotations:
    """Returns the events in the .set file. MNE's Raw has cut their durations at its end."""
    path = raw._raw_extras[0].get("input_fname") or raw.filenames[0]
    with mne.use_log_level("error"):
        return _read_annotations_eeglab(path)


def _read_in_any_case(path: Path) -> mne.io.BaseRaw:
    """MNE looks for the samples under a suffix in lower case, also if the .set file holds them."""
    data = sibling(path, ".fdt")
    preload = data is None and path.suffix != ".set"
    try:
        return mne.io.read_raw_eeglab(path, preload=preload, verbose="warning")
    except FileNotFoundError:
        if data is None:
            raise
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder, f"{path.stem}.set"))
        copy.with_suffix(".fdt").touch()
        raw = mne.io.read_raw_eeglab(copy, verbose="warning")
    raw.filenames = [data]
    raw._raw_extras[0]["input_fname"] = path
    return raw


def _data_file(path: Path, named: Path) -> Companion:
    is_beside = named.parent.samefile(path.parent)
    return choose_companion(path, named.name if is_beside else str(named), [".fdt"])


def _refuse_with_cause(path: Path) -> None:
    try:
        dataset = _check_load_mat(path, None)
    except NotImplementedError:
        with path.open("rb") as file:
            if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
                return
        raise DyadlinkError(
            f"{path} is in MATLAB's format v7.3. Run pip install pymatreader, which reads that."
        ) from None
    if dataset.trials > 1:
        raise DyadlinkError(
            f"{path} holds {dataset.trials} epochs, and not the time between them. Give the "
            "continuous dataset."
        )
