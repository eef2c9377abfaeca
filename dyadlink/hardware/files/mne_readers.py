"""Chooses MNE's reader for a recording, and finds out how it scaled the file's values."""

import contextlib
import math
import re
import warnings
from pathlib import Path

import mne
import numpy as np

from dyadlink.errors import DyadlinkError, brief_cause
from dyadlink.hardware.files import brainvision, edf
from dyadlink.hardware.files.companions import beside, sibling
from dyadlink.hardware.files.eeglab import read_eeglab
from dyadlink.hardware.files.fif import read_fif
from dyadlink.hardware.files.formats import BTI_NAME, FOLDER_SUFFIXES, main_file, signature_of
from dyadlink.hardware.files.mne_warnings import worth_telling
from dyadlink.hardware.files.neuroscan import NEUROSCAN_SIGNATURE, read_neuroscan
from dyadlink.hardware.files.persyst import read_persyst
from dyadlink.signals import Floats

MISSING_PACKAGE = re.compile("module .* is needed|pip install")
# How MNE and NumPy say that a file has fewer bytes than its header promises.
ENDS_EARLY = re.compile("cannot reshape|even multiple of the trial size|mmap length|Incorrect numb")
LOWER_CASE_ONLY = (".set", ".gz", ".cnt", ".ds", ".lay", ".bin")
# How much of MNE's own text is quoted, in characters.
MAX_ERROR_LENGTH = 200
USUAL_FORMATS = "Give a whole recording, such as a .fif, .vhdr, .edf, .bdf, .set or .xdf file."
EDF_SUFFIXES = (".edf", ".bdf", ".gdf", ".rec")
# How the files of these makers begin, whose suffixes other formats have too.
ANT_SIGNATURES = (b"RIFF", b"RF64")
NIHON_KOHDEN_SIGNATURES = (b"EEG-", b"QI-403A", b"DAE-")
BCI2000_SIGNATURES = (b"BCI2000V", b"HeaderLen")
# EGI's simple binary begins with its version, which is odd if the file is cut into segments.
EGI_VERSIONS = range(2, 8)
# What a file with one of these suffixes is, once no reader has taken it.
UNREAD = {
    **dict.fromkeys(
        (".eeg", ".seg", ".vmrk", ".amrk"),
        "is part of a BrainVision recording, whose header is missing. Put {stem}.vhdr beside it.",
    ),
    ".dat": "holds samples with no header. Put {stem}.vhdr (BrainVision), .dap (Curry) or .lay "
    "(Persyst) beside it.",
    ".fdt": "is part of an EEGLAB dataset, whose header is missing. Put {stem}.set beside it.",
    ".raw": "is not EGI's simple binary, the one .raw format that is read. Export it as EDF.",
    ".bin": "has neither the tables of a FIL OPM recording beside it, nor the .txt of an Artemis "
    "123. Put those there, or export it as EDF or FIF.",
    ".mat": "is a MATLAB file, which has no fixed layout or unit. Save it as an EEGLAB .set or as "
    "BrainVision.",
    ".ncs": "is one channel of a Neuralynx recording, which is not read. Convert it to FIF.",
    ".gz": "is compressed, as only FIF and XDF files may be. Unpack it.",
    ".zip": "is an archive. Unpack it.",
}
# The files beside a recording of the same stem that Nihon Kohden's, Curry's and Nicolet's readers
# open.
SIDE_SUFFIXES = (".21e", ".log", ".pnt", ".dap", ".rs3", ".cef", ".ceo", ".dpa", ".dpo", ".head")


def read_recording(
    path: Path, max_sfreq: float = math.inf
) -> tuple[mne.io.BaseRaw | mne.BaseEpochs, list[str]]:
    """Returns the samples as they are stored, not preloaded, and remarks for the user.

    Of mixed rates, those above `max_sfreq` are passed over. `MneFile` also puts pauses back, and
    brings the other rates to one.
    """
    if path.is_symlink() and not path.exists():
        raise DyadlinkError(f"{path} is a link to no file. Fetch its data, as with datalad get.")
    if not path.exists():
        raise DyadlinkError(f"There is no file {path}. Correct its path.")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            recording, remarks = _read(main_file(path), max_sfreq)
    except DyadlinkError:
        raise
    except Exception as error:  # each of MNE's readers fails in its own way
        raise unreadable(path, error) from None
    has_all_annotations = edf.rereads_annotations(recording)
    return recording, remarks + worth_telling(caught, path.name, has_all_annotations)


def files_read(path: Path) -> list[Path]:
    """Returns all the files that the recording at `path` is read from, as far as it can be."""
    files = [path]
    with contextlib.suppress(DyadlinkError, OSError):  # reading it says what is wrong
        main = main_file(path)
        files.append(main)
        files += _companions(main)
    return list({file.absolute(): file for file in files if not file.is_dir()}.values())


def unreadable(path: Path, error: Exception) -> DyadlinkError:
    """Returns the operator's error for one of MNE's, without MNE's advice to programmers."""
    cause = brief_cause(error, MAX_ERROR_LENGTH).partition(" Consider ")[0].rstrip(".:")
    remedy = USUAL_FORMATS
    if isinstance(error, ImportError) or MISSING_PACKAGE.search(cause):
        remedy = "Install that package with pip."
    elif path.suffix.lower() in LOWER_CASE_ONLY and not path.suffix.islower():
        remedy = "Give the suffixes of its files in lower case, as MNE needs for this format."
    elif ENDS_EARLY.search(cause):
        remedy = "Give a whole copy: this one seems to have been cut short."
    return DyadlinkError(f"MNE cannot read {path} ({cause or type(error).__name__}). {remedy}")


def applied_scales(raw: mne.io.BaseRaw | mne.BaseEpochs) -> Floats:
    """Returns the factors, as (channels,), by which MNE converted the file's units to SI."""
    reader = type(raw).__name__
    n_channels = len(raw.ch_names)
    if reader == "RawBrainVision":
        return np.array([channel["range"] for channel in raw.info["chs"]], float)
    if reader == "RawEEGLAB":  # always in microvolts
        return np.full(n_channels, 1e-6)
    if edf.has_records(raw):
        # A channel that was added in memory has an index past the file's, and is in SI units.
        factors = np.append(raw._raw_extras[0]["units"], 1.0)
        return np.asarray(factors.take(raw._read_picks[0], mode="clip"))
    return np.ones(n_channels)


def _companions(main: Path) -> list[Path]:
    if main.is_dir():
        return sorted(main.rglob("*"))
    if main.suffix.lower() in brainvision.HEADER_SUFFIXES:
        header = brainvision.BrainVisionHeader(main)
        return [file for file in (header.data.path, header.markers.path) if file]
    if main.suffix.lower() in (*EDF_SUFFIXES, ".xdf", ".xdfz"):  # slow to open, and always whole
        return []
    recording, _ = read_recording(main)
    parts = [Path(part) for part in getattr(recording, "filenames", ()) if part]
    others = (file for file in main.parent.iterdir() if file.stem in (main.stem, main.name))
    return parts + sorted(file for file in others if file.suffix.lower() in SIDE_SUFFIXES)


def _read(path: Path, max_sfreq: float) -> tuple[mne.io.BaseRaw | mne.BaseEpochs, list[str]]:
    suffix = path.suffix.lower()
    if path.is_dir():
        if suffix not in FOLDER_SUFFIXES:
            raise DyadlinkError(
                f"{path} is a folder, and not a .ds, .mff or .mefd. Give the recording in it."
            )
        return mne.io.read_raw(path, verbose="warning"), []
    signature = signature_of(path)
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return read_fif(path)
    if suffix in brainvision.HEADER_SUFFIXES:
        return brainvision.read_brainvision(path)
    if suffix == ".set":
        return read_eeglab(path)
    if suffix in EDF_SUFFIXES:
        return edf.read_edf(path, max_sfreq)
    return _read_rarer_format(path, signature), []


def _read_rarer_format(path: Path, signature: bytes) -> mne.io.BaseRaw | mne.BaseEpochs:
    """`read_raw` lacks some readers, and hides the cause of an error if a suffix has several."""
    suffix = path.suffix.lower()
    if suffix == ".cnt" and signature.startswith(ANT_SIGNATURES):
        return mne.io.read_raw_ant(path, verbose="warning")
    if suffix == ".cnt":
        return read_neuroscan(path)
    if suffix == ".lay":
        return read_persyst(path)
    if suffix == ".eeg" and signature.startswith(NIHON_KOHDEN_SIGNATURES):
        return mne.io.read_raw_nihon(path, verbose="warning")
    if suffix == ".eeg" and signature.startswith(NEUROSCAN_SIGNATURE):
        raise DyadlinkError(f"{path} holds Neuroscan's epochs. Give the continuous .cnt file.")
    if suffix == ".dat" and signature.startswith(BCI2000_SIGNATURES):
        return mne.io.read_raw_bci2k(path, verbose="warning")
    if suffix == ".dat" and beside(path, f"{path.stem}.dap", f"{path.name}.dpa"):
        return mne.io.read_raw_curry(path, verbose="warning")
    if suffix == ".raw" and (version := int.from_bytes(signature[:4])) in EGI_VERSIONS:
        if version % 2:
            raise DyadlinkError(f"{path} is cut into segments. Export the continuous recording.")
        return mne.io.read_raw_egi(path, events_as_annotations=True, verbose="warning")
    if suffix == ".bin" and path.stem.endswith("_meg") and sibling(path, ".json"):
        return mne.io.read_raw_fil(path, verbose="warning")
    if suffix == ".bin" and sibling(path, ".txt"):
        return mne.io.read_raw_artemis123(path, verbose="warning")
    if suffix == ".data":
        return mne.io.read_raw_nicolet(path, "eeg", verbose="warning")
    if re.fullmatch(r"\.ns\d", suffix):
        return mne.io.read_raw_nsx(path, verbose="warning")
    if BTI_NAME.match(path.name):
        config = path.with_name("config")
        return mne.io.read_raw_bti(path, config, beside(path, "hs_file"), verbose="warning")
    if suffix in UNREAD:
        raise DyadlinkError(f"{path} {UNREAD[suffix].format(stem=path.stem)}")
    return mne.io.read_raw(path, verbose="warning")
