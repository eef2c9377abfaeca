"""Opens FIF files: raw or epochs, and split into parts that may have been renamed."""

import contextlib
import gzip
import re
from pathlib import Path, PureWindowsPath
from typing import Any

import mne
from mne._fiff.open import fiff_open
from mne._fiff.tag import find_tag
from mne._fiff.tree import dir_tree_find
from mne.io.constants import FIFF

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.companions import beside, borrowed, renamed

# BIDS numbers the parts from "split-01". MEGIN and MNE end the second part's stem in "-1".
BIDS_PART = re.compile(r"(?<=_split-)\d+")
NAME_PARTS = re.compile(r"(?P<stem>.*?)(?P<suffix>\.fif(\.gz)?)", re.IGNORECASE)


class _SplitRaw(mne.io.Raw):  # type: ignore[misc]
    """MNE's reader, but for which file it takes as the next part: see `choose_companion`."""

    def __init__(self, path: Path, remarks: list[str]) -> None:
        self._first_part = path
        self._n_parts = 0
        self._remarks = remarks
        # Uncorrected MEGIN data are what a live scanner sends too.
        super().__init__(path, allow_maxshield="yes", verbose="warning")
        if not self._n_parts:
            raise DyadlinkError(
                f"MNE {mne.__version__} reads the parts of {path} in a way that dyadlink does not "
                "know. Update dyadlink, or install an earlier MNE."
            )

    def _read_raw_file(self, fname: Path, *args: Any, **options: Any) -> tuple[Any, Any, Any]:
        part, named, buffer_s = super()._read_raw_file(fname, *args, **options)
        self._n_parts += 1
        return part, named and self._choose_next(Path(fname), named), buffer_s

    def _choose_next(self, part: Path, named: Path) -> Path:
        own = beside(part, _part_name(self._first_part.name, self._n_parts))
        if own and own.name != named.name and not _is_part_after(named.name, part.name):
            self._remarks.append(renamed(part, named.name, own))
            return own
        found = named if named.exists() else beside(part, named.name)
        if not found:
            raise DyadlinkError(
                f"{part} is one part of a split recording, and the next, {named.name}, is not "
                "there. Put all parts in one folder."
            )
        others = (other for other in part.parent.iterdir() if other.name != part.name)
        owner = next((other for other in others if _is_part_after(found.name, other.name)), None)
        if owner:
            self._remarks.append(borrowed(part, found, owner))
        return found


def read_fif(path: Path) -> tuple[mne.io.BaseRaw | mne.BaseEpochs, list[str]]:
    """Returns the recording, not preloaded, and remarks for the user."""
    remarks: list[str] = []
    if path.suffix == ".GZ":  # MNE unpacks only a suffix in lower case
        with gzip.open(path) as file:
            return mne.io.read_raw_fif(file, "yes", preload=True, verbose="warning"), []
    try:
        raw = _SplitRaw(path, remarks)
    except ValueError:
        with contextlib.suppress(ValueError):
            return mne.read_epochs(path, proj=False, preload=False, verbose="warning"), []
        raise
    if earlier := _earlier_part(path):
        remarks.append(
            f"{path.name} continues {earlier}, and so begins in the middle of a recording. Give "
            "only the first part, which leads to the others."
        )
    return raw, remarks


def _earlier_part(path: Path) -> str | None:
    """Returns the name of the part that the file says it follows."""
    file, tree, _ = fiff_open(path, verbose="error")
    with file:
        for reference in dir_tree_find(tree, FIFF.FIFFB_REF):
            role = find_tag(file, reference, FIFF.FIFF_REF_ROLE)
            name = find_tag(file, reference, FIFF.FIFF_REF_FILE_NAME)
            if role and name and role.data == FIFF.FIFFV_ROLE_PREV_FILE:
                return PureWindowsPath(name.data).name
    return None


def _part_name(first: str, n_later: int) -> str:
    """Returns the usual name of the part that comes `n_later` after the one named `first`."""
    if BIDS_PART.search(first):
        return BIDS_PART.sub(lambda number: f"{int(number[0]) + n_later:02}", first)
    return NAME_PARTS.sub(rf"\g<stem>-{n_later}\g<suffix>", first)


def _is_part_after(name: str, earlier: str) -> bool:
    """Whether `name` is the usual one for the part that follows the one named `earlier`."""
    counted_on = re.sub(r"(?i)(?<=-)\d+(?=\.fif)", lambda number: str(int(number[0]) + 1), earlier)
    return name != earlier and name in (_part_name(earlier, 1), counted_on)
