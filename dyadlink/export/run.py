"""Writes an aligned data set: a FIF file for each participant, the sounds, and what was done."""

from pathlib import Path

from dyadlink.export.dataset.dataset import Dataset
from dyadlink.export.formats.fif import caveats, fif_bytes, write_fif
from dyadlink.export.formats.wav import sound_bytes, sound_files, write_sound
from dyadlink.export.manifest import MANIFEST, report, write_json
from dyadlink.export.progress import Progress, shared_out
from dyadlink.file_names import file_name
from dyadlink.recording.disk.staging import refuse_taken, staged


def write_as_fif(dataset: Dataset, folder: Path, progress: Progress = lambda *_: None) -> list[str]:
    """Gives all that the user must know. If `progress` raises, nothing is left behind."""
    brains = {f"{file_name(name)}_raw.fif": name for name in dataset.brains}
    sounds = sound_files(dataset)
    refuse_taken(folder, [MANIFEST, *brains, *sounds])
    sizes = {file: fif_bytes(dataset.brains[name]) for file, name in brains.items()}
    sizes |= sound_bytes(sounds)
    advance = shared_out(sizes, progress)
    notes = dataset.notes + caveats(dataset)
    with staged(folder, sum(sizes.values()), last=MANIFEST) as stage:
        parts = {
            name: write_fif(stage / file, dataset, dataset.brains[name], advance[file])
            for file, name in brains.items()
        }
        for file, sound in sounds.items():
            write_sound(stage / file, sound, advance[file])
        write_json(stage / MANIFEST, report(dataset, parts, sounds, notes))
    return notes
