"""Writes the sidecar files that describe a recording in BIDS.

MNE-BIDS writes them for a short excerpt of the data, and what it gets wrong is then corrected.
"""

import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

import mne
import mne_bids
import numpy as np
from mne.io.constants import FIFF
from mne_bids.pick import coil_type

from dyadlink.assessment.quality import Reason
from dyadlink.export.dataset.dataset import electrode_positions
from dyadlink.export.formats.bids.tables import write_table
from dyadlink.export.manifest import write_json
from dyadlink.results.tsv import MISSING
from dyadlink.signals import Floats

# MNE-BIDS looks at this much, to see whether the head's position was tracked.
EXCERPT_S = 1.0
# The types of channel that BIDS has a name for, in both kinds of recording and in MEG alone.
TYPES = {"eeg", "misc", "stim", "emg", "ecog", "seeg", "eog", "ecg", "resp", "gsr", "temperature"}
MEG_TYPES = {"chpi", "ias", "syst", "exci"}
# Stand-ins, in channels.tsv only, for the coils that MNE-BIDS does not know.
FALLBACK_COILS = {
    "mag": FIFF.FIFFV_COIL_VV_MAG_T3,
    "grad": FIFF.FIFFV_COIL_VV_PLANAR_T1,
    "ref_meg": FIFF.FIFFV_COIL_CTF_REF_MAG,
}
LANDMARKS = {
    FIFF.FIFFV_POINT_NASION: "NAS",
    FIFF.FIFFV_POINT_LPA: "LPA",
    FIFF.FIFFV_POINT_RPA: "RPA",
}


def write_sidecars(path: mne_bids.BIDSPath, info: mne.Info, data: Floats, seconds: float) -> None:
    """`path` names the data file, which lasts `seconds` and begins with (channels, samples)."""
    is_meg = path.datatype == "meg"
    path.mkdir()
    with tempfile.TemporaryDirectory(dir=path.root) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the short data file, which is thrown away
        raw = mne.io.RawArray(np.nan_to_num(data), _describable(info, is_meg))
        written = mne_bids.write_raw_bids(
            raw,
            path.copy().update(root=scratch),
            allow_preload=True,
            format="FIF" if is_meg else "BrainVision",
        )
        for file in list(written.directory.iterdir()):
            if file.suffix in (".json", ".tsv"):
                file.rename(path.directory / file.name)
    _correct_sidecar(path.copy().update(extension=".json").fpath, info, is_meg, seconds)
    stem = path.directory / f"sub-{path.subject}_ses-{path.session}"
    if is_meg:
        _write_meg_coordinates(stem, info)
    else:
        _write_electrodes(stem, info)


def describe_bad_channels(stem: Path, reasons: dict[int, list[Reason]]) -> None:
    """Says in channels.tsv why these channels, by their row, have the status "bad"."""
    if not reasons:
        return
    path = Path(f"{stem}_channels.tsv")
    header, *lines = path.read_text(encoding="utf-8-sig").rstrip("\n").split("\n")
    columns = header.split("\t")
    rows = [dict(zip(columns, line.split("\t"), strict=True)) for line in lines]
    for row, own in reasons.items():
        rows[row]["status_description"] = ", ".join(own)
    path.unlink()
    write_table(path, columns, rows)


def _correct_sidecar(sidecar: Path, info: mne.Info, is_meg: bool, seconds: float) -> None:
    fields: dict[str, Any] = json.loads(sidecar.read_bytes())
    del fields["Manufacturer"]  # a guess from the file's format
    fields["RecordingDuration"] = seconds
    if is_meg:
        points = {point["kind"] for point in info["dig"] or []}
        if not fields.get("ContinuousHeadLocalization"):  # a stream may only have omitted it
            fields.pop("ContinuousHeadLocalization", None)
            fields.pop("HeadCoilFrequency", None)
        fields["DigitizedLandmarks"] = FIFF.FIFFV_POINT_CARDINAL in points
        fields["DigitizedHeadPoints"] = FIFF.FIFFV_POINT_EXTRA in points
        fields["SoftwareFilters"]["SpatialCompensation"]["GradientOrder"] = info.compensation_grade
    write_json(sidecar, fields)


def _describable(info: mne.Info, is_meg: bool) -> mne.Info:
    """A copy of `info` without what MNE-BIDS would refuse."""
    info = info.copy()
    known = set(TYPES)
    if is_meg:
        known |= MEG_TYPES | set(FALLBACK_COILS)
    with info._unlock():
        # MNE-BIDS refuses positions that come without landmarks.
        info.update(dig=None, projs=[], comps=[])
    for at, (channel, kind) in enumerate(zip(info["chs"], info.get_channel_types(), strict=True)):
        if kind not in known:
            channel["kind"] = FIFF.FIFFV_STIM_CH if kind == "syst" else FIFF.FIFFV_MISC_CH
            channel["coil_type"] = FIFF.FIFFV_COIL_NONE
            if channel["unit"] != FIFF.FIFF_UNIT_V:
                channel["unit"] = FIFF.FIFF_UNIT_NONE
        elif kind in FALLBACK_COILS:
            channel["coil_type"] &= 0xFFFF  # the rest is the grade of compensation
            if channel["coil_type"] == FIFF.FIFFV_COIL_KIT_GRAD:
                # As axial, and it does not make MNE-BIDS ask for KIT's own file.
                channel["coil_type"] = FIFF.FIFFV_COIL_CTF_GRAD
            elif coil_type(info, at) == MISSING:
                channel["coil_type"] = FALLBACK_COILS[kind]
    return info


def _write_meg_coordinates(stem: Path, info: mne.Info) -> None:
    path = Path(f"{stem}_coordsystem.json")
    frame = "ElektaNeuromag"
    fields = {k: v for k, v in json.loads(path.read_bytes()).items() if k.startswith("MEG")}
    coils = {f"coil{ident}": at for ident, at in _points(info, FIFF.FIFFV_POINT_HPI).items()}
    fields |= _coordinate_fields("HeadCoil", coils, frame)
    fields |= _coordinate_fields("AnatomicalLandmark", _landmarks(info), frame)
    write_json(path, fields)


def _write_electrodes(stem: Path, info: mne.Info) -> None:
    """Lists only those with a position: after one without, MNE-BIDS mixes up the positions."""
    rows = [
        {"name": name, **dict(zip("xyz", position.tolist(), strict=True))}
        for name, position in electrode_positions(info).items()
    ]
    if rows:
        frame = "CapTrak"  # BIDS's name for MNE's head frame
        write_table(Path(f"{stem}_space-{frame}_electrodes.tsv"), rows[0], rows)
        fields = {"EEGCoordinateSystem": frame, "EEGCoordinateUnits": "m"}
        landmarks = _coordinate_fields("AnatomicalLandmark", _landmarks(info), frame)
        write_json(Path(f"{stem}_space-{frame}_coordsystem.json"), fields | landmarks)


def _landmarks(info: mne.Info) -> dict[str, list[float]]:
    points = _points(info, FIFF.FIFFV_POINT_CARDINAL)
    return {name: points[ident] for ident, name in LANDMARKS.items() if ident in points}


def _points(info: mne.Info, kind: int) -> dict[int, list[float]]:
    """The digitised points of one kind in the head frame, by their number, in metres."""
    wanted = (kind, FIFF.FIFFV_COORD_HEAD)
    points = (p for p in info["dig"] or [] if (p["kind"], p["coord_frame"]) == wanted)
    return {int(p["ident"]): p["r"].tolist() for p in points if np.isfinite(p["r"]).all()}


def _coordinate_fields(what: str, points: dict[str, list[float]], frame: str) -> dict[str, object]:
    """The three keys of coordsystem.json for a kind of point; none if there are no points."""
    if not points:
        return {}
    fields = {"Coordinates": points, "CoordinateSystem": frame, "CoordinateUnits": "m"}
    return {what + key: value for key, value in fields.items()}
