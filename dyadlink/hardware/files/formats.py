"""Which files are EEG or MEG recordings, and which file of a recording its reader starts from."""

import re
from pathlib import Path

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.brainvision import header_of
from dyadlink.hardware.files.companions import sibling

# Recordings that are folders: CTF's, EGI's and MEF.
FOLDER_SUFFIXES = (".ds", ".mff", ".mefd")
# The files that people take for an EEG or MEG recording. Some are known only to be refused.
BRAIN_SUFFIX = re.compile(
    r"\.(fif|gz|[ebg]df|rec|[av]hdr|[av]mrk|eeg|seg|set|fdt|sqd|con|cnt|cdt|dpa|dap|rs3|cef|dat"
    r"|data|raw|bin|mat|nxe|nedf|lay|ns\d|ncs|meg4|res4|snirf|xdfz)"
)
# BTi's MEG files have no suffix, but names such as "c,rfDC".
BTI_NAME = re.compile(r"[ce],rf")
BRAINVISION_PARTS = (".eeg", ".dat", ".seg", ".vmrk", ".amrk")
# The parts of other recordings that people mistake for the whole, and the file to start from.
MAIN_SUFFIXES = {".fdt": ".set", ".dat": ".lay"}
# How the few lines begin that stand in for a file that Git LFS or git-annex has not fetched.
POINTER_SIGNATURES = (b"version https://git-lfs", b"/annex/objects/")
SIGNATURE_BYTES = 32


def is_brain_file(path: Path) -> bool:
    """Whether it is named like a recording. An .xdf is left out, since it may be one of ours."""
    if path.is_dir():
        return path.suffix.lower() in FOLDER_SUFFIXES
    return bool(BRAIN_SUFFIX.fullmatch(path.suffix.lower()) or BTI_NAME.search(path.name))


def main_file(path: Path) -> Path:
    """Returns the file or folder that a reader opens, for any part of a recording."""
    folder = path.absolute().parent
    suffix = path.suffix.lower()
    if suffix in (".meg4", ".res4") or (suffix, folder.suffix.lower()) == (".bin", ".mff"):
        return folder
    if suffix in BRAINVISION_PARTS and (header := header_of(path)):
        return header
    if suffix in MAIN_SUFFIXES:
        return sibling(path, MAIN_SUFFIXES[suffix]) or path
    return path


def signature_of(path: Path) -> bytes:
    """Returns a file's first bytes. Refuses a file that holds no data of any format."""
    with path.open("rb") as file:
        signature = file.read(SIGNATURE_BYTES)
    if not signature:
        raise DyadlinkError(f"{path} is empty. Give a whole copy of the recording.")
    if signature.startswith(POINTER_SIGNATURES):
        raise DyadlinkError(
            f"{path} only points to its data. Fetch them with git lfs pull or datalad get."
        )
    return signature
