"""Makes a session of files that were recorded without dyadlink, so that they can be replayed."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from dyadlink.config import Session
from dyadlink.config.amplifiers import is_xdf
from dyadlink.config.checks.references import resolve_references
from dyadlink.config.participants import MAX_PARTICIPANTS
from dyadlink.config.sites import MAX_SITES
from dyadlink.config.value_types import MAX_NAME_LENGTH
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.xdf import brain_streams
from dyadlink.hardware.files.xdf_reader import read_xdf
from dyadlink.recording.xdf.index import is_ours
from dyadlink.signals import BRAIN_TYPES
from dyadlink.text import quote

SOUNDS = (".wav", ".flac", ".aif", ".aiff", ".ogg", ".opus", ".mp3")
# Recordings that are folders.
FOLDERS = (".ds", ".mff", ".mefd")
# Anything else that stands alone is taken for a session file.
BRAINS = re.compile(
    r"\.(fif|gz|[ebg]df|[av]hdr|vmrk|eeg|set|fdt|sqd|con|cnt|cdt|dat|data|raw|bin|mat|nxe|nedf|lay"
    r"|ns\d|meg4|res4|snirf|xdfz)"
)
SITE = "files"


def are_plain_files(paths: list[Path]) -> bool:
    """Whether these are other programs' recordings, and no session file or output of ours."""
    plain = [path for path in paths if _is_plain(path)]
    if plain and len(plain) < len(paths):
        ours = next(path for path in paths if path not in plain)
        raise DyadlinkError(
            f"{plain[0]} is a plain file, but {ours} is not. Give one session file, or the output "
            "of one session, or only files of brain data and sound."
        )
    return bool(plain)


def session_from_files(paths: list[Path]) -> tuple[Session, list[str]]:
    """Each brain is a participant, and each sound a voice that they all hear. Also who is who."""
    sounds = [path for path in paths if path.suffix.lower() in SOUNDS]
    brains = [brain for path in paths if path not in sounds for brain in _brains(path)]
    if not brains:
        raise DyadlinkError(
            "There is nothing to compare: this is only sound. Give two recordings of brains, or "
            "one and the sound that was heard."
        )
    if len(brains) + len(sounds) > MAX_PARTICIPANTS or len(sounds) >= MAX_SITES:
        raise DyadlinkError(
            f"These are {len(brains)} brains and {len(sounds)} sounds. Keep to the limit of "
            f"{MAX_PARTICIPANTS} in all, and {MAX_SITES - 1} sounds."
        )
    sites: dict[str, Any] = {SITE: {"amplifiers": {}}}
    people = {}
    said = []
    for number, (table, text) in enumerate(brains, start=1):
        sites[SITE]["amplifiers"][name := f"p{number}"] = table
        people[name] = {"site": SITE, "amplifier": name}
        said.append(f"{name} is {text}.")
    for number, path in enumerate(sounds, start=1):
        sites[name := f"voice{number}"] = {"audio": {"file": str(path)}}
        people[name] = {"site": name}
        channel = "the first channel of " if len(SoundFile(path).layout.channels) > 1 else ""
        said.append(f"{name} is {channel}{path.name}, which everybody hears.")
    title = "".join(filter(str.isprintable, paths[0].stem)).strip()[:MAX_NAME_LENGTH] or SITE
    tables = {"session": {"name": title}, "sites": sites, "participants": people}
    return resolve_references(Session.model_validate(tables)), said


def _is_plain(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".xdf":
        return path.is_file() and not is_ours(path)
    if path.is_dir():
        return suffix in FOLDERS
    return suffix in SOUNDS or bool(BRAINS.fullmatch(suffix)) or ",rf" in path.name


def _brains(path: Path) -> list[tuple[dict[str, object], str]]:
    table: dict[str, object] = {"driver": "file", "path": str(path)}
    if is_xdf(path):
        return [
            (
                table | {"stream": one.number},
                f"{quote(one.stream.name)} in {path.name} ({one.stream.content})",
            )
            for one in brain_streams(read_xdf(path)[0], path)
        ]
    layout = MneFile(path).layout
    counts = Counter("bad" if channel.bad else channel.type for channel in layout.channels)
    held = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    if counts.keys().isdisjoint(BRAIN_TYPES):
        raise DyadlinkError(
            f"{path} holds no EEG or MEG. It has {held}. To use those channels, list them in a "
            "session file."
        )
    return [(table, f"{path.name} ({held}, at {layout.sfreq:g} Hz)")]
