"""Makes a session of files that were recorded without dyadlink, so that they can be replayed."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from dyadlink.config import Session, load_session
from dyadlink.config.amplifiers import is_xdf
from dyadlink.config.checks.references import resolve_references
from dyadlink.config.participants import MAX_PARTICIPANTS
from dyadlink.config.sites import MAX_SITES
from dyadlink.config.value_types import MAX_NAME_LENGTH
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.formats import is_brain_file
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.xdf import brain_streams
from dyadlink.hardware.files.xdf_reader import read_xdf
from dyadlink.hardware.files.xdf_reconnections import join_reconnected
from dyadlink.recording.xdf.index import is_ours
from dyadlink.signals import BRAIN_TYPES
from dyadlink.text import quote

AUDIO_SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".ogg", ".opus", ".mp3")
# The site that has all amplifiers. Each audio file gets a site of its own.
SITE = "files"


class _Amplifier(NamedTuple):
    """One participant's EEG or MEG: its section of the session file, and words for the user."""

    section: dict[str, object]
    description: str


def session_to_replay(paths: list[Path]) -> tuple[Session | None, list[str]]:
    """Returns the session file that was given, or `session_from_files`. None is for recordings."""
    if are_plain_files(paths):
        return session_from_files(paths)
    first = paths[0]
    if len(paths) == 1 and not first.is_dir() and first.suffix.lower() != ".xdf":
        return load_session(first), []
    return None, []


def are_plain_files(paths: list[Path]) -> bool:
    """Returns whether these are other programs' recordings, and no session file or output of ours.

    A mixture is refused.
    """
    plain = [path for path in paths if _is_plain(path)]
    ours = [path for path in paths if path not in plain]
    if plain and ours:
        raise DyadlinkError(
            f"{plain[0]} is a plain file, but {ours[0]} is not. Give one session file, or the "
            "output of one session, or only files of brain data and audio."
        )
    return bool(plain)


def session_from_files(paths: list[Path]) -> tuple[Session, list[str]]:
    """Returns a session, and a sentence for each participant that says which file is theirs.

    Each EEG or MEG recording is a participant, and each audio file a voice that they all hear.
    """
    audio_paths = [path for path in paths if path.suffix.lower() in AUDIO_SUFFIXES]
    brain_paths = [path for path in paths if path not in audio_paths]
    amplifiers = [amplifier for path in brain_paths for amplifier in _amplifiers_in(path)]
    _check_counts(len(amplifiers), len(audio_paths))

    sites: dict[str, Any] = {SITE: {"amplifiers": {}}}
    participants = {}
    sentences = []
    for number, amplifier in enumerate(amplifiers, start=1):
        name = f"p{number}"
        sites[SITE]["amplifiers"][name] = amplifier.section
        participants[name] = {"site": SITE, "amplifier": name}
        sentences.append(f"{name} is {amplifier.description}.")
    for number, path in enumerate(audio_paths, start=1):
        name = f"voice{number}"
        sites[name] = {"audio": {"file": str(path)}}
        participants[name] = {"site": name}
        sentences.append(f"{name} is {_describe_audio(path)}, which everybody hears.")

    sections = {
        "session": {"name": _session_name(paths[0])},
        "sites": sites,
        "participants": participants,
    }
    return resolve_references(Session.model_validate(sections)), sentences


def _is_plain(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".xdf":
        return path.is_file() and not is_ours(path)
    return is_brain_file(path) or (suffix in AUDIO_SUFFIXES and not path.is_dir())


def _check_counts(n_brains: int, n_audio: int) -> None:
    if not n_brains:
        raise DyadlinkError(
            "There is nothing to compare: this is only audio. Give two EEG or MEG recordings, or "
            "one and the audio that was heard."
        )
    max_audio = MAX_SITES - 1
    if n_brains + n_audio > MAX_PARTICIPANTS or n_audio > max_audio:
        raise DyadlinkError(
            f"These are {n_brains} EEG or MEG recordings and {n_audio} audio files. Keep to the "
            f"limit of {MAX_PARTICIPANTS} in all, and {max_audio} audio files."
        )


def _amplifiers_in(path: Path) -> list[_Amplifier]:
    """Returns one for each EEG or MEG stream of an XDF file, and one for any other file."""
    section: dict[str, object] = {"driver": "file", "path": str(path)}
    if is_xdf(path):
        amplifiers = []
        for one in brain_streams(join_reconnected(read_xdf(path)[0]), path):
            description = f"{quote(one.stream.name)} in {path.name} ({one.stream.content})"
            amplifiers.append(_Amplifier(section | {"stream": one.number}, description))
        return amplifiers

    layout = MneFile(path).layout
    counts = Counter("bad" if channel.bad else channel.type for channel in layout.channels)
    contents = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    if counts.keys().isdisjoint(BRAIN_TYPES):
        raise DyadlinkError(
            f"{path} holds no EEG or MEG. It has {contents}. To use those channels, list them in a "
            "session file."
        )
    return [_Amplifier(section, f"{path.name} ({contents}, at {layout.sfreq:g} Hz)")]


def _describe_audio(path: Path) -> str:
    if len(SoundFile(path).layout.channels) > 1:
        return f"the first channel of {path.name}"
    return path.name


def _session_name(path: Path) -> str:
    printable = "".join(filter(str.isprintable, path.stem))
    return printable.strip()[:MAX_NAME_LENGTH] or SITE
