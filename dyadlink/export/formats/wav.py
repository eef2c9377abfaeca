"""Writes the audio files of an export, which are the same in every format."""

from collections.abc import Callable
from pathlib import Path

import soundfile

from dyadlink.export.dataset.dataset import AlignedSound, Dataset
from dyadlink.file_names import file_name, native_path
from dyadlink.recording.audio.writer import FRAME_BYTES, MAX_FRAMES
from dyadlink.recording.streams import FORMAT_VERSION


def sound_files(dataset: Dataset) -> dict[str, AlignedSound]:
    """The audio tracks by the name of their file."""
    return {_file_name(sound): sound for sound in dataset.sounds}


def sound_bytes(sounds: dict[str, AlignedSound]) -> dict[str, int]:
    """The size of each file."""
    return {file: FRAME_BYTES * sound.track.timebase.n_samples for file, sound in sounds.items()}


def write_sound(path: Path, sound: AlignedSound, progress: Callable[[float], None]) -> None:
    """Writes mono WAV in 32-bit floats, or RF64 if that would pass 4 GB."""
    track = sound.track
    frames = track.timebase.n_samples
    container = "WAV" if frames <= MAX_FRAMES else "RF64"
    sfreq = round(track.timebase.sfreq)
    path.parent.mkdir(parents=True, exist_ok=True)
    with soundfile.SoundFile(native_path(path), "x", sfreq, 1, "FLOAT", format=container) as file:
        file.comment = f"dyadlink format_version {FORMAT_VERSION}"
        for start in range(0, frames, track.chunk_samples):
            progress(start / frames)
            file.write(track.read(start, min(frames, start + track.chunk_samples))[0])


def _file_name(sound: AlignedSound) -> str:
    """As in spoken-by-p1.wav, or heard-from-p1-at-espoo.wav."""
    verb, preposition, who = sound.name.split(" ", 2)
    # Several sites can have heard one voice.
    where = f"-at-{file_name(sound.site)}" if preposition == "from" else ""
    return f"{verb}-{preposition}-{file_name(who)}{where}.wav"
