"""Adds one session to a study's BIDS folder, or begins that folder."""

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
from dyadlink.export.formats.bids.brainvision import EXACT, wide_rows, write_brainvision
from dyadlink.export.formats.bids.labels import SOURCES, BidsLabels
from dyadlink.export.formats.bids.sidecars import SEEN_S, write_sidecars
from dyadlink.export.formats.bids.study import begin_study, list_session, write_scans
from dyadlink.export.formats.bids.tables import cell
from dyadlink.export.formats.fif import fif_bytes, write_fif
from dyadlink.export.formats.wav import sound_bytes, sound_files, write_sound
from dyadlink.export.manifest import MANIFEST, report, write_json
from dyadlink.export.progress import Progress, shared_out
from dyadlink.file_names import file_name
from dyadlink.recording.disk.staging import staged
from dyadlink.signals import with_ascii_names
from dyadlink.text import quote


def write_as_bids(
    dataset: Dataset,
    root: Path,
    progress: Progress = lambda *_: None,
    *,
    labels: BidsLabels,
    line_freq: float | None = None,
) -> list[str]:
    """Gives all that the user must know. If `progress` raises, `root` stays as it was."""
    subjects = {name: labels.subjects[name] for name in dataset.brains}
    notes = dataset.notes + events.caveats(dataset)
    notes += [note for name, note in labels.notes.items() if name in subjects]
    with mne.use_log_level("error"):
        infos = {name: _info(name, own, line_freq, notes) for name, own in dataset.brains.items()}
    ses = f"ses-{labels.session}"
    heard = {f"{ses}/{file}": sound for file, sound in sound_files(dataset).items()}
    sounds = {f"stimuli/{file}": sound for file, sound in heard.items()}
    sizes = {subjects[name]: fif_bytes(brain) for name, brain in dataset.brains.items()}
    sizes |= sound_bytes(sounds)
    advance = shared_out(sizes, progress)
    files = {}
    finish = partial(list_session, root, list(subjects.values()), labels.session)
    with staged(root, sum(sizes.values()), "sourcedata", finish) as stage:
        for name, brain in dataset.brains.items():
            kind = _datatype(brain)
            path = mne_bids.BIDSPath(
                subjects[name], labels.session, labels.task, root=stage, datatype=kind, suffix=kind
            ).update(extension=".fif" if kind == "meg" else ".vhdr")
            with mne.use_log_level("error"):
                parts = _write_brain(path, dataset, brain, infos[name], advance[subjects[name]])
            stem = path.directory / path.basename.rpartition("_")[0]
            events.write_events(stem, dataset, brain, heard)
            write_scans(path, parts, dataset, name)
            files[name] = [(path.directory / part).relative_to(stage).as_posix() for part in parts]
        for file, sound in sounds.items():
            write_sound(stage / file, sound, advance[file])
        chosen = {"subjects": subjects, "session": labels.session, "task": labels.task}
        done = report(dataset, files, sounds, notes) | {"bids": chosen}
        write_json(stage / SOURCES / ses / MANIFEST, done)
        _write_settings(stage / SOURCES / ses, dataset)
        begin_study(stage, root)
    return notes


def _write_settings(folder: Path, dataset: Dataset) -> None:
    """Of each site's first run, as files that dyadlink takes. export.json has every run's."""
    for source in reversed(dataset.sources):
        site = file_name(source.site)
        (folder / f"{site}.toml").write_bytes(source.session_file.encode())
        if source.calibration:
            (folder / f"{site}_calibration.json").write_bytes(source.calibration.content.encode())


def _datatype(brain: AlignedBrain) -> str:
    return "meg" if {"mag", "grad"} & set(brain.info.get_channel_types()) else "eeg"


def _info(name: str, brain: AlignedBrain, line_freq: float | None, notes: list[str]) -> mne.Info:
    """The channels as they are stored. Adds to `notes` what the user must know."""
    is_meg = _datatype(brain) == "meg"
    if not is_meg and "eeg" not in brain.info.get_channel_types():
        raise DyadlinkError(
            f"{name} has no channel whose type is EEG or MEG, and BIDS needs one. Give --format "
            "fif or xdf."
        )
    info = (with_ascii_names(brain.info) if is_meg else brain.info).copy()
    info.rename_channels({old: cell(old) for old in info["ch_names"] if cell(old) != old})
    names = zip(brain.info["ch_names"], info["ch_names"], strict=True)
    notes += [
        f"Channel {quote(old)} of {name} would be misread, so it is {new}, and so on."
        for old, new in names
        if old != new
    ][:1]
    for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        if kind in CODE_TYPES:  # MNE has them in volts, and as microvolts codes would be rounded
            channel["unit"] = FIFF.FIFF_UNIT_NONE
    for row in [] if is_meg else wide_rows(brain):
        low = high = info["ch_names"][row]
        while high in info["ch_names"]:
            high += " high"
        with info._unlock():
            info["chs"].append(info["chs"][row] | {"ch_name": high})
        info._update_redundant()
        notes.append(
            f"BrainVision holds 24 bits, so a code of {name} is channel {quote(low)} plus "
            f"{EXACT} times channel {quote(high)}."
        )
    info["line_freq"] = info["line_freq"] or line_freq
    if not info["line_freq"]:
        notes.append(
            f"Nothing says what the mains frequency was for {name}, so PowerLineFrequency is n/a. "
            "Fill it in, and next time give --line-freq."
        )
    elif line_freq not in (None, info["line_freq"]):
        notes.append(f"The mains of {name} stays {info['line_freq']:g} Hz, as its recording says.")
    return info


def _write_brain(
    path: mne_bids.BIDSPath,
    dataset: Dataset,
    brain: AlignedBrain,
    info: mne.Info,
    progress: Callable[[float], None],
) -> list[str]:
    """Gives the names of the data file's parts."""
    timebase = dataset.timebase
    file = path.directory / path.basename
    seen = brain.read(
        0, min(timebase.n_samples, brain.track.chunk_samples, round(SEEN_S * timebase.sfreq))
    )
    seen = np.pad(seen, ((0, len(info["chs"]) - len(seen)), (0, 0)))
    write_sidecars(path, info, seen, (timebase.n_samples - 1) / timebase.sfreq)
    if path.datatype == "meg":
        return write_fif(file, dataset, dataclasses.replace(brain, info=info), progress, "bids")
    write_brainvision(file, brain, info, events.comments(dataset, brain), progress)
    return [file.name]
