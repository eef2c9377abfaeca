"""Adds one session to a study's BIDS folder, or starts that folder."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import mne_bids
import numpy as np
from mne.io.constants import FIFF

from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.dataset import CODE_TYPES, AlignedBrain, Dataset
from dyadlink.export.formats.bids import events
from dyadlink.export.formats.bids.brainvision import MAX_EXACT_CODE, wide_rows, write_brainvision
from dyadlink.export.formats.bids.labels import SOURCES, BidsLabels
from dyadlink.export.formats.bids.sidecars import EXCERPT_S, describe_bad_channels, write_sidecars
from dyadlink.export.formats.bids.study import begin_study, list_session, write_scans
from dyadlink.export.formats.bids.tables import cell
from dyadlink.export.formats.fif import fif_bytes, write_fif
from dyadlink.export.formats.wav import sound_bytes, sound_files, write_sound
from dyadlink.export.manifest import MANIFEST, make_manifest, write_json
from dyadlink.export.progress import Progress, ignore_progress, split_progress
from dyadlink.file_names import file_name
from dyadlink.recording.disk.staging import staged
from dyadlink.signals import with_ascii_names
from dyadlink.text import quote


def write_as_bids(
    dataset: Dataset,
    root: Path,
    progress: Progress = ignore_progress,
    *,
    labels: BidsLabels,
    line_freq: float | None = None,
) -> list[str]:
    """Adds the session to the BIDS data set at `root`. Returns the notes for the user.

    `line_freq` is for participants whose recording does not give the mains frequency. If anything
    raises, `progress` too, `root` stays as it was.
    """
    subjects = {name: labels.subjects[name] for name in dataset.brains}
    notes = dataset.notes + events.caveats(dataset)
    notes += [note for name, note in labels.notes.items() if name in subjects]
    with mne.use_log_level("error"):
        infos = {
            name: _stored_info(name, brain, line_freq, notes)
            for name, brain in dataset.brains.items()
        }

    session_folder = f"ses-{labels.session}"
    stimuli = {f"{session_folder}/{file}": sound for file, sound in sound_files(dataset).items()}
    sounds = {f"stimuli/{file}": sound for file, sound in stimuli.items()}
    sizes = {subjects[name]: fif_bytes(brain) for name, brain in dataset.brains.items()}
    sizes |= sound_bytes(sounds)
    progress_of = split_progress(sizes, progress)

    finish = partial(list_session, root, list(subjects.values()), labels.session)
    with staged(root, sum(sizes.values()), "sourcedata", finish) as stage:
        files = {}
        for name, brain in dataset.brains.items():
            subject = subjects[name]
            path = _data_path(stage, subject, labels, _datatype(brain))
            with mne.use_log_level("error"):
                parts = _write_brain(path, dataset, brain, infos[name], progress_of[subject])
            stem_name, _, _ = path.basename.rpartition("_")
            stem = path.directory / stem_name
            events.write_events(stem, dataset, brain, infos[name]["ch_names"], stimuli)
            describe_bad_channels(stem, brain.bad_reasons)
            write_scans(path, parts, dataset, name)
            files[name] = [(path.directory / part).relative_to(stage).as_posix() for part in parts]
        for file, sound in sounds.items():
            write_sound(stage / file, sound, progress_of[file])

        manifest = make_manifest(dataset, files, sounds, notes)
        manifest["bids"] = {"subjects": subjects, "session": labels.session, "task": labels.task}
        write_json(stage / SOURCES / session_folder / MANIFEST, manifest)
        _write_settings(stage / SOURCES / session_folder, dataset)
        begin_study(stage, root)
    return notes


def _data_path(root: Path, subject: str, labels: BidsLabels, datatype: str) -> mne_bids.BIDSPath:
    path = mne_bids.BIDSPath(
        subject, labels.session, labels.task, root=root, datatype=datatype, suffix=datatype
    )
    return path.update(extension=".fif" if datatype == "meg" else ".vhdr")


def _write_settings(folder: Path, dataset: Dataset) -> None:
    """Writes the session file and calibration of each site's first run. export.json has all."""
    for source in reversed(dataset.sources):  # so that the first run's are written last
        site = file_name(source.site)
        (folder / f"{site}.toml").write_bytes(source.session_file.encode())
        if source.calibration:
            (folder / f"{site}_calibration.json").write_bytes(source.calibration.content.encode())


def _datatype(brain: AlignedBrain) -> str:
    return "meg" if {"mag", "grad"} & set(brain.info.get_channel_types()) else "eeg"


def _stored_info(
    name: str, brain: AlignedBrain, line_freq: float | None, notes: list[str]
) -> mne.Info:
    """The participant's `Info`, with the channels as they are stored. Adds to `notes`."""
    is_meg = _datatype(brain) == "meg"
    if not is_meg and "eeg" not in brain.info.get_channel_types():
        raise DyadlinkError(
            f"{name} has no channel whose type is EEG or MEG, and BIDS needs one. Give --format "
            "fif or xdf."
        )
    info = with_ascii_names(brain.info).copy() if is_meg else brain.info.copy()
    info.rename_channels({old: cell(old) for old in info["ch_names"] if cell(old) != old})
    for old, new in zip(brain.info["ch_names"], info["ch_names"], strict=True):
        if old != new:
            notes.append(
                f"Channel {quote(old)} of {name} would be misread, so it is {new}, and so on."
            )
            break
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        if kind in CODE_TYPES:  # MNE has them in volts, and as microvolts codes would be rounded
            channel["unit"] = FIFF.FIFF_UNIT_NONE
    if not is_meg:
        for row in wide_rows(brain):
            _add_channel_for_high_bits(name, info, row, notes)
    _set_line_freq(name, info, line_freq, notes)
    return info


def _add_channel_for_high_bits(name: str, info: mne.Info, row: int, notes: list[str]) -> None:
    low_name = info["ch_names"][row]
    high_name = low_name
    while high_name in info["ch_names"]:
        high_name += " high"
    with info._unlock():
        info["chs"].append(info["chs"][row] | {"ch_name": high_name})
    info._update_redundant()
    notes.append(
        f"BrainVision holds 24 bits, so a code of {name} is channel {quote(low_name)} plus "
        f"{MAX_EXACT_CODE} times channel {quote(high_name)}."
    )


def _set_line_freq(name: str, info: mne.Info, line_freq: float | None, notes: list[str]) -> None:
    info["line_freq"] = info["line_freq"] or line_freq
    if not info["line_freq"]:
        notes.append(
            f"Nothing says what the mains frequency was for {name}, so PowerLineFrequency is n/a. "
            "Fill it in, and next time give --line-freq."
        )
    elif line_freq not in (None, info["line_freq"]):
        notes.append(f"The mains of {name} stays {info['line_freq']:g} Hz, as its recording says.")


def _write_brain(
    path: mne_bids.BIDSPath,
    dataset: Dataset,
    brain: AlignedBrain,
    info: mne.Info,
    progress: Callable[[float], None],
) -> list[str]:
    """Writes the data file and its sidecars. Returns the names of the data file's parts."""
    timebase = dataset.timebase
    file = path.directory / path.basename
    n_samples = min(
        timebase.n_samples, brain.track.chunk_samples, round(EXCERPT_S * timebase.sfreq)
    )
    excerpt = brain.read(0, n_samples)
    n_added_channels = len(info["chs"]) - len(excerpt)
    excerpt = np.pad(excerpt, ((0, n_added_channels), (0, 0)))
    write_sidecars(path, info, excerpt, (timebase.n_samples - 1) / timebase.sfreq)
    if path.datatype == "meg":
        return write_fif(file, dataset, dataclasses.replace(brain, info=info), progress, "bids")
    write_brainvision(file, brain, info, events.comments(dataset, brain), progress)
    return [file.name]
