"""The sound files of an export, which are the same in every format."""

from collections.abc import Callable
from pathlib import Path

import soundfile

from dyadlink.export.dataset.dataset import AlignedSound, Dataset
from dyadlink.file_names import file_name
from dyadlink.recording.audio.writer import FRAME_BYTES, MAX_FRAMES
from dyadlink.recording.streams import FORMAT_VERSION


def sound_files(dataset: Dataset) -> dict[str, AlignedSound]:
    return {_file(sound): sound for sound in dataset.sounds}


def sound_bytes(sounds: dict[str, AlignedSound]) -> dict[str, int]:
    return {file: FRAME_BYTES * sound.track.timebase.n_samples for file, sound in sounds.items()}


def write_sound(path: Path, sound: AlignedSound, progress: Callable[[float], None]) -> None:
    track = sound.track
    frames = sound.track.timebase.n_samples
    container = "WAV" if frames <= MAX_FRAMES else "RF64"
    sfreq = round(track.timebase.sfreq)
    path.parent.mkdir(parents=True, exist_ok=True)
    with soundfile.SoundFile(path, "x", sfreq, 1, "FLOAT", format=container) as file:
        file.comment = f"dyadlink format_version {FORMAT_VERSION}"
        for start in range(0, frames, track.chunk_samples):
            progress(start / frames)
            file.write(track.read(start, min(frames, start + track.chunk_samples))[0])


def _file(sound: AlignedSound) -> str:
    verb, how, who = sound.name.split(" ", 2)
    # Several sites can have heard one voice.
    where = f"-at-{file_name(sound.site)}" if how == "from" else ""
    return f"{verb}-{how}-{file_name(who)}{where}.wav"
