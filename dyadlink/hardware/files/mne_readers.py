"""Finds the reader in MNE for a recording, and what it did with the file's units."""

import contextlib
import re
import warnings
from pathlib import Path

import mne
import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.signals import Floats
from dyadlink.text import lookup

# The parts of a recording that people take for the whole, and the file that MNE starts from.
HEADERS = dict.fromkeys((".eeg", ".vmrk", ".dat"), ".vhdr") | {".fdt": ".set", ".amrk": ".ahdr"}
# Most of MNE's warnings are about names and filters. These say that something is missing.
LOSS = re.compile("not found|does not match the file size|Omitted|Invalid tag|[Tt]runcat")


def read_recording(path: Path) -> tuple[mne.io.BaseRaw | mne.BaseEpochs, list[str]]:
    """Also gives what MNE says about parts that it could not read."""
    if not path.exists():
        raise DyadlinkError(f"There is no file {path}. Correct its path.")
    try:
        with warnings.catch_warnings(record=True, action="always") as said:
            recording = _read(_header_of(path))
    except Exception as error:  # each of MNE's readers fails in its own way
        raise unreadable(path, error) from None
    texts = dict.fromkeys(" ".join(str(one.message).split())[:300].rstrip(".") for one in said)
    return recording, [f"MNE says of {path.name}: {text}." for text in texts if LOSS.search(text)]


def unreadable(path: Path, error: Exception) -> DyadlinkError:
    cause = " ".join(str(error).split()).partition(" Consider ")[0][:200].rstrip(".:")
    remedy = "Give a whole recording, such as a .fif, .vhdr, .edf, .bdf, .set or .xdf file."
    if isinstance(error, ImportError) or re.search("module .* is needed|pip install", cause):
        remedy = "Install that package with pip."
    return DyadlinkError(f"MNE cannot read {path} ({cause or type(error).__name__}). {remedy}")


def applied_scales(raw: mne.io.BaseRaw | mne.BaseEpochs) -> Floats:
    """By what MNE multiplied each channel for the unit that the file states, if it states one."""
    kind = type(raw).__name__
    count = len(raw.ch_names)
    if kind == "RawBrainVision":
        return np.array([channel["range"] for channel in raw.info["chs"]], float)
    if kind == "RawEEGLAB":
        return np.full(count, 1e-6)
    if is_edf(raw) and len(units := raw._raw_extras[0].get("units", ())) == count:
        return np.array(units, float)
    return np.ones(count)


def is_edf(raw: mne.io.BaseRaw | mne.BaseEpochs) -> bool:
    return type(raw).__name__ in ("RawEDF", "RawBDF")


def _header_of(path: Path) -> Path:
    if path.suffix.lower() in (".meg4", ".res4"):
        return path.absolute().parent
    if suffix := HEADERS.get(path.suffix.lower()):
        name = lookup(path.stem + suffix, (other.name for other in path.parent.iterdir()))
        return path.with_name(name or path.name)
    return path


def _read(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    name = path.name.lower()
    quiet = {"verbose": "warning"}
    if name.endswith((".fif", ".fif.gz")):
        try:  # uncorrected MEGIN data are what a live scanner sends too
            return mne.io.read_raw_fif(path, allow_maxshield="yes", **quiet)
        except ValueError:
            with contextlib.suppress(ValueError):
                return mne.read_epochs(path, proj=False, preload=False, **quiet)
            raise
    if name.endswith((".edf", ".bdf")):
        try:
            return mne.io.read_raw(path, **quiet)
        except Exception as error:
            if "encoding" not in str(error):
                raise
            return mne.io.read_raw(path, encoding="latin1", **quiet)
    # These have readers that `read_raw` does not choose.
    if name.endswith(".raw"):
        return mne.io.read_raw_egi(path, events_as_annotations=True, **quiet)
    if re.search(r"\.ns\d$", name):
        return mne.io.read_raw_nsx(path, **quiet)
    if re.match(r"[ce],rf", name):
        shape = path.with_name("hs_file")
        shape_file = shape if shape.exists() else None
        return mne.io.read_raw_bti(path, path.with_name("config"), shape_file, **quiet)
    return mne.io.read_raw(path, **quiet)
