"""Chooses MNE's reader for a recording, and finds out how it scaled the file's values."""

import contextlib
import re
import warnings
from pathlib import Path

import mne
import numpy as np

from dyadlink.errors import DyadlinkError, brief_cause
from dyadlink.signals import Floats
from dyadlink.text import lookup

# The parts of a recording that people mistake for the whole, and the file that MNE starts from.
HEADER_SUFFIXES = {
    ".eeg": ".vhdr",
    ".vmrk": ".vhdr",
    ".dat": ".vhdr",
    ".amrk": ".ahdr",
    ".fdt": ".set",
}
# The parts of a CTF recording, which MNE opens by its folder.
CTF_SUFFIXES = (".meg4", ".res4")
# Most of MNE's warnings are about names and filters. These say that something is missing.
DATA_LOSS = re.compile("not found|does not match the file size|Omitted|Invalid tag|[Tt]runcat")
MISSING_PACKAGE = re.compile("module .* is needed|pip install")
# How much of MNE's own text is quoted, in characters.
MAX_WARNING_LENGTH = 300
MAX_ERROR_LENGTH = 200


def read_recording(path: Path) -> tuple[mne.io.BaseRaw | mne.BaseEpochs, list[str]]:
    """Returns the recording, not preloaded, and MNE's warnings about parts it could not read."""
    if not path.exists():
        raise DyadlinkError(f"There is no file {path}. Correct its path.")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            recording = _read(_main_file(path))
    except Exception as error:  # each of MNE's readers fails in its own way
        raise unreadable(path, error) from None
    texts = dict.fromkeys(brief_cause(warning.message, MAX_WARNING_LENGTH) for warning in caught)
    losses = [f"MNE says of {path.name}: {text}." for text in texts if DATA_LOSS.search(text)]
    return recording, losses


def unreadable(path: Path, error: Exception) -> DyadlinkError:
    """Returns the operator's error for one of MNE's, without MNE's advice to programmers."""
    cause = brief_cause(error, MAX_ERROR_LENGTH).partition(" Consider ")[0].rstrip(".:")
    remedy = "Give a whole recording, such as a .fif, .vhdr, .edf, .bdf, .set or .xdf file."
    if isinstance(error, ImportError) or MISSING_PACKAGE.search(cause):
        remedy = "Install that package with pip."
    return DyadlinkError(f"MNE cannot read {path} ({cause or type(error).__name__}). {remedy}")


def applied_scales(raw: mne.io.BaseRaw | mne.BaseEpochs) -> Floats:
    """Returns the factors, as (channels,), by which MNE converted the file's units to SI."""
    reader = type(raw).__name__
    n_channels = len(raw.ch_names)
    if reader == "RawBrainVision":
        return np.array([channel["range"] for channel in raw.info["chs"]], float)
    if reader == "RawEEGLAB":  # always in microvolts
        return np.full(n_channels, 1e-6)
    if is_edf(raw):
        factors = raw._raw_extras[0].get("units", ())
        if len(factors) == n_channels:
            return np.array(factors, float)
    return np.ones(n_channels)


def is_edf(raw: mne.io.BaseRaw | mne.BaseEpochs) -> bool:
    """Whether it came from an EDF or a BDF file."""
    return type(raw).__name__ in ("RawEDF", "RawBDF")


def _main_file(path: Path) -> Path:
    """Returns the file or folder that MNE opens, for any part of a recording."""
    suffix = path.suffix.lower()
    if suffix in CTF_SUFFIXES:
        return path.absolute().parent
    if suffix in HEADER_SUFFIXES:
        neighbours = (other.name for other in path.parent.iterdir())
        header = lookup(path.stem + HEADER_SUFFIXES[suffix], neighbours)
        return path.with_name(header or path.name)
    return path


def _read(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    name = path.name.lower()
    if name.endswith((".fif", ".fif.gz")):
        return _read_fif(path)
    if name.endswith((".edf", ".bdf")):
        return _read_edf(path)
    # EGI, Blackrock and BTi have readers that `read_raw` does not choose.
    if name.endswith(".raw"):
        return mne.io.read_raw_egi(path, events_as_annotations=True, verbose="warning")
    if re.search(r"\.ns\d$", name):
        return mne.io.read_raw_nsx(path, verbose="warning")
    if re.match(r"[ce],rf", name):
        head_shape = path.with_name("hs_file")
        return mne.io.read_raw_bti(
            path,
            path.with_name("config"),
            head_shape if head_shape.exists() else None,
            verbose="warning",
        )
    return mne.io.read_raw(path, verbose="warning")


def _read_fif(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    try:  # uncorrected MEGIN data are what a live scanner sends too
        return mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="warning")
    except ValueError:
        with contextlib.suppress(ValueError):
            return mne.read_epochs(path, proj=False, preload=False, verbose="warning")
        raise


def _read_edf(path: Path) -> mne.io.BaseRaw:
    """Annotations should be UTF-8, but older software writes Latin-1."""
    try:
        return mne.io.read_raw(path, verbose="warning")
    except Exception as error:  # MNE wraps the decoder's error in a bare Exception
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return mne.io.read_raw(path, encoding="latin1", verbose="warning")
