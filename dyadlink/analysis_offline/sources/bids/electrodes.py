"""Takes the EEG channels' positions from an electrodes.tsv."""

from pathlib import Path

import mne
import numpy as np
from mne_bids.config import BIDS_TO_MNE_FRAMES

from dyadlink.analysis_offline.sources.bids.channels import rows_by_channel
from dyadlink.config.sheets import Sheet, SheetRow, read_sheet
from dyadlink.errors import DyadlinkError
from dyadlink.text import fold, lookup, quote

AXES = ("x", "y", "z")
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
# The median distance of the electrodes from the origin. It fits only one of the units.
HEAD_RADII_M = (0.03, 0.25)
# An electrode this many times further out than the median has lost its decimal point.
MAX_RADIUS_RATIO = 5
# From x to the nose and y to the left, as in CTF and EEGLAB, to x to the right and y to the nose.
CTF_TO_HEAD = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])


def apply_electrodes(
    raw: mne.io.BaseRaw, path: Path, system: str | None, unit: str | None
) -> list[str]:
    """Takes BIDS's names for the coordinate `system` and its `unit`. Warns of guesses."""
    sheet = read_sheet(path, ("name", *AXES), has_comments=False)
    sheet.require(("name", *AXES))
    rows, warnings = rows_by_channel(sheet, AXES, raw.ch_names)
    is_eeg = {raw.ch_names[pick] for pick in mne.pick_types(raw.info, eeg=True, exclude=())}
    rows = {
        name: row for name, row in rows.items() if name in is_eeg and row.cells.keys() != {"name"}
    }
    if not rows:
        return warnings
    positions = np.array([_position(sheet, row) for row in rows.values()])
    radii = np.linalg.norm(positions, axis=1)
    median_radius = float(np.median(radii))
    for row, radius in zip(rows.values(), radii, strict=True):
        if radius > MAX_RADIUS_RATIO * median_radius > 0:
            raise DyadlinkError(
                f"{sheet.where(row.line)} puts an electrode {radius / median_radius:.0f} times as "
                "far from the middle of the head as the others. Correct its numbers."
            )
    used_unit = _unit_for(median_radius, fold(unit or ""))
    if used_unit != fold(unit or ""):
        warnings.append(
            f"By their size, the positions in {path} are guessed to be in {used_unit}. Give that "
            "unit in its coordsystem.json."
        )
    positions_m = positions * METRES[used_unit]
    frame = BIDS_TO_MNE_FRAMES.get(lookup(system or "", BIDS_TO_MNE_FRAMES))
    if frame == "ctf_head":
        positions_m = positions_m @ CTF_TO_HEAD.T
    elif frame != "head":
        warnings.append(
            f"The coordinate system of {path} is {quote(system) if system else 'not given'}. It "
            "is guessed to be the head's, with x to the right ear and y to the nose."
        )
    by_name = dict(zip(rows, positions_m, strict=True))
    montage = mne.channels.make_dig_montage(by_name, coord_frame="head")
    raw.set_montage(montage, on_missing="ignore", verbose="error")
    return warnings


def _position(sheet: Sheet, row: SheetRow) -> list[float | None]:
    position = [sheet.number(row, axis) for axis in AXES]
    if None in position:
        raise DyadlinkError(f"{sheet.where(row.line)} lacks x, y or z. Give all three, or none.")
    return position


def _unit_for(median_radius: float, stated: str) -> str:
    """Returns the unit in which the electrodes fit a head; failing that, the stated one."""
    smallest_m, largest_m = HEAD_RADII_M
    for unit, metres in METRES.items():
        if smallest_m <= median_radius * metres <= largest_m:
            return unit
    return stated if stated in METRES else "m"
