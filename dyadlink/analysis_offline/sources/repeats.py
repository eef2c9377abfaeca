"""Finds the brain data that a study's table lists in two dyads, by one name or as a copy."""

import contextlib
import filecmp
from pathlib import Path

from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.file_names import is_same_file
from dyadlink.hardware.files.mne_readers import files_read
from dyadlink.text import quote


def repeated_data(dyads: dict[str, list[ParticipantEntry]]) -> list[str]:
    """Returns a warning for each row with the brain data of another dyad's, as a copied row has."""
    originals: list[Path] = []
    first_rows: dict[object, tuple[str, Path]] = {}
    warnings = []
    for dyad, entries in dyads.items():
        for entry in entries:
            if entry.brain is None:
                continue
            data_file = _data_file(entry.brain)
            original = next((one for one in originals if _is_copy(one, data_file)), None)
            if original is None:
                original = data_file
                originals.append(data_file)
            # One long recording may hold several sessions, each found by its audio.
            audio = {(one.sound, one.heard) for one in entries} if entry.audio_copy else ()
            part = (entry.stream, entry.channels, entry.offset_s or 0, frozenset(audio))
            first, brain = first_rows.setdefault((original, part), (dyad, entry.brain))
            if first != dyad:
                copy = "" if is_same_file(brain, entry.brain) else f" in {brain}"
                warnings.append(
                    f"{dyad}: {entry.participant} has the data in {entry.brain} that dyad "
                    f"{quote(first)} has{copy}, so one person counts twice. Check the rows' brain."
                )
    return warnings


def _data_file(brain: Path) -> Path:
    """Returns the largest of a recording's files. A header changes when they are renamed."""
    with contextlib.suppress(OSError):  # opening the session says what is wrong
        present = [path for path in files_read(brain) if path.is_file()]
        return max(present, key=lambda path: path.stat().st_size, default=brain)
    return brain


def _is_copy(one: Path, other: Path) -> bool:
    """Files of unlike sizes are not read, and others only up to their first difference."""
    with contextlib.suppress(OSError):
        return is_same_file(one, other) or filecmp.cmp(one, other, shallow=False)
    return False
