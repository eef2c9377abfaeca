"""A session that `dyadlink export` wrote, as BIDS or FIF."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import mne
import mne_bids
import msgspec
import numpy as np

from dyadlink.analysis_offline.sources import files
from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.study import Person, Span, StudyDyad, StudyVoice
from dyadlink.config import parse_session
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.export.dataset.dataset import AlignedMarker, BadSpan
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.export.formats.bids.labels import SOURCES
from dyadlink.hardware.files.mne_readers import unreadable
from dyadlink.recording.streams import FORMAT_VERSION


class _Version(msgspec.Struct):
    format_version: int


class _ExportedBrain(msgspec.Struct):
    files: list[str]
    site: str
    bad_spans: list[BadSpan]


class _ExportedSound(msgspec.Struct):
    file: str
    site: str
    name: str
    bad_spans: list[BadSpan]


class _ExportedLabels(msgspec.Struct):
    session: str


class _ExportedRun(msgspec.Struct):
    session_file: str


class _Manifest(msgspec.Struct):
    session: dict[str, str]
    sfreq: float
    n_samples: int
    participants: dict[str, _ExportedBrain]
    sounds: list[_ExportedSound]
    markers: list[AlignedMarker]
    recordings: Annotated[list[_ExportedRun], msgspec.Meta(min_length=1)]
    bids: _ExportedLabels | None = None


@dataclass(frozen=True)
class ExportedSession:
    """`listing` is its export.json, and `root` what the paths there count from."""

    name: str
    session_id: str
    listing: Path
    root: Path
    files: tuple[Path, ...]

    def open(self, sfreq: float) -> StudyDyad:
        listing = _read(self.listing)
        seconds = listing.n_samples / listing.sfreq
        people = {}
        sounds = {
            (one.site, one.name): files.open_voice(self.root / one.file, 1, spans(one.bad_spans))
            for one in listing.sounds
        }
        for name, brain in listing.participants.items():
            raw = _open(self.root / brain.files[0], is_bids=bool(listing.bids))
            ends = np.array([0.0, raw.n_times - 1])
            picks = list(range(len(raw.ch_names)))
            timebase = Timebase.spanning(0.0, seconds, sfreq)
            track = files.track_of(raw, picks, timebase, ends, ends / listing.sfreq)
            added = [(a, b) for a, b, text in files.annotated(raw) if files.is_bad(text)]
            bad = spans(brain.bad_spans) + added
            people[name] = Person(raw.info, track, bad, *voices_of(name, brain.site, sounds))
        markers = ((marker.onset_s, marker.text) for marker in listing.markers)
        session = parse_session(listing.recordings[0].session_file, self.listing)
        return StudyDyad(people, seconds, marked_blocks(markers, session.analysis.blocks, seconds))


def find_export(path: Path) -> ExportedSession | None:
    """Takes an export.json. None for an export as XDF."""
    listing = _read(path)
    root = path.parents[len(Path(SOURCES).parts) + 1] if listing.bids else path.parent
    brains = [root / file for brain in listing.participants.values() for file in brain.files]
    if not brains or any(file.suffix == ".xdf" for file in brains):
        return None
    parts = [part for file in brains for part in files.with_companions(file)]
    # What a user marks as bad in BIDS goes into these.
    parts += [part for file in brains if listing.bids for part in sorted(file.parent.glob("*.tsv"))]
    parts += [root / sound.file for sound in listing.sounds]
    name = listing.bids.session if listing.bids else root.absolute().name
    return ExportedSession(name, listing.session.get("id", name), path, root, (path, *parts))


def spans(bad_spans: list[BadSpan]) -> list[Span]:
    return [(span.onset_s, span.onset_s + span.duration_s) for span in bad_spans]


def voices_of(
    name: str, site: str, sounds: dict[tuple[str, str], StudyVoice]
) -> tuple[StudyVoice | None, list[StudyVoice]]:
    """What they said and what they heard, among a session's sounds by site and name.

    With no earphones they are taken to hear the others' microphones with no delay.
    """
    if heard := sounds.get((site, f"heard by {name}")):
        return sounds.get((site, f"spoken by {name}")), [heard]
    by_speaker = {
        sound.split(" ", 2)[2]: voice
        for kind in ("heard from ", "spoken by ")
        for (where, sound), voice in sounds.items()
        if sound.startswith(kind) and (where == site or kind == "spoken by ")
    }
    return by_speaker.pop(name, None), list(by_speaker.values())


def _read(path: Path) -> _Manifest:
    try:
        raw = path.read_bytes()
        refuse_newer(path, msgspec.json.decode(raw, type=_Version).format_version, FORMAT_VERSION)
        return msgspec.json.decode(raw, type=_Manifest)
    except (OSError, msgspec.DecodeError) as error:
        raise DyadlinkError(f"{path} cannot be read ({error}). Export that session anew.") from None


def _open(path: Path, is_bids: bool) -> mne.io.BaseRaw:
    if not is_bids or not path.exists():
        return files.open_raw(path)[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path), verbose="error")
    except Exception as error:  # each of MNE's readers fails in its own way
        raise unreadable(path, error) from None
